"""Solid cells on several ranks, of which some may hold nothing else."""

import numpy as np
import pytest
from helpers import signal_error, thorough, trajectory
from mpi4py import MPI
from solid_problems import FramedRoom, Pillar, Room, inside_frame

from parallel_adeim import simulate


def test_a_box_in_a_frame_of_solid_cells_repeats_the_plain_box(comm, folder):
    settings = {"run.method": "explicit", "run.dt": 2e-3, "output.estimate_error": False}
    plain, framed = (
        simulate(kind(stretch=0.5), settings, comm=comm, output=folder / kind.__name__) for kind in (Room, FramedRoom)
    )
    np.testing.assert_allclose(inside_frame(framed.field("product")), plain.field("product"), rtol=1e-13)
    np.testing.assert_allclose(framed.integral("slope"), plain.integral("slope"), rtol=1e-11)


@pytest.mark.parametrize(
    "settings", [thorough({"run.method": "adeim"}), thorough({"run.force_tiles": True, "run.grid": "150x140"})]
)
def test_a_run_around_a_pillar_agrees_with_one_rank(comm, folder, settings):
    problem = Pillar(cold=292.0, diffusivity=2e-3, radius=0.45)
    result = simulate(problem, settings, comm=comm, output=folder / "ranks")
    if comm.rank == 0:
        alone = simulate(problem, settings, comm=MPI.COMM_SELF, output=folder / "alone")
        assert signal_error(*(np.nan_to_num(trajectory(run)) for run in (result, alone))) < 1e-3
    comm.Barrier()
