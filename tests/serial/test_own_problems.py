import re

import numpy as np
import pytest
import scipy.linalg
from helpers import EXAMPLES, distance
from manual_pages import blocks
from mpi4py import MPI

from parallel_adeim import InputError, Problem, RunError, simulate
from parallel_adeim.examples.burgers import front
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.spectrum import stable_step
from parallel_adeim.problems.loader import load_problem


def exact(name, result):
    x, t = np.meshgrid(*list(result.coordinates.values())[::-1], indexing="ij")[::-1], result.time[-1]
    return front(x[0], t, 0.004) if name == "burgers" else load_problem(EXAMPLES[name]).exact(x, t)


@pytest.mark.parametrize(
    "name, grids, order",
    [("burgers", (250, 500), 2), ("front", (250, 500), 2), ("transport", ("16x12x10", "32x24x20"), 2.5)],
)
def test_examples_converge_to_their_exact_solutions(tmp_path, name, grids, order):
    errors = []
    for grid in grids:
        result = simulate(
            EXAMPLES[name],
            {"run.grid": grid, "run.tolerance": 1e-6, "run.end_time": 0.4},
            output=tmp_path / str(grid),
        )
        errors.append(distance(result.field(result.fields[0], -1), exact(name, result)))
    assert np.log2(errors[0] / errors[1]) > order - 0.15 and errors[1] < 0.01


@pytest.mark.parametrize("name, grid", [("burgers", 500), ("front", 1000), ("transport", "16x12x10")])
def test_adeim_runs_the_examples_with_its_defaults(tmp_path, name, grid):
    settings = {"run.method": "adeim", "run.grid": grid, "run.steps": 250, "output.track_error": True}
    summary = simulate(EXAMPLES[name], settings, output=tmp_path).summary
    assert summary["error"]["e"] < 1e-4 and summary["fallback_steps"] < 50


def test_adeim_is_accurate_on_a_stiff_problem(tmp_path):
    result = simulate(EXAMPLES["front"], {"run.method": "adeim", "run.grid": 700}, output=tmp_path)
    assert result.summary["estimated_error"] < 1e-3  # a refresh at every third step leaves 3e-3


class Corners(Problem):
    """Reads the far corners of a stencil two cells wide, with a different boundary on each side."""

    variables, domain, grid, dt, end_time = ("a", "b"), ((0, 1), (1, 3), (0, 2)), (133, 19, 11), 1e-3, 1.0
    periodic, stencil_width = (False, True, False), 2

    def initial(self, x):
        return np.sin(7 * x[0] + 3 * x[1] + 5 * x[2]), x[0] * x[1] - x[2]

    def boundary(self, q, axis, side, x, t):
        return (2 + side + axis) * q[0] + x[axis], -q[1] + t

    def rhs(self, q, x, h, t):
        return q[0, -2, 2, -2] + 2 * q[1, 2, -2, 1] + x[1], q[0, 1, 0, 2] * h[2] + t


def test_boundaries_and_corners_match_numpy_padding():
    model, t = GridModel(Corners(), Corners.grid, MPI.COMM_SELF), 0.25
    state, h = model.initial_state(), model.geometry.spacing
    q = (state.reshape(11, 19, 133, 2) * model.scales).T  # variable, x, y, z
    for axis in range(3):
        q = np.pad(q, [(2, 2) if a == axis + 1 else (0, 0) for a in range(4)], "wrap" if axis == 1 else "symmetric")
        along = np.moveaxis(q, axis + 1, -1)
        x = model.geometry.first[axis] + h[axis] * (np.arange(along.shape[-1]) - 2)
        for side, ghosts in enumerate((slice(0, 2), slice(-2, None)) if axis != 1 else ()):
            along[0, ..., ghosts] = (2 + side + axis) * along[0, ..., ghosts] + x[ghosts]
            along[1, ..., ghosts] = t - along[1, ..., ghosts]

    def at(v, *offset):
        return np.roll(q[v], np.negative(offset), (0, 1, 2))[2:-2, 2:-2, 2:-2]

    y = model.geometry.coordinates(1)[:, None]
    expected = (
        np.array([at(0, -2, 2, -2) + 2 * at(1, 2, -2, 1) + y, at(0, 1, 0, 2) * h[2] + t]).T / model.scales
    ).ravel()
    np.testing.assert_allclose(model.rhs(state, t), expected, atol=1e-12)
    np.testing.assert_allclose(model.restricted_rhs(state, t, np.arange(state.size)), expected, atol=1e-12)


def test_estimated_stable_step_is_near_the_diffusion_limit():
    model = GridModel(load_problem(EXAMPLES["front"]), (2000,), MPI.COMM_SELF)
    assert 0.8 < stable_step(model) / (2000.0**-2 / (2 * 0.005)) < 1


class Decay(Problem):
    variables, domain, grid, dt, end_time = ("u",), ((0, 1),), (30,), 0.01, 1.0

    def initial(self, x):
        return 1 + x[0]

    def rhs(self, q, x, h, t):
        return -q[0, 0]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"rhs": lambda self, q, x, h, t: q[0, 2]}, r"q\[0, 2\], which needs a stencil_width of 2"),
        ({"rhs": lambda self, q, x, h, t: q[0, -2] if q[0, 0] < 0 else 0.0}, "stencil_width of 2"),
        ({"flux": lambda self, q, axis, x, h, t: q[0, -1]}, r"flux reads q\[0, -1\]"),
        ({"rhs": lambda self, q, x, h, t: q[1, 0]}, "numbered 0 to 0"),
        ({"rhs": lambda self, q, x, h, t: q[0, 0, 0]}, "1 offset"),
        ({"rhs": lambda self, q, x, h, t: (1.0, 2.0)}, "returns 2 value"),
        ({"rhs": lambda self, q, x, h, t: self.typo}, r"AttributeError.*typo.*line \d+"),
        ({"rhs": lambda self, q, x, h, t: float(len(re.findall("a", "b")))}, "does not compile"),
        ({"boundary": lambda self, q, axis, side, x, t: None}, "boundary returns 0"),
        ({"initial": lambda self, x: np.zeros(31)}, r"shape \(31,\)"),
        ({"initial": lambda self, x: x[0] * np.nan}, "initial state is invalid: u is not finite"),
        ({"variables": "u"}, "tuple of plain words"),
        ({"variables": ("a/b",)}, "tuple of plain words"),
        ({"domain": (0, 1)}, "one .lower, upper."),
        ({"stencil_width": 4}, "1, 2 or 3"),
        ({"scales": (1.0,)}, "`scales` must be a method"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        simulate(type("Mine", (Decay,), changes), output=tmp_path / "none")
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    "settings", [{"run.method": "full"}, {"run.method": "explicit"}, {}, {"run.tolerance": 1e-2}], ids=str
)
def test_a_solution_that_leaves_its_physical_range_fails_the_run(tmp_path, settings):
    draining = type("Draining", (Decay,), {"rhs": lambda self, q, x, h, t: -1.5, "positive": ("u",)})
    with pytest.raises(RunError, match=r"step 6\d .*u is not positive"):
        simulate(draining, settings | {"run.dt": 0.01}, output=tmp_path)
    assert '"status": "failed"' in (tmp_path / "summary.json").read_text()


@pytest.mark.parametrize("page", ["results.md", "methods/fast-form.md"])
def test_a_page_passes_its_own_assertions(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    assert code.count("assert") >= 2
    exec(code, {})


@pytest.mark.thorough
def test_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("own-equations.md", "python")), names := {})
    for name, t in (("rod", 0.1), ("finer", 0.2)):
        exact = np.cos(np.pi * names[name].coordinates["x"]) * np.exp(-(np.pi**2) * t)
        assert np.abs(names[name].field("u", -1) - exact).max() < 2e-3
    assert names["heat"][-1] == pytest.approx(names["watched"].field("u", -1) @ np.diff(names["rod"].edges["x"]))
    assert names["watched"].field("u", -1, 0) == pytest.approx(1, abs=1e-3)
    assert names["watched"].to_xarray()["u"].sel(time=0.05, x=0.5, method="nearest") == names["watched"].field(
        "u", 10, 28
    )
    rates = np.linspace(1, 2, 20)
    exact = scipy.linalg.expm(np.roll(np.diag(rates), 1, axis=0) - np.diag(rates))[:, 0] * (1 + 1 / 16)
    np.testing.assert_allclose([names["chain"].field(f"y{n}", -1, 0) for n in range(20)], exact, atol=1e-4)
    np.testing.assert_allclose(names["wave"].field("u", -1), np.sin(names["wave"].coordinates["x"] - 1), atol=3e-6)
