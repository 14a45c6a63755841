"""Arrays that users give: in memory, or in ``FILE.npy``, ``FILE.h5:/DATASET`` and ``FILE.nc:VARIABLE``."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from . import netcdf

_NPY = b"\x93NUMPY"
_CLASSIC_NETCDF = b"CDF"


class Field(NamedTuple):
    """An array that is read only where it is needed, with what it says of its dimensions."""

    shape: tuple[int, ...]
    #: From a slice for each of the first dimensions, the values there. Missing ones are NaN.
    read: Callable[[tuple[slice, ...]], Array]
    #: Whether it holds whole numbers, which may be labels.
    is_whole: bool
    dimensions: Sequence[netcdf.Dimension]
    unit: str = ""
    #: The spacings beyond its outer points that it still covers.
    reach: float = 0.5

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dimension.name for dimension in self.dimensions)


def in_unit(values: Array, given: str, wanted: str, title: str) -> Array:
    """As they are, unless both units are stated and differ."""
    if {given, wanted} & {"", "-", "unknown"} or given == wanted:
        return values
    from cf_units import Unit, suppress_errors

    try:
        with suppress_errors():
            theirs, ours = (Unit(re.sub(r"^deg(rees?)?( (?=[CFK])|$)", "degree", unit)) for unit in (given, wanted))
            return np.asarray(theirs.convert(values, ours))
    except ValueError:
        raise InputError(f"{title} is in {given}, which cannot be converted to the problem's {wanted}.") from None


def real_values(values: Any, title: str) -> Array:
    """As floats, with NaN where they are masked."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "cMm":
            raise InputError(f"{title} holds {array.dtype}, and not real numbers.")
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} does not hold real numbers: {error}") from None


def is_array(value: Any) -> bool:
    """Whether NumPy takes it for a number or an array."""
    return isinstance(value, int | float | complex | tuple | list | range | memoryview) or any(
        hasattr(value, name) for name in ("__array__", "__array_interface__", "__float__")
    )


def as_field(array: Any, title: str) -> Field:
    """Of anything that `is_array`."""
    if netcdf.is_labelled(array):
        array = netcdf.decoded(array, title)

        def read(where: tuple[slice, ...]) -> Array:
            values = real_values(array.variable[where].values, title)
            return np.where(netcdf.is_missing(array, values), np.nan, values)

        dimensions = [netcdf.dimension_of(array, name, title) for name in array.dims]
        return Field(array.shape, read, netcdf.is_whole(array), dimensions, str(array.attrs.get("units", "")))
    unit = os.fsdecode(np.ravel(array.attrs.get("units", ""))[0]) if isinstance(array, h5py.Dataset) else ""
    if not isinstance(array, np.ndarray | h5py.Dataset):
        array = np.asanyarray(array) if hasattr(array, "__array__") else real_values(array, title)
    unknown = [netcdf.Dimension()] * len(array.shape)
    return Field(array.shape, lambda where: real_values(array[where], title), array.dtype.kind in "biu", unknown, unit)


def place_of(source: Any) -> str | os.PathLike[str] | None:
    """Where it is stored, if it is the name of a file, or an open variable with conventions that NumPy would drop."""
    if isinstance(source, str | os.PathLike):
        return source
    if isinstance(source, h5py.Dataset) and netcdf.CONVENTIONS & source.attrs.keys():
        file = source.file.filename
        name = source.name
    elif type(source).__module__.startswith("netCDF4") and hasattr(source, "group"):
        file = source.group().filepath()
        name = f"{source.group().path}/{source.name}"
    else:
        return None
    return f"{file}:{name}" if os.path.isfile(file) else None


def split_place(place: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the dataset or the column that follows its name after a colon."""
    whole = Path(place).expanduser()
    file, colon, dataset = os.fspath(place).rpartition(":")
    if colon and not os.path.exists(whole) and re.search(r"\.\w+$", file):
        return Path(file).expanduser(), dataset
    return whole, None


def _first_bytes(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _is_classic_netcdf(path: Path) -> bool:
    return re.match(_CLASSIC_NETCDF + b"[\1\2\5]", _first_bytes(path)) is not None


def holds_arrays(path: Path) -> bool:
    return _first_bytes(path).startswith(_NPY) or _is_classic_netcdf(path) or bool(h5py.is_hdf5(path))


def _chosen(path: Path, wanted: str | None, name: str, found: Sequence[str], main: Sequence[str]) -> str:
    """Of the arrays that were `found`, the `main` ones are those that describe no other."""
    key = wanted or (main[0] if len(main) == 1 else name)
    if key.strip("/") not in found:
        raise InputError(f"{path} has no dataset {key}. {suggestion(key, found)} Name one as {path}:/DATASET.")
    return key.strip("/")


def _open(path: Path, wanted: str | None, name: str, files: ExitStack) -> Any:
    if _first_bytes(path).startswith(_NPY):
        return np.load(path, mmap_mode="r")
    if _is_classic_netcdf(path):
        names = netcdf.classic_variables(path, files)
        key = _chosen(path, wanted, name, [*names], [each for each in names if names[each]])
        return netcdf.open_variable(path, key, True, files)
    file = files.enter_context(h5py.File(path, "r"))
    found: list[str] = []
    file.visititems(lambda key, item: found.append(key) if isinstance(item, h5py.Dataset) else None)
    main = [key for key in found if file[key].ndim and not h5py.h5ds.is_scale(file[key].id)]
    linked = [key.strip("/") for key in (wanted, name) if key and isinstance(file.get(key), h5py.Dataset)]
    key = _chosen(path, wanted, name, found + linked, main or found)
    return netcdf.open_variable(path, key, False, files) if netcdf.CONVENTIONS & file[key].attrs.keys() else file[key]


@contextmanager
def stored_field(place: str | os.PathLike[str], name: str) -> Iterator[Field]:
    """Among several datasets, that called `name` is the default."""
    path, wanted = split_place(place)
    if not holds_arrays(path):
        raise InputError(f"{path} is neither a .npy nor an HDF5 or netCDF file. Write the array with numpy.save.")
    with ExitStack() as files:
        try:
            yield as_field(_open(path, wanted, name, files), os.fspath(place))
        except InputError:
            raise
        except (OSError, ValueError, EOFError, TypeError, IndexError, KeyError, RuntimeError) as error:
            raise InputError(f"Cannot read {place}: {error}") from None


def refuse_non_finite(values: Array, title: str, first: int = 0) -> None:
    """`values` are those of an array from index `first` on, along its first axis."""
    if not (finite := np.isfinite(values)).all():
        index = np.unravel_index(finite.argmin(), values.shape)
        shown = [int(i) + first * (axis == 0) for axis, i in enumerate(index)]
        missing = " A masked or missing value counts as nan: fill those in first." if np.isnan(values[index]) else ""
        raise InputError(f"{title} holds {values[index]}" + (f" at index {shown}." if shown else ".") + missing)
