"""Arrays in users' files: ``FILE.npy``, ``FILE.h5`` and ``FILE.h5:/DATASET``."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion

_NPY = b"\x93NUMPY"


def split_place(place: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the dataset that follows its name after a colon."""
    whole = Path(place).expanduser()
    file, colon, dataset = os.fspath(place).rpartition(":")
    if colon and not os.path.exists(whole) and re.search(r"\.\w+$", file):
        return Path(file).expanduser(), dataset
    return whole, None


def first_bytes(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def holds_arrays(path: Path) -> bool:
    return first_bytes(path).startswith(_NPY) or bool(h5py.is_hdf5(path))


def _dataset(file: Any, path: Path, wanted: str | None, name: str) -> Any:
    found: list[str] = []
    file.visititems(lambda key, item: found.append(key) if isinstance(item, h5py.Dataset) else None)
    key = wanted or (found[0] if len(found) == 1 else name)
    if not isinstance(dataset := file.get(key), h5py.Dataset):
        raise InputError(f"{path} has no dataset {key}. {suggestion(key, found)} Name one as {path}:/DATASET.")
    return dataset


@contextmanager
def stored_array(place: str | os.PathLike[str], name: str) -> Iterator[Any]:
    """An array that is read only where it is indexed. Among several datasets, that called `name` is the default."""
    path, wanted = split_place(place)
    if not holds_arrays(path):
        raise InputError(f"{path} is neither a .npy nor an HDF5 file. Write the array with numpy.save.")
    with ExitStack() as files:
        try:
            if first_bytes(path).startswith(_NPY):
                array = np.load(path, mmap_mode="r")
            else:
                array = _dataset(files.enter_context(h5py.File(path, "r")), path, wanted, name)
            if array.dtype.kind not in "biuf":
                raise InputError(f"{place} holds {array.dtype}, and not real numbers.")
            yield array
        except InputError:
            raise
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {place}: {error}") from None


def refuse_non_finite(values: Array, title: str, first: int = 0) -> None:
    """`values` are those of an array from index `first` on, along its first axis."""
    if not (finite := np.isfinite(values)).all():
        index = np.unravel_index(finite.argmin(), values.shape)
        shown = [int(i) + first * (axis == 0) for axis, i in enumerate(index)]
        raise InputError(f"{title} holds {values[index]}" + (f" at index {shown}." if shown else "."))
