"""One rank's own writes into a file that other ranks write too, through MPI-IO, which locks where NFS needs it."""

import fcntl
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from .safe_writes import start_storing, write_at


def has_locks(path: Path, rank: int) -> bool:
    """Whether this rank can lock a byte of the file. Where it cannot, ROMIO would abort the job."""
    try:
        with open(path, "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, rank)
    except OSError:
        return False
    return True


def _write_plainly(path: Path, descriptor: int, offset: int, data: bytes) -> None:
    """Raises the system's own error, such as a full disk, of which MPI tells only that there was one."""
    try:
        write_at(descriptor, offset, data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _open(descriptor: int) -> MPI.File:
    """Through a link with a short name that is never used again, and on this rank alone.

    Open MPI 4.1 crashes on a long path, and ROMIO may take a colon for a prefix. Open MPI names a semaphore after the
    file, and if a job is killed while it holds that, every later open of the name on that node hangs. Across nodes it
    takes lock files instead, which hang on Lustre.
    """
    link = Path("/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir(), uuid.uuid4().hex)
    link.symlink_to(f"/dev/fd/{descriptor}")
    try:
        return MPI.File.Open(MPI.COMM_SELF, str(link), MPI.MODE_RDWR)
    finally:
        link.unlink()


@contextmanager
def writing_at(path: Path) -> Iterator[Callable[[int, bytes], None]]:
    """Yields `write(offset, data)` for a file that exists. Leaving syncs it. Failures are OSErrors. Not collective."""
    with ExitStack() as stack:
        descriptor = os.open(path, os.O_RDWR)  # under macOS, opening it again cannot widen the mode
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
            file = _open(descriptor)
            stack.callback(file.Close)
            yield write
            file.Sync()
        except MPI.Exception as error:
            os.fsync(descriptor)  # this names the cause, if it is the disk's
            raise OSError(0, f"MPI-IO has failed ({error.Get_error_string().splitlines()[0]})", str(path)) from None
        os.fsync(descriptor)
