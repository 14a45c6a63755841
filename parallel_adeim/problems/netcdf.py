"""netCDF variables and xarray's arrays, by the CF conventions. xarray is imported only when one turns up."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array

_PACKING = ("scale_factor", "add_offset")
_CONVENTIONS = (*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")
#: What the netCDF library leaves in cells that were masked or never written, where a variable names no value for them.
_DEFAULT_FILL = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
#: The names of x, y and z.
_AXES = [
    re.compile(rf"(?i)n?{letter}[a-z]?|{letter}_.*|.*_{letter}(_coordinate)?|{words}")
    for letter, words in (
        ("x", "r?lon(gitude)?|easting|west_east"),
        ("y", "r?lat(itude)?|northing|south_north"),
        ("z", "depth|height|altitude|lev(el)?|bottom_top"),
    )
]


def has_conventions(dataset: Any) -> bool:
    """Whether an HDF5 dataset has named dimensions, or attributes that change what its values mean."""
    return any(name in dataset.attrs for name in (*_CONVENTIONS, "DIMENSION_LIST"))


def open_group(path: Path, group: str | None) -> Any:
    """Its variables as they are stored, and unread. A classic file has no `group`."""
    import xarray

    options = {"engine": "scipy"} if group is None else {"engine": "h5netcdf", "group": group, "phony_dims": "access"}
    return xarray.open_dataset(path, decode_cf=False, cache=False, **options)


def is_labelled(array: Any) -> bool:
    """Whether it is a DataArray."""
    return hasattr(array, "dims") and hasattr(array, "coords") and hasattr(array, "dtype")


def is_packed(array: Any) -> bool:
    return any(name in array.attrs for name in _PACKING)


def _decoded(variable: Any, times: bool = False) -> Array:
    import xarray

    with warnings.catch_warnings(action="ignore"):  # such as of several fill values
        decoded = xarray.decode_cf(xarray.Dataset({"values": variable}), decode_times=times, decode_timedelta=False)
        return np.asarray(decoded["values"].values)


def decoder(array: Any) -> Callable[[tuple[slice, ...]], Array]:
    """What reads a part of a DataArray. xarray itself leaves the default fill value and the valid range alone."""
    attributes = array.attrs
    is_decoded = any(name in array.encoding for name in _PACKING)  # then its valid range may be of the packed values
    ends = attributes.get("valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)))
    low, high = (-np.inf, np.inf) if is_decoded or "_Unsigned" in attributes else ends
    fill = None if "_FillValue" in attributes else _DEFAULT_FILL.get(array.dtype.str[1:])

    def read(where: tuple[slice, ...]) -> Array:
        stored = array.variable[where].compute()
        values = _decoded(stored)
        if values.dtype.kind not in "iuf":
            return values
        # Producers disagree on whether the range is of the packed values. Its type tells.
        ranged = stored.values if np.asarray(ends).dtype.kind in "iu" else values
        is_missing = (ranged < low) | (ranged > high)
        if fill is not None:
            is_missing |= stored.values == array.dtype.type(fill)
        return np.where(is_missing, np.nan, values)

    return read


def _axis(name: str, attributes: Any) -> int | None:
    for word in (attributes.get("axis"), attributes.get("standard_name"), name):
        for axis, pattern in enumerate(_AXES):
            if isinstance(word, str) and pattern.fullmatch(word):
                return axis
    return None


def _positions(coordinate: Any) -> Array | None:
    """Dates if it has some, and None if it has names."""
    values = _decoded(coordinate.variable.to_base_variable())
    with suppress(ValueError, OverflowError, ImportError):  # a calendar that NumPy lacks
        values = _decoded(coordinate.variable.to_base_variable(), times=True)
    return values if values.dtype.kind in "iufMm" else None


def dimensions(array: Any) -> tuple[list[str], list[int | None], list[Array | None], list[str]]:
    """The last entries of a DataArray's `Field`."""
    own = [dict(array.coords).get(name) for name in array.dims]  # its own `get` would make up a missing one
    attributes: list[Any] = [{} if coordinate is None else coordinate.attrs for coordinate in own]
    names = [str(name) for name in array.dims]
    return (
        names,
        [_axis(name, each) for name, each in zip(names, attributes, strict=True)],
        [None if coordinate is None else _positions(coordinate) for coordinate in own],
        [str(each.get("units", "")) for each in attributes],
    )
