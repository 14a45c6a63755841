import numpy as np
import pytest
from building import advanced, final_state, started
from helpers import ADEIM, distance

DETONATION = {"problem.name": "detonation"}


def test_reference_values():
    eta, burnt = final_state(DETONATION | {"run.method": "full"}, 1000).reshape(-1, 2).T
    assert eta.argmax() == 425
    np.testing.assert_allclose([eta.max(), eta.mean(), burnt.mean()], [2.41779, 0.320489, 0.225603], rtol=5e-6)


def test_flux_form_conserves_intensity_and_the_advective_form_does_not():
    totals = {}
    for form in ("flux", "advective"):
        model = started(DETONATION | {"problem.advection": form, "problem.loss": 0, "run.grid": 64}).model
        burnt_out = np.column_stack([np.sin(np.arange(64.0)) + 0.3, np.ones(64)]).ravel()
        totals[form] = abs(model.rhs(burnt_out, 0)[::2].sum())
    assert totals["flux"] < 1e-11 and totals["advective"] > 1


@pytest.mark.parametrize("settings, low, high", [(ADEIM, 0, 3e-3), ({"run.preset": "paper"}, 0.05, 1)])
def test_adeim_follows_the_front_that_the_printed_algorithm_loses(settings, low, high):
    stepper = advanced(started(DETONATION | settings), 1500)
    assert stepper.fallback_steps == 0
    assert low < distance(stepper.state(), final_state(DETONATION | {"run.method": "full"}, 1500)) < high
