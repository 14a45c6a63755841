"""Fields from netCDF files and from other libraries' arrays, on a problem's cells. Nothing here is compiled."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_files import FORMS, Slab, X, Y, field, labelled, with_netcdf4, write_at_random
from helpers import thorough
from mpi4py import MPI
from scipy.interpolate import RegularGridInterpolator

from parallel_adeim import InputError
from parallel_adeim.grid.model import GridModel

WANTED = field(*np.meshgrid(X, Y))


def model_of(source, **attributes):
    problem = type("Other", (Slab,), {"data": lambda _: (source,)} | attributes)()
    return GridModel(problem, problem.grid, MPI.COMM_SELF)


def read(source, **attributes):
    model = model_of(source, **attributes)
    return model.extras[:, 0].reshape(model.geometry.shape)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_plain_array(tmp_path, form):
    FORMS[form](tmp_path / "k.nc")
    np.testing.assert_allclose(read(tmp_path / "k.nc"), WANTED, rtol=0, atol=1e-3 * ("packed" in form))
    with xr.open_dataset(tmp_path / "k.nc", group="site" if "group" in form else None) as opened:
        np.testing.assert_allclose(read(opened["k"]), WANTED, rtol=0, atol=1e-3 * ("packed" in form))


@pytest.mark.parametrize("seed", [*range(16), *map(thorough, range(16, 200))])
def test_so_does_a_file_of_a_random_form(tmp_path, seed):
    place, error = write_at_random(tmp_path / "k.nc", seed)
    np.testing.assert_allclose(read(place), WANTED, rtol=0, atol=error)


class Convertible:
    def __array__(self, dtype=None, copy=None):
        return WANTED


@pytest.mark.parametrize(
    "source",
    [
        WANTED.tolist(),
        pd.DataFrame(WANTED),
        np.ma.array(WANTED, mask=False),
        Convertible(),
        xr.DataArray(WANTED),
        xr.DataArray(WANTED.T, dims=("x", "y")),
        labelled().T.rename(x="a", y="b").assign_coords(a=("a", X, {"axis": "X"})),
        labelled().T.rename(y="depth"),
        labelled().expand_dims("time").assign_coords(time=("time", [6], {"units": "months since 2000-01-01"})),
        lambda x: labelled().T[::-1],
    ],
)
def test_so_does_an_array_of_any_library(source):
    np.testing.assert_array_equal(read(source), WANTED)


def test_a_profile_along_one_named_axis_holds_across_the_other():
    np.testing.assert_array_equal(read(xr.DataArray(Y, {"y": Y})), np.meshgrid(X, Y)[1])


def test_a_field_on_other_points_is_interpolated():
    x, y = np.array([-0.1, 0.3, 0.8, 1.2, 2, 2.5, 3.1, 4.4]), np.linspace(-1, 2, 7)
    expected = RegularGridInterpolator((y, x), field(*np.meshgrid(x, y)))(tuple(np.meshgrid(X, Y)[::-1]))
    with_a_hole_outside = labelled(x, y).where(lambda k: k.x < 4)
    np.testing.assert_allclose(read(with_a_hole_outside[::-1]), expected, rtol=1e-13)


def test_labels_are_not_averaged_and_a_periodic_axis_wraps():
    x = 0.75 + 1.5 * np.arange(2)
    assert read(xr.DataArray([1, 5], {"x": x}))[0].tolist() == [1] * 6 + [5] * 6
    wrapped = read(xr.DataArray([1.0, 5.0], {"x": x}), periodic=True)
    np.testing.assert_allclose(wrapped[0], np.interp(X, x, [1, 5], period=3))


def test_a_finer_field_is_averaged_and_its_labels_go_by_majority():
    x = (np.arange(60) + 0.5) / 20
    values = np.random.default_rng(0).random(60)
    np.testing.assert_allclose(read(xr.DataArray(values, {"x": x}))[0], values.reshape(12, 5).mean(axis=1))
    labels = np.tile([7, 7, 1, 3, 7], 12) + np.repeat(np.arange(12), 5)
    assert read(xr.DataArray(labels, {"x": x}))[0].tolist() == list(range(7, 19))
    edges = 3 * np.linspace(0, 1, 13) ** 1.5
    stretched = read(
        xr.DataArray(values, {"x": x}), edges=lambda _, axis, n: None if axis else 3 * np.linspace(0, 1, n + 1) ** 1.5
    )
    assert stretched[0] @ np.diff(edges) == pytest.approx(3 * values.mean(), rel=1e-3)


@pytest.mark.parametrize("east", [(-30.0, 30.0), (150.0, 210.0), (-180.0, 180.0), (700.0, 760.0)])
@pytest.mark.parametrize("longitudes", [np.arange(0, 361, 2.0), np.arange(-179, 180, 2.0)[::-1]])
def test_longitudes_are_taken_around_the_globe(east, longitudes):
    source = xr.DataArray(np.sin(np.radians(longitudes)), {"a": ("a", longitudes, {"units": "degrees_east"})})
    edges = np.radians(np.linspace(*east, 13))
    found = read(source, domain=(east, (0, 1)), units={"x": "deg"})
    np.testing.assert_allclose(found[0], -np.diff(np.cos(edges)) / np.diff(edges), atol=2e-3)


def test_a_region_across_the_meridian_has_no_values_beyond_it():
    longitudes = np.r_[0:20, 340:360] + 0.5
    source = xr.DataArray((longitudes + 180) % 360 - 180, {"lon": longitudes})
    np.testing.assert_allclose(read(source, domain=((-6, 6), (0, 1)), units={})[0], np.arange(-5.5, 6))
    with pytest.raises(InputError, match="no point near x = 100.5"):
        read(source, domain=((100, 112), (0, 1)), units={})
    with pytest.raises(InputError, match="no point near x = 100.5"):
        read(source[:3], domain=((100, 112), (0, 1)), units={})


@pytest.mark.parametrize("domain, sign", [((-3.0, 0.0), -1), ((0.0, 3.0), 1)])
def test_a_depth_lies_on_either_side_of_zero(domain, sign):
    source = xr.DataArray(np.add.outer(X, 0 * X), {"d": ("d", X, {"positive": "down"}), "x": X}, ("d", "x"))
    np.testing.assert_array_equal(read(source, domain=((0.0, 3.0), domain))[:, 0], X[::sign])


@pytest.mark.parametrize("given, wanted, right", [("cm", "m", WANTED / 100), ("K", "°C", WANTED - 273.15)])
def test_values_are_converted(given, wanted, right):
    source = labelled().assign_attrs(units=given)
    np.testing.assert_allclose(read(source, units={"k": wanted}), right)
    np.testing.assert_allclose(model_of(1.0, initial=lambda _, x: source, units={"u": wanted}).initial[0], right)


def test_a_group_that_was_opened_without_its_coordinates_is_refused(tmp_path):
    labelled().coords.to_dataset().to_netcdf(tmp_path / "k.nc")
    with netCDF4.Dataset(tmp_path / "k.nc", "a") as file:
        file.createGroup("soil").createVariable("k", "f8", ("y", "x"))[:] = WANTED
    with xr.open_dataset(tmp_path / "k.nc", group="soil") as group, pytest.raises(InputError, match="parent group"):
        read(group["k"])


def test_a_large_file_is_read_in_slabs(tmp_path, monkeypatch):
    x, y = np.linspace(0, 3, 2500), np.linspace(-1, 2, 2000)
    xr.DataArray(np.add.outer(y, x).astype("f4"), {"y": y, "x": x}, name="k").to_netcdf(tmp_path / "k.nc")
    sizes, plain = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a, **k: sizes.append(np.size(v := plain(*a, **k))) or v)
    np.testing.assert_allclose(read(tmp_path / "k.nc"), np.add.outer(Y, X), atol=2e-6)
    assert 1e6 < max(sizes) <= 0.5 * x.size * y.size


MASKED = np.ma.array(WANTED, mask=np.arange(144).reshape(12, 12) == 15)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: with_netcdf4(path, MASKED),
        lambda path: with_netcdf4(path, MASKED, "i2", scale_factor=1e-3),
        *(
            lambda path, kind=kind: with_netcdf4(path, MASKED.round(), kind)
            for kind in ("i1", "u1", "u2", "u4", "i8", "f4")
        ),
        lambda path: with_netcdf4(path, MASKED.filled(-9), missing_value=-9.0),
        lambda path: with_netcdf4(path, MASKED.filled(99), valid_max=50.0),
        lambda path: labelled().copy(data=MASKED.filled(np.nan)).to_netcdf(path, encoding={"k": {"_FillValue": -999}}),
    ],
)
def test_a_missing_value_is_refused_with_its_cell(tmp_path, write):
    write(tmp_path / "k.nc")
    with netCDF4.Dataset(tmp_path / "k.nc") as file, xr.open_dataset(tmp_path / "k.nc") as opened:
        for source in (tmp_path / "k.nc", file["k"], opened["k"]):
            with pytest.raises(InputError, match=r"holds nan at index \[1, 3\]. A masked or missing"):
                read(source)


@pytest.mark.parametrize(
    "source, message",
    [
        (labelled(X[:6], Y), "covers x from 0 to 1.5, and the domain has x from 0 to 3"),
        (labelled().expand_dims(time=2), r"dimensions \('time', 'y', 'x'\).*Choose one entry"),
        (
            labelled().assign_coords(x=("x", X, {"units": "s"})),
            "x is in s, which cannot be converted to the problem's m",
        ),
        (labelled().assign_coords(y=Y + 50), "covers y from 49 to 52"),
        (labelled().assign_coords(y=Y + 0.25), "no point near y = -0.875"),
        (labelled().drop_isel(x=[4, 5, 6]), "no point near x = 1.125"),
        (labelled().assign_coords(x=np.arange(12)), "positions or the cells' numbers"),
        (labelled().drop_vars("x").assign_coords(lon=(("y", "x"), X + Y[:, None] / 9)), "no rectangular grid, by lon"),
        (labelled().assign_coords(x=X.round()), "repeats or misses a position"),
        (xr.DataArray(WANTED, dims=("time", "x")), "Choose one entry"),
        (labelled() * 1j, "complex128"),
        (xr.DataArray(WANTED[:5], dims=("y", "x")), "With coordinates it would be interpolated"),
    ],
)
def test_a_doubtful_field_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


def test_an_initial_state_may_be_labelled_too():
    np.testing.assert_array_equal(model_of(1.0, initial=lambda _, x: labelled().T).initial[0], WANTED)
