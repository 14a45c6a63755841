"""What users bring to a problem, and what they are told when it is wrong."""

import math
import re

import h5py
import numpy as np
import pytest
import scipy.special
from helpers import thorough
from mpi4py import MPI
from real_problems import INFLOW, Everything

from parallel_adeim import InputError, Problem, Series, simulate, simulate_ensemble
from parallel_adeim.grid.model import GridModel
from parallel_adeim.simulation.case_file import commented_case, read_case

SHORT = {"run.method": "explicit", "run.dt": 1e-3, "run.steps": 2, "output.estimate_error": False}
BED = np.arange(252.0).reshape(14, 18) / 252


def heights(place):
    return GridModel(Everything(bed=str(place)), Everything.grid, MPI.COMM_SELF).extras[:, 1].reshape(BED.shape)


def test_data_come_from_npy_and_hdf5(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(BED.astype(">f8")))
    with h5py.File(tmp_path / "one.h5", "w") as one, h5py.File(tmp_path / "two.h5", "w") as two:
        one["deep/any"], two["height"], two["site/other"] = BED, BED, -BED
    for name, sign in (("a.npy", 1), ("one.h5", 1), ("two.h5", 1), ("two.h5:/site/other", -1)):
        np.testing.assert_array_equal(heights(tmp_path / name), sign * BED)
    with pytest.raises(InputError, match=r"two\.h5 has no dataset /site/otter\. Did you mean site/other"):
        heights(tmp_path / "two.h5:/site/otter")


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: np.save(path, BED.T), r"has the shape \(18, 14\), and this grid needs .* Transpose it"),
        (lambda path: np.save(path, BED + 1j), "holds complex128, and not real numbers"),
        (lambda path: np.save(path, np.array([{}])), "Cannot read"),
        (lambda path: np.savetxt(path, BED), "is neither a .npy nor an HDF5 or netCDF file"),
        (lambda path: (np.save(path, BED), path.write_bytes(path.read_bytes()[:500])), "Cannot read"),
        (lambda path: None, "No such file"),
    ],
)
def test_a_wrong_data_file_is_named_before_any_output(tmp_path, write, message):
    write(path := tmp_path / "bed.npy")
    with pytest.raises(InputError, match=message) as caught:
        simulate(Everything(bed=str(path)), SHORT, output=tmp_path / "out")
    assert str(path) in str(caught.value) and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "edges, message",
    [
        (lambda n: np.linspace(1, 2, n), "must give 19 edges"),
        (lambda n: np.linspace(0, 1, n + 1), r"runs from 0 to 1, and the domain is \(1.0, 2.0\)"),
        (lambda n: np.linspace(1, 2, n + 1).round(1), "must ascend"),
        (lambda n: 1 / 0, "fails with ZeroDivisionError"),
    ],
)
def test_wrong_edges(tmp_path, edges, message):
    with pytest.raises(InputError, match=message):
        simulate(type("Odd", (Everything,), {"edges": lambda _, axis, n: edges(n)}), SHORT, output=tmp_path)


class Plain(Problem):
    count: int = 2
    mode: str = "fast"
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (8,), 0.01, 1.0
    offsets, table = (-1, 1), np.linspace(0, 1, 1000) ** 2

    def initial(self, x):
        return 1 + x[0]

    def rhs(self, q, x, h, t):
        return -q[0, 0]


class Inheriting(Plain):
    #: Names that meant nothing to an earlier release.
    edges, data = 4, "text"

    @staticmethod
    def twice(u):
        return 2 * u

    def scaled(self, u, by=1.0):
        return by * self.twice(u)

    def rhs(self, q, x, h, t):
        around = 0.0
        for offset in self.offsets:
            around += q[0, offset]
        return Plain.rhs(self, q, x, h, t) + self.scaled(around, by=self.edges) + self.table[int(999 * x[0])]


def test_static_and_inherited_methods_keywords_whole_offsets_and_large_tables():
    model = GridModel(Inheriting(), (8,), MPI.COMM_SELF, [1.0])
    u = np.pad(state := model.initial_state(), 1, "edge")
    exact = -state + 8 * (u[2:] + u[:-2]) + Plain.table[(999 * (state - 1)).astype(int)]
    np.testing.assert_allclose(model.rhs(state, 0.0), exact)


@pytest.mark.parametrize(
    "rhs, remedy",
    [
        (lambda self, q, x, h, t: np.ones(self.count).sum(), r"write int\(self.NAME\)"),
        (lambda self, q, x, h, t: q[0, 0] * (self.mode == "fast"), "self.mode is text"),
        (lambda self, q, x, h, t: scipy.special.j0(q[0, 0]), "`j0` is not available"),
        (lambda self, q, x, h, t: math.fsum((q[0, 0], 1.0)), "`fsum` is not available"),
        thorough(lambda self, q, x, h, t: q[0, self.count - 2], r"write int\(self.NAME\)"),
        thorough(lambda self, q, x, h, t: sum(q[0, n] for n in (-1, 1)), "Write the generator as a `for` loop"),
    ],
)
def test_what_does_not_compile_gets_its_line_and_a_remedy(tmp_path, rhs, remedy):
    with pytest.raises(InputError, match=remedy) as caught:
        simulate(type("Odd", (Plain,), {"rhs": rhs}), SHORT, output=tmp_path)
    assert f"test_inputs.py, line {rhs.__code__.co_firstlineno}, `" in str(caught.value)
    assert not re.search("float64|pipeline|nopython", str(caught.value))


@pytest.mark.thorough
def test_tuples_and_arrays_come_from_a_case_file_and_outlast_a_restart(tmp_path):
    case = commented_case("real_problems:Everything", Everything())
    case = case.replace("# rates = [1.0, 0.5]", "rates = [2, 3]").replace("# mixing = [[-1.0,", "mixing = [[-4,")
    (tmp_path / "case.toml").write_text(case)
    simulate(None, read_case(tmp_path / "case.toml") | SHORT, output=tmp_path / "case")
    split = simulate(None, {"run.steps": 4}, restart=tmp_path / "case")
    problem = Everything(rates=(2, 3), mixing=np.array([[-4.0, 0.5], [1.0, -0.5]]))
    whole = simulate(problem, SHORT | {"run.steps": 4}, output=tmp_path / "whole")
    np.testing.assert_array_equal(split.field("a", -1), whole.field("a", -1))


class Bent(Everything):
    bend: float = 1.0
    gain: float = 1.0

    def __post_init__(self):
        self.inflow = Series(INFLOW[0], np.multiply(INFLOW[1], self.gain))

    def edges(self, axis, cells):
        return axis * 2 * np.linspace(0, 1, cells + 1) ** self.bend if axis else Everything.edges(self, axis, cells)


@pytest.mark.parametrize(
    "name, message", [("gain", "changes `inflow`. All members share"), ("bend", "changes `edges`")]
)
def test_members_must_share_their_series_and_edges(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        simulate_ensemble(Bent, {name: [1.0, 1.2]}, output=tmp_path)


def test_a_start_must_have_the_variables_and_cover_the_domain(tmp_path):
    given = SHORT | {"run.initial": str(simulate(Plain, SHORT, output=tmp_path / "old").folder)}
    for changes, message in (
        ({"variables": ("v",)}, "has no field v"),
        ({"domain": ((0, 2),)}, "covers x from 0 to 1"),
    ):
        with pytest.raises(InputError, match=message):
            simulate(type("Other", (Plain,), changes), given, output=tmp_path / "new")
