"""Writes that a kill or a full disk cannot leave half done."""

import io
import os
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.errors import RunError
from .claim import confirm_claim

_HEADER = struct.Struct("<QQ")
#: In place of an offset, it marks a journal's first entry: the CRC-32 of the others.
_CHECKSUM = 2**64 - 1
#: The first in which HDF5's own metadata have checksums.
_HDF5_FORMAT = ("v110", "v110")
#: HDF5 reads and writes its metadata in pieces below this size.
_METADATA = 1 << 16
#: Bytes of a page, by which waiting changes are found again.
_PAGE = 1 << 12
#: Bytes of a write that keeps a disk busy for a millisecond or more.
_LARGE = 1 << 20


def aside(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".{path.name}.part")


def put_in_place(written: Path, path: Path) -> None:
    """Rename, and make the rename outlast a crash of the node."""
    os.replace(written, path)
    with suppress(OSError):  # not every file system syncs folders
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_whole(path: Path, data: bytes, sync: bool = True, shared: bool = False) -> None:
    """Replace the file's content all at once or not at all. If `shared`, other processes may do so meanwhile."""
    confirm_claim(path.parent)
    part = aside(path.with_name(f"{path.name}.{os.urandom(4).hex()}")) if shared else aside(path)
    try:
        with open(part, "wb") as file:
            file.write(data)
            file.flush()
            if sync:
                os.fsync(file.fileno())
    except OSError as error:
        part.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    (put_in_place if sync else os.replace)(part, path)


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.journal")


def write_at(descriptor: int, offset: int, data: Any) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        offset = offset + written
        view = view[written:]


def start_storing(descriptor: int, offset: int, size: int) -> None:
    """Have the disk begin on a large write, while the next is made ready. Linux would wait for the sync."""
    if size >= _LARGE and hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def _pages(offset: int, size: int) -> range:
    return range(offset // _PAGE, (offset + size - 1) // _PAGE + 1)


def _address(buffer: Any) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)


def _entry(offset: int, data: bytes) -> bytes:
    return _HEADER.pack(offset, len(data)) + data


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


class _Patches:
    """Changes to a file in their order, each an offset and its bytes."""

    def __init__(self) -> None:
        self.all: list[tuple[int, bytes]] = []
        self._by_page: defaultdict[int, list[int]] = defaultdict(list)

    def add(self, offset: int, data: bytes) -> None:
        for page in _pages(offset, len(data)):
            self._by_page[page].append(len(self.all))
        self.all.append((offset, data))

    def lay_over(self, view: memoryview, start: int) -> None:
        """Change these bytes, which were read from `start` on."""
        pages = _pages(start, len(view)) if self.all else ()
        for number in sorted({number for page in pages for number in self._by_page.get(page, ())}):
            offset, data = self.all[number]
            first = max(offset, start)
            last = min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]


class JournalledFile(io.RawIOBase):
    """The file under an HDF5 file. HDF5 updates its metadata in place, and a kill in between can ruin the file.

    Here bytes past the old end go straight to disk, where nothing refers to them yet. Changes to old bytes
    wait in memory; `commit` stores them in a journal, then applies them. A journal left by a kill is laid
    over the file by readers and applied by the next writer. No file lock is involved.
    """

    def __init__(self, path: Path, writable: bool) -> None:
        self._path = path
        self._position = 0
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o666)
        self._patches = self._read_journal()
        self._size = self._protected = os.fstat(self._descriptor).st_size
        #: The first failed write. HDF5 does not survive errors from below, so it is not told.
        self.error: OSError | None = None
        #: While `reserve` runs: the bytes that are not to be written, and where they would have gone.
        self._placeholder = b""
        self._reserved: int | None = None

    def _read_journal(self) -> _Patches:
        patches = _Patches()
        with suppress(FileNotFoundError):
            journal = io.BytesIO(journal_of(self._path).read_bytes())
            while header := journal.read(_HEADER.size):
                offset, size = _HEADER.unpack(self._whole(header, _HEADER.size))
                data = self._whole(journal.read(min(size, len(journal.getvalue()))), size)
                if not size or (offset == _CHECKSUM and data != _checksum(journal.getvalue()[journal.tell() :])):
                    raise self._damaged()
                if offset != _CHECKSUM:
                    patches.add(offset, data)
        return patches

    def _whole(self, data: bytes, size: int) -> bytes:
        """A journal is renamed into place, so no kill cuts it short. A broken copy does."""
        if len(data) < size:
            raise self._damaged()
        return data

    def _damaged(self) -> OSError:
        return OSError(
            f"{journal_of(self._path)} is cut short or damaged. Copy it again. Without it, the file may lack its last "
            "change or be unreadable."
        )

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        count = 0
        while count < len(view) and (read := os.preadv(self._descriptor, [view[count:]], start + count)):
            count += read
        view[count:] = bytes(len(view) - count)
        self._patches.lay_over(view, start)
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        if self._placeholder and _address(view) == _address(self._placeholder):
            self._reserved = start
        else:
            self._store(start, view)
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def _store(self, start: int, view: memoryview) -> None:
        held = max(min(self._protected - start, len(view)), 0)
        if not self.error:
            try:
                write_at(self._descriptor, start + held, view[held:])
                start_storing(self._descriptor, start + held, len(view) - held)
            except OSError as error:
                self.error = OSError(error.errno, error.strerror, str(self._path))
        if self.error and len(view) < _METADATA:  # which HDF5 may read back before it closes
            held = len(view)
        if held:
            self._patches.add(start, bytes(view[:held]))

    def reserve(self, write: Callable[[bytes], None], placeholder: bytes) -> int:
        """The offset at which `write` has HDF5 put these bytes. They are left out, for another process to fill in.

        It is 0 if HDF5 has written a copy of them after all.
        """
        self._placeholder = placeholder
        self._reserved = None
        try:
            write(placeholder)
        finally:
            self._placeholder = b""
        return self._reserved or 0

    def is_new(self, offset: int) -> bool:
        """Whether nothing that has been committed lies from here on, so that it needs no journal."""
        return offset >= max(self._protected, 1)

    def sync(self) -> None:
        """Before other processes write."""
        if self.error:
            raise self.error
        os.fsync(self._descriptor)

    def see_others(self) -> None:
        """After they have written. NFS drops the pages that it has cached when a file is opened again."""
        os.close(os.open(self._path, os.O_RDONLY))

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def commit(self) -> None:
        if self.error:
            raise self.error
        confirm_claim(self._path.parent)
        if self._size > os.fstat(self._descriptor).st_size:
            os.ftruncate(self._descriptor, self._size)
        os.fsync(self._descriptor)
        if patches := self._patches.all:
            entries = b"".join(_entry(*patch) for patch in patches)
            write_whole(journal_of(self._path), _entry(_CHECKSUM, _checksum(entries)) + entries)
        self._protected = max(self._protected, self._size)  # committed: `close` must not cut it off
        for offset, data in patches:
            write_at(self._descriptor, offset, data)
        os.fsync(self._descriptor)
        journal_of(self._path).unlink(missing_ok=True)
        os.ftruncate(self._descriptor, self._size)

    def discard(self) -> None:
        """Give back the space of what was written and not committed."""
        if os.fstat(self._descriptor).st_size > self._protected:
            os.ftruncate(self._descriptor, self._protected)

    def close(self) -> None:
        if not self.closed and hasattr(self, "_descriptor"):
            os.close(self._descriptor)
        super().close()


@contextmanager
def journalled(path: Path, create: bool = False) -> Iterator[tuple[Any, JournalledFile]]:
    """A `transaction`, with the file that lies under it."""
    confirm_claim(path.parent)
    with JournalledFile(path, writable=True) as raw:
        try:
            with h5py.File(raw, "w" if create else "r+", libver=_HDF5_FORMAT) as file:
                yield file, raw
            raw.commit()
        except Exception as error:
            confirm_claim(path.parent)
            raw.discard()
            if raw.error and not isinstance(error, RunError):  # the failed write is the cause of what HDF5 raised
                raise raw.error from None
            raise


@contextmanager
def transaction(path: Path, create: bool = False) -> Iterator[Any]:
    """Change an HDF5 file all at once or not at all."""
    with journalled(path, create) as (file, _):
        yield file


class Overtaken(OSError):
    """A commit changed the file during a read, whose result may be wrong."""


class _ReadLogFile(JournalledFile):
    """Notes what it reads of the metadata. If the file's latest commit still holds all that, the read was right."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, writable=False)
        self._seen: set[tuple[int, int, int]] = set()

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer)
        if count < _METADATA:
            self._seen.add((start, count, hash(bytes(memoryview(buffer).cast("B")))))
        return count

    def confirm(self) -> None:
        with JournalledFile(self._path, writable=False) as latest:
            for start, count, content in self._seen:
                latest.seek(start)
                if hash(latest.read(count)) != content:
                    raise Overtaken(f"{self._path} keeps changing")


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """An HDF5 file as of its last commit. Raises Overtaken on leaving, if another commit came in between."""
    with _ReadLogFile(path) as raw:
        try:
            with h5py.File(raw, "r") as file:
                yield file
        finally:  # a half-changed file may also have caused any error
            raw.confirm()
