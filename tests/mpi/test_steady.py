"""Steady states and mass matrices on any ranks."""

import numpy as np
import pytest
from helpers import distance
from steady_problems import Kirchhoff
from systems import Pulse, stepped

from parallel_adeim import AdaptiveModel, InputError, simulate


def test_a_nonlinear_steady_state_is_exact(comm, folder):
    result = simulate(problem := Kirchhoff(start=3.0), {"run.steady": True}, comm=comm, output=folder / "steady")
    assert distance(result.field("u", -1), problem.exact(*result.coordinates.values())) < 1e-8


def test_a_pulse_with_a_mass_matrix_and_a_singular_one(comm):
    pulse = Pulse(comm, nodes=200)
    settings = {
        "adeim.refresh_every": 3,
        "adeim.samples": 60,
        "adeim.startup_steps": 12,
        "output.estimate_error": False,
    }
    with AdaptiveModel(pulse.system(mass=pulse.mass[pulse.mine]), 5e-4, settings, check=False) as model:
        state = np.concatenate(comm.allgather(stepped(model, 60).state()))
    assert distance(state, pulse.exact(0.03)) < 1e-3 and model.fallback_steps == 0
    with pytest.raises(InputError, match="mass is singular"):
        pulse.system(mass=pulse.linear + pulse.linear.T)
