"""netCDF variables and xarray's arrays, by the CF conventions. The libraries are imported only when one turns up."""

import posixpath
import re
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError

_PACKING = {"scale_factor", "add_offset"}
#: The attributes of an HDF5 dataset that name its dimensions, or change what its values mean.
CONVENTIONS = {*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "DIMENSION_LIST"}
#: The number of the time among the axes.
TIME = 3
#: By axis: cf_xarray's keys for it, and the names that it has in files that follow no convention.
_AXES = (
    ("X", "longitude", r"n?x[a-z]?|x_.*|.*_x(_coordinate)?|r?lon(gitude)?|easting|west_east"),
    ("Y", "latitude", r"n?y[a-z]?|y_.*|.*_y(_coordinate)?|r?lat(itude)?|northing|south_north"),
    ("Z", "vertical", r"n?z[a-z]?|z_.*|.*_z(_coordinate)?|depth|height|altitude|lev(el)?|bottom_top"),
    ("T", "time", "time"),
)


class Dimension(NamedTuple):
    """What an array says of one. `axis` is 0, 1, 2 or `TIME`."""

    name: str = ""
    axis: int | None = None
    positions: Array | None = None
    unit: str = ""
    is_longitude: bool = False
    #: Whether the positions grow downwards.
    is_depth: bool = False

    @property
    def may_count(self) -> bool:
        """Whether the positions may be the mere numbers of the points."""
        given = self.positions
        if given is None or self.unit not in ("", "1") or given.dtype.kind not in "iu":
            return False
        return given.min() in (0, 1) and bool((np.diff(np.sort(given)) == 1).all())


def _group(path: Path, group: str | None, files: ExitStack) -> Any:
    """Its variables as they are stored, and unread. A classic file has no `group`."""
    import xarray

    options = {"engine": "netcdf4"} if group is None else {"engine": "h5netcdf", "group": group, "phony_dims": "access"}
    return files.enter_context(xarray.open_dataset(path, decode_cf=False, cache=False, **options))


def classic_variables(path: Path, files: ExitStack) -> dict[str, bool]:
    """By name, whether each is a field and no coordinate."""
    group = _group(path, None, files)
    return {name: variable.ndim > 0 and name not in group.dims for name, variable in group.variables.items()}


def open_variable(path: Path, key: str, is_classic: bool, files: ExitStack) -> Any:
    """A DataArray with its coordinates. Each is that of the nearest group above it, unless it names another."""
    group, name = posixpath.split(f"/{key}")
    array = _group(path, None if is_classic else group, files)[name]
    for wanted in (*array.dims, *array.attrs.get("coordinates", "").split()):
        place, own = posixpath.split(posixpath.normpath(posixpath.join(group, wanted)))
        for each in (Path(place), *Path(place).parents):
            variables = _group(path, None if is_classic else str(each), files).variables
            if own in variables and variables[own].sizes.items() <= array.sizes.items():
                array = array.assign_coords({own: variables[own]})
                break
    return array


def is_labelled(array: Any) -> bool:
    """Whether it is a DataArray."""
    return hasattr(array, "dims") and hasattr(array, "coords") and hasattr(array, "dtype")


def decoded(array: Any, title: str) -> Any:
    """As `xarray.open_dataset` gives it, but for the dates. Its `encoding` tells how it was stored."""
    import xarray

    if (bare := set(array.dims) - set(array.coords)) and Path(source := array.encoding.get("source", "")).is_file():
        with ExitStack() as files, suppress(OSError):  # a classic file has no groups
            if array.name not in (root := _group(Path(source), "/", files)) and bare & set(root.variables):
                raise InputError(f"{title} was opened without its parent group's coordinates. Give FILE:GROUP/NAME.")
    with warnings.catch_warnings(action="ignore"):  # such as of several fill values
        dataset = array.to_dataset(name="the field")
        return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["the field"]


def is_whole(array: Any) -> bool:
    """Whether a decoded array was stored as whole numbers, or lists its labels."""
    is_stored_so = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "biu"
    return "flag_values" in array.attrs or (is_stored_so and not _PACKING & array.encoding.keys())


def is_missing(array: Any, values: Array) -> Array:
    """Of values of a decoded array. xarray leaves the valid range and netCDF's default fill values alone."""
    from netCDF4 import default_fillvals

    encoding = array.encoding
    stored_type = np.dtype(encoding.get("dtype", array.dtype))
    stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    stored = stored.round() if stored_type.kind in "iu" else stored
    ends = array.attrs.get("valid_range", [array.attrs.get("valid_min"), array.attrs.get("valid_max")])
    missing = np.zeros(values.shape, bool)
    for end, sign in zip(ends, (-1, 1), strict=True):
        if end is not None and "_Unsigned" not in encoding:
            # Producers disagree on whether the range is of the packed values. Its type tells.
            missing |= sign * ((stored if np.asarray(end).dtype.kind in "iu" else values) - end) > 0
    if "source" in encoding and not {"_FillValue", "_Unsigned"} & encoding.keys():
        missing |= np.isclose(stored, default_fillvals.get(stored_type.str[1:], np.nan), 1e-7, 0)
    return missing


def _dimension(array: Any, name: str, values: Array | None) -> Dimension:
    """By the coordinate of this name, which has these values along it; or by the bare name."""
    import cf_xarray  # noqa: F401
    import cftime

    attributes = array.coords[name].attrs if name in array.coords else {}
    unit = str(attributes.get("units", ""))
    keys = [key for key, names in (array.cf.axes | array.cf.coordinates).items() if name in names]
    if values is not None and values.dtype.kind in "iuf" and " since " in unit:
        try:
            values = cftime.num2date(values, unit, attributes.get("calendar", "standard"))
        except ValueError as error:
            raise InputError(f"The coordinate {name}, in {unit}, gives no dates: {error}") from None
    if values is not None and (values.dtype.kind in "Mm" or hasattr(values[0], "calendar")):
        return Dimension(name, TIME, values)
    claims = [axis for axis, (*own, _) in enumerate(_AXES) if set(own) & set(keys)]
    claims += [axis for axis, (*_, names) in enumerate(_AXES) if re.fullmatch(names, name.lower())]
    is_longitude = "longitude" in keys or bool(re.fullmatch("(?i)lon(gitude)? (deg.*)?", f"{name} {unit}"))
    is_depth = str(attributes.get("positive")).lower() == "down"
    positions = values if values is not None and values.dtype.kind in "iuf" else None
    return Dimension(name, next(iter(claims), None), positions, unit, is_longitude, is_depth)


def dimension_of(array: Any, name: str, title: str) -> Dimension:
    """By its own coordinate. If that is missing or merely counts, by an auxiliary one that varies along it alone."""
    if array.sizes[name] <= 1:  # it is dropped, whatever it says
        return Dimension(name)
    own = _dimension(array, name, array[name].values if name in array.coords else None)
    if not (own.positions is None or own.may_count):
        return own
    others = {}
    for other in (other for other, coordinate in array.coords.items() if name in coordinate.dims and other != name):
        lines = array[other].transpose(name, ...).values.reshape(array.sizes[name], -1)
        found = _dimension(array, other, lines[:, 0])
        if found.positions is not None and found.axis is not None and (lines != lines[0]).any():
            others[other] = found if (lines == lines[:, :1]).all() else None
    straight = [found for found in others.values() if found]
    straight = [found for found in straight if found.axis == own.axis] or straight
    if others and len(straight) != 1:
        raise InputError(f"{title} lies on no rectangular grid, by {' and '.join(others)}. Regrid it, as with xESMF.")
    return straight[0] if straight else own
