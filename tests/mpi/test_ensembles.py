import numpy as np
import pytest
from ensemble_problems import Channel, drawn
from helpers import assert_same_ensemble, distance, hurry, stop_after, thorough
from mpi4py import MPI
from study_problems import Hotplate, exact_table, hotplates

from parallel_adeim import InputError, simulate_ensemble
from parallel_adeim.ensemble import full_runs

pytestmark = pytest.mark.mpi
MIXING = {"inlet_temperature": (700, 1200), "cold_speed": (70, 130), "outlet_pressure": (0.9e6, 1.1e6)}
MIXING_SETTINGS = {
    "run.grid": "15x11",
    "run.steps": 16,
    "output.save_every": 8,
    "output.probes": [[0.001, 0.001], [0.099, 0.039]],
}
APART = {"centre": (0.2, 0.4), "speed": (0.2, 0.4), "sink": (0, 0.1)}
CHANNEL_SETTINGS = {"run.steps": 100, "output.save_every": 50, "output.probe_every": 25}


@pytest.mark.parametrize("count", [41, 5], ids=["following", "alone"])
@pytest.mark.parametrize(
    "problem, ranges, settings",
    [(Channel, APART, CHANNEL_SETTINGS), thorough(None, MIXING, MIXING_SETTINGS)],
    ids=["channel", "mixing"],
)
def test_an_ensemble_is_the_same_on_any_ranks(comm, folder, tmp_path, problem, ranges, settings, count):
    members = drawn(count, **ranges)
    serial = simulate_ensemble(problem, members, settings, comm=MPI.COMM_SELF, output=tmp_path / "serial")
    split = simulate_ensemble(problem, members, settings, comm=comm, output=folder / "split")
    assert (split.roles.count("follower") > 20) == (count > 5)
    assert_same_members(split, serial)


def assert_same_members(ours, theirs):
    """Within the errors that they state."""
    for number in set(range(len(ours))) - ours.failures.keys():
        a, b = (
            np.array([each.member(number).field(name) for name in each.variables]).T / each.scales
            for each in (ours, theirs)
        )
        assert distance(a, b) <= ours.errors[number] + theirs.errors[number]
    assert_same_ensemble(ours, theirs, 5e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("count", [1, 2], ids=["one team", "two teams"])
def test_large_members_run_on_teams_of_ranks_and_go_on_with_others(tmp_path, monkeypatch, count):
    """Each has rows enough for four ranks."""
    world, members = MPI.COMM_WORLD, drawn(count, **MIXING)
    settings, folder = (
        MIXING_SETTINGS | {"run.grid": "330x100", "output.probe_every": 4},
        world.bcast(tmp_path) / "split",
    )
    hurry(monkeypatch)
    sizes, runner = set(), full_runs.Runner
    monkeypatch.setattr(full_runs, "Runner", lambda *given: sizes.add(given[1].comm.size) or runner(*given))
    with stop_after(2):
        simulate_ensemble(None, members, settings, output=folder)
    assert sizes == {4 // count}
    part = world.Split(world.rank < 3)
    if world.rank < 3:
        split = simulate_ensemble(restart=folder, comm=part)
    part.Free()
    if world.rank == 0:
        assert_same_members(
            split, simulate_ensemble(None, members, settings, comm=MPI.COMM_SELF, output=tmp_path / "one")
        )


@pytest.mark.parametrize("count", [40, 6], ids=["following", "alone"])
def test_restart_from_four_ranks_to_three_to_one_with_a_member_that_fails(tmp_path, monkeypatch, count):
    world, members = MPI.COMM_WORLD, drawn(count, **APART)
    members["sink"][3], folder = 15, world.bcast(tmp_path) / "split"
    hurry(monkeypatch)
    for ranks, calls in ((4, 2), (3, count // 5), (1, 10**9)):
        part = world.Split(world.rank < ranks)
        if world.rank < ranks:
            with stop_after(calls):
                place = {"output" if ranks == 4 else "restart": folder}
                ensemble = simulate_ensemble(Channel, members, CHANNEL_SETTINGS, comm=part, **place)
            assert ensemble.summary["status"] == ("finished" if ranks == 1 else "stopped")
        world.Barrier()
        part.Free()
    if world.rank == 0:
        unbroken = simulate_ensemble(Channel, members, CHANNEL_SETTINGS, comm=MPI.COMM_SELF, output=tmp_path / "whole")
        assert list(ensemble.failures) == [3] and ("follower" in ensemble.roles) == (count == 40)
        assert distance(ensemble.mean("u"), unbroken.mean("u")) < 1e-2


def test_a_bad_member_on_one_rank_is_refused_on_all(comm, folder):
    with pytest.raises(InputError, match="member 11"):
        simulate_ensemble(None, {"viscosity": [1e-3] * 11 + [-1]}, MIXING_SETTINGS, comm=comm, output=folder / "out")


@pytest.mark.thorough
def test_members_with_their_own_data_are_added_to_an_ensemble(comm, folder):
    members, settings = hotplates(60), {"output.save_every": 40}
    simulate_ensemble(Hotplate, {n: values[:40] for n, values in members.items()}, settings, comm=comm, output=folder)
    ensemble = simulate_ensemble(Hotplate, members, comm=comm, restart=folder)
    assert ensemble.roles.count("follower") > 30
    np.testing.assert_allclose(ensemble.mean("work", -1), ensemble.field("work", -1).mean(axis=0), atol=1e-5)
    for name, values in exact_table(Hotplate, members, ensemble).items():
        assert np.abs(ensemble.outputs[name] - values).max() <= 2 * ensemble.output_errors[name] + 1e-12
