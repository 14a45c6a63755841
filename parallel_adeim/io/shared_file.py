"""An HDF5 file that all ranks work on, with serial h5py and with MPI-IO, which locks where NFS needs it.

Rank 0 lays out the file, and reserves a chunk for each slab. The ranks then write the chunks' bytes there, and rank 0
commits. So a kill at any moment leaves the file as it was before, or after, as with any `transaction`.
"""

import fcntl
import math
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.collective import FirstFailure, on_each, on_root, seen_by_all
from ..core.errors import InputError, RunError
from ..grid.dmda import Grid
from ..grid.slabs import SLAB_VALUES, Slab, Slabs, slab_depth
from .chunks import encoded
from .safe_writes import JournalledFile, journalled, reading, start_storing, write_at

#: Of the messages in which a team hands its slabs to rank 0.
_HANDED_ON = 1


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


def slab_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The chunks of an array that the ranks can write: one a slab."""
    return (slab_depth(shape), *shape[1:])


@dataclass(frozen=True)
class Region:
    """`count` arrays of a `shape` in a dataset: its entries from `first` on, or with None the dataset itself."""

    dataset: str
    first: int | None
    shape: tuple[int, ...]
    count: int = 1

    def index(self, slab: Slab) -> tuple[slice, ...]:
        if self.first is None:
            return (slab.layers,)
        return slice(self.first + slab.arrays.start, self.first + slab.arrays.stop), slab.layers

    def corner(self, array: int, layer: int) -> tuple[int, ...]:
        """Of the chunk that begins there."""
        entry = () if self.first is None else (self.first + array,)
        return (*entry, layer, *[0] * len(self.shape[1:]))

    def corners(self) -> list[tuple[int, ...]]:
        layers = range(0, self.shape[0], slab_depth(self.shape))
        return [self.corner(array, layer) for array in range(self.count) for layer in layers]

    def chunks(self, slab: Slab, values: Array) -> Iterator[tuple[tuple[int, ...], bytes]]:
        """The corner and the bytes of each of a slab's chunks."""
        size = math.prod(slab_chunks(self.shape))
        for array, own in enumerate(values, slab.arrays.start):
            yield self.corner(array, slab.layers.start), encoded(own, size)

    def has_slab_chunks(self, file: Any) -> bool:
        """Not so in files from before format 6, and where a chunk holds many tiny states."""
        dataset = file[self.dataset]
        entry = () if self.first is None else (1,)
        return bool(dataset.compression == "gzip" and dataset.chunks == entry + slab_chunks(self.shape))

    def slabs(self, grid: Grid, in_parallel: bool, turn: int) -> Slabs:
        return Slabs(grid, self.shape[grid.geometry.axes :], self.count, in_parallel, turn)


class _Put(NamedTuple):
    region: Region
    grid: Grid
    values: Callable[[], Array]


#: By dataset and corner, where each chunk begins in the file.
_Offsets = dict[tuple[str, tuple[int, ...]], int]


def _blank_chunk(size: int, dtype: Any) -> bytes:
    return encoded(np.zeros(0, dtype), size)


def _reserve(file: Any, raw: JournalledFile, regions: list[Region]) -> _Offsets | None:
    """None if rank 0 has to write these arrays itself."""
    if not all(region.has_slab_chunks(file) for region in regions):
        return None
    offsets = {}
    blank_chunk = cache(_blank_chunk)
    for region in regions:
        dataset = file[region.dataset]
        blank = blank_chunk(math.prod(dataset.chunks), dataset.dtype)
        for corner in region.corners():
            offsets[region.dataset, corner] = raw.reserve(partial(dataset.id.write_direct_chunk, corner), blank)
    file.flush()
    raw.sync()
    return offsets if raw.is_new(min(offsets.values())) else None


def _store(file: Any, region: Region, slab: Slab, values: Array) -> None:
    dataset = file[region.dataset]
    if region.has_slab_chunks(file):
        for corner, data in region.chunks(slab, values):
            dataset.id.write_direct_chunk(corner, data)
    else:
        dataset[region.index(slab)] = values[0] if region.first is None else values


class Change:
    """One transaction. `file` is the open file on rank 0, and None elsewhere."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self.file: Any = None
        self._raw: Any = None
        self._comm = comm
        self._path = path
        self._puts: list[_Put] = []

    def put(self, region: Region, grid: Grid, values: Callable[[], Array]) -> None:
        """Fill a region that rank 0 has made, once the block ends. Collective on the grid, which may be a team's.

        `values` then returns this rank's, in the dataset's type.
        """
        self._puts.append(_Put(region, grid, values))

    def _open(self, stack: ExitStack, create: bool) -> None:
        self.file, self._raw = stack.enter_context(journalled(self._path, create))

    def _can_all_write(self) -> bool:
        comm = self._comm
        if comm.size == 1:
            return False
        on_root(comm, lambda: self._raw.sync())  # or NFS would show the others an earlier size and time
        return seen_by_all(comm, self._path) and not comm.allreduce(not has_locks(self._path, comm.rank))

    def _write(self) -> None:
        comm = self._comm
        by_rank = comm.gather([put.region for put in self._puts if put.grid.comm.rank == 0]) or []
        regions = [region for own in by_rank for region in own]
        is_large = comm.bcast(sum(region.count * math.prod(region.shape) for region in regions) > SLAB_VALUES)
        if (
            is_large
            and self._can_all_write()
            and (offsets := on_root(comm, lambda: _reserve(self.file, self._raw, regions)))
        ):
            self._write_on_all(offsets)
        else:
            self._write_on_root([rank for rank, own in enumerate(by_rank) if own and rank])

    def _write_on_all(self, offsets: _Offsets) -> None:
        failure = FirstFailure()
        with suppress(OSError), ExitStack() as stack:  # after a failure, closing may fail too
            opened = cache(lambda: stack.enter_context(writing_at(self._path)))

            def store(region: Region, slab: Slab, values: Array) -> None:
                for corner, data in region.chunks(slab, values):
                    opened()(offsets[region.dataset, corner], data)

            for turn, (region, grid, values) in enumerate(self._puts):
                region.slabs(grid, True, turn).write(values(), partial(failure.attempt, store, region))
            failure.attempt(stack.close)
        failure.share(self._comm)
        on_root(self._comm, lambda: self._raw.see_others())

    def _write_on_root(self, other_teams: list[int]) -> None:
        """Rank 0 knows the first ranks of the `other_teams`."""
        comm = self._comm
        failure = FirstFailure()

        def store(*slab: Any) -> None:
            if comm.rank:
                comm.send(slab, 0, _HANDED_ON)
            else:
                failure.attempt(_store, self.file, *slab)

        for region, grid, values in self._puts:
            region.slabs(grid, False, 0).write(values(), partial(store, region))
        if comm.rank and any(put.grid.comm.rank == 0 for put in self._puts):
            comm.send(None, 0, _HANDED_ON)
        for rank in other_teams:
            for slab in iter(partial(comm.recv, source=rank, tag=_HANDED_ON), None):
                store(*slab)
        failure.share(comm)


@contextmanager
def changing(comm: Comm, path: Path, create: bool = False) -> Iterator[Change]:
    """All ranks share a failure to open, to write or to commit. Collective."""
    change = Change(comm, path)
    with ExitStack() as stack:
        on_root(comm, lambda: change._open(stack, create))
        yield change
        change._write()
        on_root(comm, stack.close)


@contextmanager
def damage_as_error(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many exception types
        raise RunError(f"{path} is damaged ({error})") from None


class Reader:
    """A rank that handles slabs opens the file once. It reads through HDF5, which checks any format's checksums."""

    def __init__(self, path: Path, in_parallel: bool, stack: ExitStack) -> None:
        self._path = path
        self._in_parallel = in_parallel
        self._opened = cache(lambda: stack.enter_context(reading(path)))
        self._turn = 0

    def _load(self, region: Region, slab: Slab) -> Array:
        with damage_as_error(self._path):
            return np.asarray(self._opened()[region.dataset][region.index(slab)])

    def fill(self, local: Array, region: Region, grid: Grid) -> None:
        """With this rank's values. Collective."""
        self._turn += 1
        region.slabs(grid, self._in_parallel, self._turn).read(local, partial(self._load, region))


@contextmanager
def shared_reading(comm: Comm, path: Path) -> Iterator[Reader]:
    """Collective."""
    with ExitStack() as stack:
        yield Reader(path, seen_by_all(comm, path), stack)
        on_each(comm, stack.close)
