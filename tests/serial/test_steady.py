"""Steady states against exact ones, and problems that have none."""

import numpy as np
import pytest
from helpers import assert_same_result, stop_after
from settling_problems import by_radau, seeded
from steady_problems import Bratu, ClosedVessel, Invasion

from parallel_adeim import InputError, RunError, simulate, simulate_ensemble

STEADY = {"run.steady": True}


@pytest.mark.parametrize("start", [0.0, 1.3, -30.0])
def test_the_stable_one_of_two_states_is_found_from_a_poor_start(tmp_path, start):
    result = simulate(problem := Bratu(start=start), STEADY, output=tmp_path)
    assert result.field("u", -1) == pytest.approx(problem.exact(result.coordinates["x"]), abs=1e-4)
    summary = result.summary
    assert list(result.time) == [0, problem.end_time] and not summary["warnings"]
    assert summary["steady"]["residual"] < 1e-8 * summary["steady"]["initial_residual"]
    assert summary["estimated_error"] < 1e-8 and summary["steady"]["iterations"] < 40


def test_an_unstable_state_is_left_however_near_the_start_is(tmp_path):
    assert simulate(Invasion, STEADY, output=tmp_path).field("u", -1) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(10, 50))]
)
def test_the_end_is_that_of_a_long_run_of_radau(tmp_path, seed):
    with np.errstate(all="ignore"):
        right = by_radau(problem := seeded(seed))
    if right is None:
        with pytest.raises(RunError, match="no steady state is reached"):
            simulate(problem, STEADY, output=tmp_path)
        return
    result = simulate(problem, STEADY, output=tmp_path)
    found = np.column_stack([result.field(name, -1) for name in "uv"])
    assert (np.linalg.norm(found - right[0], axis=0) <= 1e-3 * right[1] + 1e-12).all()


def test_a_steady_start_stays(tmp_path):
    result = simulate(Invasion(seed=0.0), STEADY, output=tmp_path)
    assert not result.field("u").any() and result.summary["steady"]["iterations"] == 1


@pytest.mark.thorough
def test_a_closed_vessel_keeps_its_atoms(tmp_path):
    result = simulate(problem := ClosedVessel(), STEADY, output=tmp_path)
    widths = np.diff(problem.edges(0, problem.grid[0]))
    atoms = (result.field("a", 0) + 2 * result.field("b", 0)).mean(axis=0) @ widths
    a = (np.sqrt(1 + 8 * atoms) - 1) / 4
    assert result.field("a", -1) == pytest.approx(a, rel=1e-7) and result.field("b", -1) == pytest.approx(
        a * a, rel=1e-7
    )


@pytest.mark.parametrize(
    "problem, grid, cause",
    [(Bratu(heating=3.6), 50, "blows up"), (ClosedVessel(feed=1e-3), "6x4", "keeps changing|without bound")],
    ids=["runaway", "fed for ever"],
)
def test_where_there_is_none_the_run_fails_and_says_so(tmp_path, problem, grid, cause):
    with pytest.raises(RunError, match=f"no steady state is reached from this start: the state .*({cause})"):
        simulate(problem, STEADY | {"run.grid": grid}, output=tmp_path)


def test_a_stopped_run_goes_on_to_the_same_bits(tmp_path):
    settings = STEADY | {"run.grid": "90x60"}
    with stop_after(4):
        stopped = simulate(ClosedVessel, settings, output=tmp_path / "parts")
    assert stopped.summary["status"] == "stopped" and list(stopped.step) == [0]
    with pytest.raises(InputError, match="no end that a restart could move"):
        simulate(ClosedVessel, {"run.end_time": 5}, restart=tmp_path / "parts")
    whole = simulate(ClosedVessel, settings, output=tmp_path / "whole")
    continued = simulate(ClosedVessel, restart=tmp_path / "parts")
    assert_same_result(continued, whole)
    assert continued.summary["steady"] == whole.summary["steady"]


@pytest.mark.parametrize("key, value", [("run.method", "full"), ("run.steps", 5), ("output.track_error", True)])
def test_settings_of_time_steps_are_refused(tmp_path, key, value):
    with pytest.raises(InputError, match="--steady takes no time steps; leave out --"):
        simulate(Bratu, STEADY | {key: value}, output=tmp_path)


def test_an_ensemble_has_each_members_steady_state_and_names_the_one_without(tmp_path):
    heatings = [*np.linspace(1, 3.4, 15), 4.0]
    ensemble = simulate_ensemble(Bratu, {"heating": heatings}, STEADY | {"run.tolerance": 1e-3}, output=tmp_path)
    x = ensemble.coordinates["x"]
    for number, heating in enumerate(heatings[:-1]):
        assert ensemble.member(number).field("u", -1) == pytest.approx(Bratu(heating).exact(x), abs=1e-3)
    assert ensemble.summary["members_failed"] == 1 and "no steady state" in " ".join(ensemble.summary["warnings"])
