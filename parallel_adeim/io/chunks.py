"""HDF5 datasets with checksums, and the bytes of their chunks.

The checksum is the Adler-32 of the gzip filter, at level 0, which compresses nothing. Every HDF5 reader checks it.
HDF5's own Fletcher-32 passes a chunk that has turned to zeros as a whole, since the checksum of zeros is zero.
"""

import struct
import zlib
from typing import Any

import numpy as np

from ..core.arrays import Array

CHECKED = {"compression": "gzip", "compression_opts": 0}
#: Values in a chunk of a series. A commit journals the open chunk, so it is small.
_CHUNK_VALUES = 1024
#: RFC 1950's header of a zlib stream,
_STREAM = b"\x78\x01"
#: RFC 1951's of a stored block (is it the last, its length, and that inverted),
_BLOCK = struct.Struct("<?HH")
#: and the longest such block.
_LONGEST = 0xFFFF


def growing(file: Any, name: str, tail: tuple[int, ...] = (), dtype: Any = float, chunks: Any = None) -> Any:
    """A dataset whose first axis is time. A chunk that its index has lost reads as NaN."""
    chunks = chunks or (max(_CHUNK_VALUES // max(int(np.prod(tail)), 1), 1), *tail)
    missing = np.nan if np.dtype(dtype).kind == "f" else 0
    shape = (0, *tail)
    return file.create_dataset(name, shape, dtype, maxshape=(None, *tail), chunks=chunks, fillvalue=missing, **CHECKED)


def append(dataset: Any, values: Any) -> None:
    count = len(dataset)
    dataset.resize(count + len(values), axis=0)
    dataset[count:] = values


def store_checked(group: Any, name: str, values: Array) -> Any:
    return group.create_dataset(name, data=values, **(CHECKED if values.size else {}))


def store_text(file: Any, name: str, text: str) -> None:
    """As an attribute of fixed length, since HDF5 keeps the others in a heap that has no checksum.

    A file that has the other kind keeps it. Its attributes are limited to 64 kB.
    """
    file.attrs[name] = text if isinstance(file.attrs.get(name), str) else np.bytes_(text)


def encoded(values: Array, size: int) -> bytes:
    """The stored form of a chunk of `size` values that begins with these. `zlib.compress` is five times slower."""
    flat = np.ravel(values)
    data = (flat if flat.size == size else np.pad(flat, (0, size - flat.size))).view(np.uint8).data
    parts: list[Any] = [_STREAM]
    for first in range(0, len(data), _LONGEST):
        block = data[first : first + _LONGEST]
        parts += [_BLOCK.pack(first + _LONGEST >= len(data), len(block), len(block) ^ _LONGEST), block]
    return b"".join([*parts, zlib.adler32(data).to_bytes(4, "big")])
