"""``python -m parallel_adeim COMMAND``, the same as ``parallel-adeim COMMAND``."""

import sys

from .cli import main

sys.exit(main())
