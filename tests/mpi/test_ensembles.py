import numpy as np
import pytest
from ensemble_problems import Channel, drawn
from helpers import assert_same_ensemble, stop_after
from mpi4py import MPI

from parallel_adeim import InputError, simulate_ensemble
from parallel_adeim.ensemble import plan, queue
from parallel_adeim.grid import slabs

pytestmark = pytest.mark.mpi
MIXING = {"inlet_temperature": (700, 1200), "cold_speed": (70, 130), "outlet_pressure": (0.9e6, 1.1e6)}
SHORT = {
    "run.grid": "15x11",
    "run.steps": 16,
    "output.save_every": 8,
    "output.probes": [[0.001, 0.001], [0.099, 0.039]],
}
APART = {"centre": (0.2, 0.4), "speed": (0.2, 0.4), "sink": (0, 0.1)}


@pytest.fixture(autouse=True)
def dear_runs(monkeypatch):
    monkeypatch.setattr(plan, "_CALLS_A_STOP", 2000)


@pytest.mark.parametrize(
    "count, small", [(41, 0), (5, 0), (5, 1000)], ids=["following", "alone together", "alone apart"]
)
def test_an_ensemble_is_the_same_on_any_ranks(comm, folder, tmp_path, monkeypatch, count, small):
    members = drawn(count, **MIXING)
    serial = simulate_ensemble(None, members, SHORT, comm=MPI.COMM_SELF, output=tmp_path / "serial")
    monkeypatch.setattr(slabs, "SLAB_VALUES", 200)
    monkeypatch.setattr(queue, "_SMALL", small)
    split = simulate_ensemble(None, members, SHORT, comm=comm, output=folder / "split")
    assert split.roles == serial.roles and ("follower" in split.roles) == (count > 5)
    assert_same_ensemble(split, serial, 1e-5)
    np.testing.assert_allclose(split.errors, serial.errors, rtol=1e-2)


@pytest.mark.parametrize("count", [40, 6], ids=["following", "alone"])
def test_restart_from_four_ranks_to_three_to_one_with_a_member_that_fails(tmp_path, count):
    world, settings, members = MPI.COMM_WORLD, {"run.steps": 100, "output.save_every": 50}, drawn(count, **APART)
    members["sink"][3], folder = 15, world.bcast(tmp_path) / "split"
    for ranks, calls in ((4, 1), (3, 3), (1, 10**9)):
        part = world.Split(world.rank < ranks)
        if world.rank < ranks:
            with stop_after(calls):
                place = {"output" if ranks == 4 else "restart": folder}
                ensemble = simulate_ensemble(Channel, members, settings, comm=part, **place)
            assert ensemble.summary["status"] == ("finished" if ranks == 1 else "stopped")
        world.Barrier()
        part.Free()
    if world.rank == 0:
        unbroken = simulate_ensemble(Channel, members, settings, comm=MPI.COMM_SELF, output=tmp_path / "whole")
        assert list(ensemble.failures) == [3]
        assert_same_ensemble(ensemble, unbroken, 1e-2)


def test_a_bad_member_on_one_rank_is_refused_on_all(comm, folder):
    with pytest.raises(InputError, match="member 11"):
        simulate_ensemble(None, {"viscosity": [1e-3] * 11 + [-1]}, SHORT, comm=comm, output=folder / "out")
