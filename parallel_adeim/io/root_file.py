"""An HDF5 file that rank 0 holds open while all ranks work on it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from ..core.arrays import Comm
from ..core.collective import on_root


@contextmanager
def root_file(comm: Comm, opener: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
    """Yields the file on rank 0 and None elsewhere. All ranks share a failure to open or to close it."""
    files = [None]
    with ExitStack() as stack:
        on_root(comm, lambda: files.append(stack.enter_context(opener())))
        yield files[-1]
        on_root(comm, stack.close)
