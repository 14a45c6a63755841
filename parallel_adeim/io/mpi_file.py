"""One rank's own writes into a file that other ranks write too, through MPI-IO, which locks where NFS needs it."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from .safe_writes import start_storing, write_at


def _write_plainly(path: Path, descriptor: int, offset: int, data: bytes) -> None:
    """Raises the system's own error, such as a full disk, of which MPI tells only that there was one."""
    try:
        write_at(descriptor, offset, data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def writing_at(path: Path) -> Iterator[Callable[[int, bytes], None]]:
    """Yields `write(offset, data)` for a file that exists. Leaving syncs it. Failures are OSErrors. Not collective."""
    with ExitStack() as stack:
        descriptor = os.open(path, os.O_WRONLY)
        stack.callback(os.close, descriptor)

        def write(offset: int, data: bytes) -> None:
            status = MPI.Status()
            try:
                file.Write_at(offset, data, status)
                is_written = status.Get_count() == len(data)
            except MPI.Exception:
                is_written = False
            if not is_written:
                _write_plainly(path, descriptor, offset, data)
            start_storing(descriptor, offset, len(data))

        try:
            # Not by its path: Open MPI 4.1 crashes on a long one, and ROMIO may take a colon for a prefix.
            # And alone: across nodes, Open MPI sets up shared file pointers with lock files, which hang on Lustre.
            file = MPI.File.Open(MPI.COMM_SELF, f"/dev/fd/{descriptor}", MPI.MODE_WRONLY)
            stack.callback(file.Close)
            yield write
            file.Sync()
        except MPI.Exception as error:
            os.fsync(descriptor)  # this names the cause, if it is the disk's
            raise OSError(0, f"MPI-IO has failed ({error.Get_error_string().splitlines()[0]})", str(path)) from None
        os.fsync(descriptor)
