"""Each part of error control alone, and the interface that all schemes share."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from test_tolerance import Forced

from parallel_adeim.core.errors import StepError
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.control.local_error import ErrorBudget
from parallel_adeim.integrate.control.selection import SchemeSelector, StabilityControl
from parallel_adeim.integrate.control.step_size import CheckSchedule, Refinement, StepSizeControl
from parallel_adeim.integrate.costs import Work
from parallel_adeim.integrate.integrator import SCHEMES
from parallel_adeim.integrate.schemes.base import Step, Workspace
from parallel_adeim.integrate.schemes.layouts import PrecisionControl

BUDGET = ErrorBudget(1e-3, 1.0, may_round=True)


def made_up(key="made up", order=2, stable_step=math.inf, cost=1.0):
    traits = {
        "error_power": order,
        "most_growth": 3.0,
        "euler_steps": 1,
        "kind": key,
        "needs_trial": True,
        "has_matrix": False,
    }
    return SimpleNamespace(key=key, order=order, stable_step=stable_step, cost=lambda h: cost, **traits)


def schemes_for(rate):
    workspace = Workspace(GridModel(Forced(rate), (3,), MPI.COMM_SELF), BUDGET)
    workspace.model.axes = 2  # or it would get no Chebyshev steps
    schemes = [kind(workspace) for kind in SCHEMES]
    measure = workspace.local_error.measure
    measure.start(np.ones(3), 0.0)
    stability = StabilityControl(workspace.model, schemes, workspace.work, measure)
    stability.start(np.ones(3), 0.0)
    return schemes, stability


@pytest.mark.parametrize("number", range(len(SCHEMES)), ids=[kind.key for kind in SCHEMES])
def test_every_scheme_is_stable_up_to_its_limit_and_knows_its_error(number):
    scheme, (out, redone) = schemes_for(-3.0)[0][number], np.zeros((2, 3))
    longest = min(scheme.stable_step, 1e4)
    assert math.isfinite(scheme.attempt(np.ones(3), Step(0.0, longest, 1e-12), out)) and abs(out[0]) <= 1
    assert scheme.cost(longest) >= scheme.cost(0.01) > 0
    step = Step(0.0, 0.05, 1e-12)
    scheme.attempt(np.ones(3), step, out)
    scheme.redo(np.ones(3), step, out, redone)
    error = abs(out[0] - math.exp(-0.15))
    assert error < 0.15 ** (scheme.order + 1) / 5 and error / 2 < abs(redone[0] - out[0]) < 300 * error
    if scheme.key not in ("second_order", "chebyshev"):  # their stages follow the step
        assert out[0] == pytest.approx(scheme.growth(np.array(-0.15)), rel=1e-9)
    scheme.workspace.close()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_step_settles_just_below_its_allowance(order):
    control, h = StepSizeControl(BUDGET, 1e-3), 1e-6
    for _ in range(40):
        control.assess(made_up(order=order), 0.5, h, 7 * h ** (order + 1))
        h = control.accurate
    assert 0.5 < 7 * h**order / BUDGET.rate(0.5) < 1


def test_a_step_that_errs_too_much_or_fails_is_redone_shorter_and_adds_no_error():
    control, allowed = StepSizeControl(BUDGET, 1e-3), 0.01 * BUDGET.rate(0.5)
    assert control.assess(made_up(), 0.5, 0.01, allowed)
    for error in (3 * allowed, math.inf, math.nan):
        assert not control.assess(made_up(), 0.5, 0.01, error) and 0.001 < control.accurate < 0.006
    control.note_step(0.01)
    assert control.error == pytest.approx(allowed)


def test_a_refinement_shortens_steps_down_to_its_limit():
    control, error = StepSizeControl(BUDGET, 1e-3), 0.005 * BUDGET.rate(0.5)
    assert control.propose(made_up(), 0.5, 0.01, error)[0] > 0.01
    control.refinement = Refinement(1e-12, 0.004, 2)
    assert control.propose(made_up(), 0.5, 0.01, error) == (0.004, False)
    assert control.propose(made_up(), 0.5, 0.004, error / 20) == (0.004, True)


def test_a_stall_ends_the_run_unless_it_passes():
    control = StepSizeControl(BUDGET, 1e-3)
    for accurate in [1e-9] * 15_000 + [1e-3] + [1e-9] * 15_000:
        control.accurate = accurate
        control.refuse_stall(1.0)
    with pytest.raises(StepError, match="stays there"):
        for _ in range(15_000):
            control.refuse_stall(1.0)


def test_checks_grow_rarer_until_the_solution_bends():
    checks, checked = CheckSchedule(), []
    for step in range(1, 200):
        second_derivative = 1.0 if step < 150 else 3.0
        if not checks.skips(second_derivative):
            checks.note_good_check(second_derivative, 48)
            checked.append(step)
    assert checked == [1, 5, 21, 69, 117, 150, 198]


def test_limits_lie_a_little_below_the_exact_ones():
    fourth, second, *_ = schemes_for(-100.0)[0]
    assert 0.8 < fourth.stable_step / 0.1392 < 1 and 0.8 < second.stable_step / (39 * 0.02) < 1


def test_the_spectrum_is_estimated_again_as_work_is_done_and_sooner_after_a_failure():
    (fourth, *_), stability = schemes_for(-100.0)
    work = fourth.workspace.work
    work.spent = 50 * fourth.cost(1.0)
    assert not stability.update(np.ones(3), 0.0)
    stability.estimate_soon()
    work.spent *= 3
    assert stability.update(np.ones(3), 0.0) and not stability.update(np.ones(3), 0.0)


def selector_of(room=1.0):
    """The other scheme costs 100 times as much a step, so it breaks even at 0.1."""
    schemes, work = [made_up("default", stable_step=1e-3), made_up("dear", cost=100.0)], Work()
    selector = SchemeSelector(schemes, work, 1e-3)
    selector.room = room
    return selector, work


@pytest.mark.parametrize("accurate, room, time_left", [(5e-4, 1.0, 1.0), (math.inf, 0.05, 1.0), (math.inf, 1.0, 0.05)])
def test_no_trial_is_made_that_could_not_pay(accurate, room, time_left):
    assert selector_of(room)[0].choose(accurate, time_left, lambda *_: pytest.fail("a trial")) is None


def test_a_scheme_takes_over_where_it_pays_and_leaves_where_it_does_not():
    selector, tried = selector_of()[0], []
    assert selector.choose(math.inf, 1.0, lambda scheme, h: tried.append(h) or 0.3) == 0.3
    assert selector.scheme.key == "dear" and 0.12 <= tried[0] < 0.15
    assert selector.choose(0.105, 1.0, None) is None
    assert selector.choose(0.04, 1.0, None) == math.inf and selector.scheme.key == "default"


def test_trials_that_fail_cost_a_small_share_of_the_work():
    (selector, work), tried = selector_of(), []
    for work.spent in range(20_000):  # noqa: B020
        selector.choose(math.inf, 1.0, lambda scheme, h: tried.append(h) or 0.01)
    assert len(tried) > 3 and 100 * len(tried) < 0.1 * work.spent and selector.scheme.key == "default"


def test_single_precision_needs_a_comparison_and_loses_its_trust_with_a_bad_step():
    precision = PrecisionControl(BUDGET, Work())
    assert precision.wants_comparison(0.5, 0.01) and not precision.allows(0.5, 0.01)
    assert not precision.wants_comparison(0.5, 1e-9)
    precision.note_comparison(1e-7, 1.0)
    assert precision.allows(0.5, 0.01) and not precision.allows(0.5, 1e-5) and not precision.wants_comparison(0.5, 0.01)
    precision.is_single = True
    precision.distrust()
    assert precision.wants_comparison(0.5, 0.01) and not precision.allows(0.5, 0.01)
    assert not PrecisionControl(ErrorBudget(1e-3, 1.0), Work()).wants_comparison(0.5, 0.01)
