"""One field, as xarray and the netCDF4 library save it."""

import netCDF4
import numpy as np
import xarray as xr

from parallel_adeim import Problem

X = (np.arange(12) + 0.5) / 4
Y = X - 1


def field(x, y):
    return 3 + np.sin(2 * x) + y + x * y / 4


class Slab(Problem):
    """It decays at the rate of a field in a file."""

    file: str = ""

    variables, data_names, units = ("u",), ("k",), {"x": "m", "k": "1/s"}
    domain, grid, dt, end_time = ((0.0, 3.0), (-1.0, 2.0)), (12, 12), 0.01, 0.2

    def data(self):
        return (self.file,)

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return -q[1, 0, 0] * q[0, 0, 0]


def labelled(x=X, y=Y):
    return xr.DataArray(field(*np.meshgrid(x, y)), {"y": y, "x": x}, name="k")


def with_netcdf4(path, values=None, kind="f8", group=None, format="NETCDF4", **attributes):
    """Transposed, with a descending latitude in single precision and one time."""
    values = labelled().values if values is None else values
    with netCDF4.Dataset(path, "w", format=format) as file:
        file = file.createGroup(group) if group else file
        for name, positions in {"time": [0], "lon": X, "lat": Y[::-1]}.items():
            file.createDimension(name, len(positions))
            file.createVariable(name, "f4", name)[:] = positions
        file["lon"].units = "metres"
        variable = file.createVariable("k", kind, ("time", "lon", "lat"))
        variable.setncatts(attributes)
        variable[0] = values[::-1].T


PACKED = {"k": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 4.0, "_FillValue": -9999}}
FORMS = {
    "xarray": lambda path: labelled().to_netcdf(path),
    "xarray, turned": lambda path: labelled()[::-1].T.to_netcdf(path, engine="h5netcdf"),
    "xarray, packed": lambda path: labelled().to_netcdf(path, encoding=PACKED),
    "xarray, classic": lambda path: labelled().T.to_netcdf(path, engine="scipy"),
    "xarray, among others": lambda path: xr.Dataset({"j": -labelled(), "k": labelled()}).to_netcdf(path),
    "netCDF4": with_netcdf4,
    "netCDF4, in a group": lambda path: with_netcdf4(path, group="site"),
    "netCDF4, packed": lambda path: with_netcdf4(
        path, kind="i2", scale_factor=1e-3, add_offset=4.0, valid_range=np.int16([-9000, 9000])
    ),
    "netCDF4, classic and packed": lambda path: with_netcdf4(
        path, kind="i2", format="NETCDF3_64BIT_OFFSET", scale_factor=1e-3
    ),
}


def write_at_random(path, seed):
    """The values of `labelled`, in a random form. Returns the name of the field, and how exactly it is stored."""
    random = np.random.default_rng(seed)
    array = labelled()
    for name in array.dims:
        finer = random.choice([1, 1, 3])
        unit, factor = random.choice([("m", 1), ("km", 1e-3), ("cm", 100)] if name == "x" else [("", 1)])
        positions = np.add.outer(array[name].values, (np.arange(finer) - finer // 2) / (4 * finer)).ravel()
        array = array.isel({name: np.arange(12).repeat(finer)})
        attributes = {"units": str(unit), "axis": name.upper()}
        array = array.assign_coords({name: (name, positions * float(factor), attributes)})
        array = array.isel({name: slice(None, None, random.choice([1, -1]))})
        kind = random.choice(["plain", "renamed", "auxiliary"])
        if kind != "plain":
            array = array.rename({name: f"along{name}"})
        if kind == "auxiliary":
            array = array.swap_dims({f"along{name}": f"index{name}"})
    unit, factor = [("s-1", 1), ("1/min", 60)][random.integers(2)]
    array = (array * factor).assign_attrs(units=unit).expand_dims("time")
    array = array.transpose(*random.permutation(array.dims))
    packing = {"scale_factor": 1e-3 * factor, "add_offset": 4.0 * factor} if random.integers(2) else {}
    group = random.choice(["", "site"])
    if random.integers(2):
        encoding = {"k": packing | {"dtype": "i2", "_FillValue": -9999}} if packing else None
        array.to_netcdf(path, group=group or None, encoding=encoding, engine=random.choice(["netcdf4", "h5netcdf"]))
    else:
        form = "NETCDF4" if group else random.choice(["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, size in array.sizes.items():
                file.createDimension(name, size)
            for name, coordinate in array.coords.items():
                file.createVariable(name, "f8", coordinate.dims).setncatts(coordinate.attrs)
                file[name][:] = coordinate.values
            variable = file.createVariable(f"{group}/k".strip("/"), "i2" if packing else "f8", array.dims)
            variable.setncatts(packing | array.attrs | {"coordinates": " ".join(array.coords)})
            variable[:] = array.values
    return f"{path}:{group}/k", 1e-3 if packing else 1e-12
