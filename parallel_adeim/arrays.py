"""Type aliases used across the package."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Comm: TypeAlias = Any  # an mpi4py intracommunicator
Pointer: TypeAlias = Any  # a C pointer inside a compiled kernel
