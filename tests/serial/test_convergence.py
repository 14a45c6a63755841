"""Grid studies, and comparisons of two grids, against exact solutions."""

import json

import numpy as np
import pytest
from helpers import thorough
from mpi4py import MPI
from solid_problems import Pillar

from parallel_adeim import InputError, Problem, open_result, simulate
from parallel_adeim.cli import parser_of
from parallel_adeim.commands import converge
from parallel_adeim.io.comparison import compare


class Wave(Problem):
    """A wave crosses a ring, by differences of one of three orders. It may be given as cell means."""

    order: int = 2
    waves: int = 1
    as_means: bool = False
    variables, integral_names, probes = ("u",), ("moment",), ((0.3,),)
    domain, periodic, grid, stencil_width, end_time = ((0.0, 1.0),), True, (130,), 2, 0.3

    def exact(self, x, t):
        damping = np.sinc(self.waves * (x[1] - x[0])) if self.as_means else 1.0
        return damping * np.sin(2 * np.pi * self.waves * (x - t))

    def initial(self, x):
        return self.exact(x[0], 0.0)

    def rhs(self, q, x, h, t):
        central = (q[0, -1] - q[0, 1]) / 2
        if self.order == 1:
            return (q[0, -1] - q[0, 0]) / h[0]
        return (central if self.order == 2 else (4 * central - (q[0, -2] - q[0, 2]) / 4) / 3) / h[0]

    def integrands(self, q, x, h, t):
        return q[0, 0] * np.sin(2 * np.pi * x[0])


def study(folder, *options, problem=f"{__file__}:Wave"):
    arguments = parser_of("converge").parse_args(["--problem", problem, "--output", str(folder), *options])
    assert converge.main(arguments, MPI.COMM_SELF) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(("order", "as_means"), [(1, False), (2, False), (4, False), (4, True)])
def test_the_order_and_the_errors_are_the_true_ones(tmp_path, order, as_means):
    summary = study(tmp_path, "--set", f"problem.order={order}", "--set", f"problem.as_means={as_means}")
    assert summary["order"]["u"] == pytest.approx(order, abs=0.15)
    assert not summary["warnings"]
    finest = open_result(tmp_path / summary["folders"][-1])
    x = finest.coordinates["x"]
    exact = np.array([Wave(as_means=as_means).exact(x, t) for t in finest.time])
    errors = finest.field("u") - exact
    true = np.linalg.norm(errors, axis=1).max() / np.linalg.norm(exact - exact[0], axis=1).max()
    assert summary["grid_error"]["u"] == pytest.approx(true, rel=0.3)
    if not as_means:
        at_probe = np.abs(errors[:, x.searchsorted(finest.probe_positions[0, 0])]).max()
        assert summary["probes"]["u"][0]["grid_error"] == pytest.approx(at_probe, rel=0.3)
        moment = np.abs(errors @ np.sin(2 * np.pi * x)).max() / x.size
        assert summary["integrals"]["moment"]["grid_error"] == pytest.approx(moment, rel=0.3)
    assert (tmp_path / "convergence.png").stat().st_size > 10_000


def test_grids_that_do_not_resolve_the_wave_show_no_order(tmp_path, capsys):
    summary = study(tmp_path, "--set", "problem.waves=12")
    assert summary["order"]["u"] is None
    assert summary["grid_error"]["u"] is None
    assert "too coarse" in summary["warnings"][0]
    assert study(tmp_path, "--set", "problem.waves=12") == summary
    assert "already finished" in capsys.readouterr().out
    with pytest.raises(InputError, match="another problem.waves"):
        study(tmp_path)


def test_a_study_that_cannot_be_made_is_refused_before_any_run(tmp_path):
    for options, word in ((("--grid", "16"), "at least 20 cells"), (("--method", "adeim"), "leave out --method")):
        with pytest.raises(InputError, match=word):
            study(tmp_path / "study", *options)
    assert not (tmp_path / "study").exists()
    run = simulate(Wave(), {"run.steps": 2})
    with pytest.raises(InputError, match="summary.json"):
        study(run.folder)
    assert run.summary["steps"] == 2


@pytest.mark.parametrize("options", [thorough(("--steady", "--grid", "64x64")), thorough(("--grid", "80x80"))])
def test_a_study_takes_solid_cells_and_steady_states(tmp_path, options):
    summary = study(tmp_path, "--set", "problem.cold=292", *options, problem="solid_problems:Pillar")
    if "--steady" in options:  # it is the wall's temperature on any grid
        assert summary["grid_error"]["u"] < 1e-3
    else:
        assert 0.5 < summary["order"]["u"] < 2.5


def test_compare_averages_the_finer_grid_whichever_that_is():
    coarse, fine = (simulate(Pillar(radius=0.0), {"run.grid": grid}) for grid in ((12, 10), (36, 20)))
    means = fine.field("u").reshape(-1, 10, 2, 12, 3).mean(axis=(2, 4))
    difference = np.linalg.norm(coarse.field("u") - means, axis=(1, 2)).max()
    for result, reference, values in ((coarse, fine, means), (fine, coarse, coarse.field("u"))):
        signal = np.linalg.norm(values - values[0], axis=(1, 2)).max()
        assert compare(result, reference)["error"] == pytest.approx(difference / signal)
