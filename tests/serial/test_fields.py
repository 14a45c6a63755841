"""Fields from netCDF files and from other libraries' arrays, on a problem's cells. Nothing here is compiled."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_files import FORMS, Slab, X, Y, field, labelled, with_netcdf4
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
    assert not model.data_warnings
    return model.extras[:, 0].reshape(model.geometry.shape)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_plain_array(tmp_path, form):
    FORMS[form](tmp_path / "k.nc")
    np.testing.assert_allclose(read(tmp_path / "k.nc"), WANTED, rtol=0, atol=1e-3 * ("packed" in form))
    with xr.open_dataset(tmp_path / "k.nc", group="site" if "group" in form else None) as opened:
        np.testing.assert_allclose(read(opened["k"]), WANTED, rtol=0, atol=1e-3 * ("packed" in form))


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
        xr.DataArray(WANTED.T, {"x": np.arange(12), "y": np.arange(12)}),
        labelled().T.rename(x="a", y="b").assign_coords(a=("a", X, {"axis": "X"})),
        labelled().T.rename(y="depth"),
        lambda x: labelled().T[::-1],
    ],
)
def test_so_does_an_array_of_any_library(source):
    np.testing.assert_array_equal(read(source), WANTED)


def test_a_profile_along_one_named_axis_holds_across_the_other():
    np.testing.assert_array_equal(read(xr.DataArray(Y, {"y": Y})), np.meshgrid(X, Y)[1])


def test_a_field_on_other_points_is_interpolated():
    x, y = np.linspace(-1, 1.5, 41) ** 3 + 1, np.linspace(-1, 2, 7)
    expected = RegularGridInterpolator((y, x), field(*np.meshgrid(x, y)))(tuple(np.meshgrid(X, Y)[::-1]))
    with_a_hole_outside = labelled(x, y).where(lambda k: k.x < 4)
    np.testing.assert_allclose(read(with_a_hole_outside[::-1]), expected, rtol=1e-13)


def test_labels_are_not_averaged_and_a_periodic_axis_wraps():
    x = 0.75 + 1.5 * np.arange(2)
    assert read(xr.DataArray([1, 5], {"x": x}))[0].tolist() == [1] * 6 + [5] * 6
    wrapped = read(xr.DataArray([1.0, 5.0], {"x": x}), periodic=True)
    np.testing.assert_allclose(wrapped[0], np.interp(X, x, [1, 5], period=3))


def test_a_large_file_is_read_in_slabs(tmp_path, monkeypatch):
    x, y = np.linspace(0, 3, 2500), np.linspace(-1, 2, 2000)
    xr.DataArray(np.add.outer(y, x).astype("f4"), {"y": y, "x": x}, name="k").to_netcdf(tmp_path / "k.nc")
    sizes, plain = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a, **k: sizes.append(np.size(v := plain(*a, **k))) or v)
    np.testing.assert_allclose(read(tmp_path / "k.nc"), np.add.outer(Y, X), atol=2e-6)
    assert 1e6 < max(sizes) < 0.5 * x.size * y.size


MASKED = np.ma.array(WANTED, mask=np.arange(144).reshape(12, 12) == 15)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: with_netcdf4(path, MASKED),
        lambda path: with_netcdf4(path, MASKED, "i2", scale_factor=1e-3),
        lambda path: with_netcdf4(path, MASKED.filled(-9), missing_value=-9.0),
        lambda path: with_netcdf4(path, MASKED.filled(99), valid_max=50.0),
        lambda path: labelled().copy(data=MASKED.filled(np.nan)).to_netcdf(path, encoding={"k": {"_FillValue": -999}}),
    ],
)
def test_a_missing_value_is_refused_with_its_cell(tmp_path, write):
    write(tmp_path / "k.nc")
    with netCDF4.Dataset(tmp_path / "k.nc") as file:
        for source in (tmp_path / "k.nc", file["k"]):
            with pytest.raises(InputError, match=r"holds nan at index \[1, 3\]. A masked or missing"):
                read(source)


@pytest.mark.parametrize(
    "source, message",
    [
        (labelled(X[:6], Y), "covers x from 0 to 1.5, and the domain has x from 0 to 3"),
        (labelled().expand_dims(time=2), r"dimensions \('time', 'y', 'x'\).*Choose one entry"),
        (labelled().assign_coords(x=("x", X, {"units": "km"})), "x is in km, and the problem's x in m"),
        (labelled().assign_coords(x=X.round()), "repeats or misses a position"),
        (xr.DataArray(WANTED, dims=("time", "x")), "Choose one entry"),
        (labelled() * 1j, "complex128"),
        (xr.DataArray(WANTED[:5], dims=("y", "x")), "With coordinates it would be interpolated"),
    ],
)
def test_a_doubtful_field_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


def test_other_coordinates_on_as_many_cells_are_taken_in_order_with_a_warning():
    model = model_of(labelled().assign_coords(y=Y + 50)[::-1])
    np.testing.assert_array_equal(model.extras[:, 0], WANTED.ravel())
    assert "covers y from 49 to 52" in model.data_warnings[0] and "cell by cell" in model.data_warnings[0]


def test_an_initial_state_may_be_labelled_too():
    np.testing.assert_array_equal(model_of(1.0, initial=lambda _, x: labelled().T).initial[0], WANTED)
