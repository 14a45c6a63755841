"""Random settings, with rollbacks forced at random steps and restarts at others. Seeded."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from building import advanced, final_state, started, stop_at
from helpers import assert_same_result, distance
from hypothesis import given, settings
from hypothesis import strategies as st

from parallel_adeim import simulate
from parallel_adeim.adeim.runner import CycleRunner
from parallel_adeim.core.errors import StepError

STEPS = 70
PROBLEMS = st.sampled_from([{"run.grid": "9x7"}, {"problem.name": "detonation", "run.grid": 40, "run.dt": 5e-3}])
FAULTS = st.sets(st.integers(1, STEPS), max_size=12)


@st.composite
def adeim_settings(draw):
    size, window = draw(st.integers(2, 6)), draw(st.integers(2, 8))
    choices = {
        "startup_steps": st.integers(max(size, window), 12),
        "window_rank": st.integers(size, size + window - 1),
        "samples": st.sampled_from([0.2, 0.6, 1.0]),
        "refresh_every": st.none() | st.integers(1, 5),
        "predictor": st.sampled_from(
            [None, "second-order", "euler", "reduced", "relaxed", "chebyshev", "fourth-order"]
        ),
        "sampling": st.sampled_from(["residual", "leverage"]),
        "fill": st.sampled_from(["fit", "extrapolate"]),
        "start": st.sampled_from(["recent", "all"]),
        "points": st.sampled_from(["qdeim", "odeim"]),
        "form": st.sampled_from(["fast", "fast", "plain"]),
        **dict.fromkeys(["oversample", "spread", "points_every_step"], st.booleans()),
    }
    drawn = {"basis_size": size, "window": window} | {name: draw(choice) for name, choice in choices.items()}
    return {f"adeim.{name}": value for name, value in drawn.items()}


def fail_at(patch, steps):
    """Make these reduced steps fail once they have done their work. Returns the list of those that do."""
    plain, failed = CycleRunner.__init__, []

    def failing(run, first, last, *others):
        found = run(first, last, *others)
        if faults := steps & set(range(first, last + 1)):
            failed.append(min(faults))
            raise StepError("forced")
        return found

    def make(runner, adeim):
        plain(runner, adeim)
        runner.steps = partial(failing, runner.steps)

    patch.setattr(CycleRunner, "__init__", make)
    return failed


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(PROBLEMS, adeim_settings(), FAULTS, st.booleans())
def test_recovery_works_at_any_step(problem, adeim, faults, first):
    with pytest.MonkeyPatch.context() as patch:
        failed = fail_at(patch, faults | {adeim["adeim.startup_steps"] + 1} if first else faults)
        stepper = advanced(started(problem | adeim), STEPS)
    assert stepper.rollbacks >= len(failed) >= first and (stepper.fallback_steps > 0) == (stepper.rollbacks > 0)
    assert distance(stepper.checked_state(), final_state(problem | {"run.method": "full"}, STEPS)) < 0.05
    if stepper.sample_rows() is not None:
        basis = np.array([stepper.adeim.space.lift(unit) for unit in np.eye(adeim["adeim.basis_size"])])
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), rtol=0, atol=1e-8)
    stepper.close()


OTHER_METHODS = st.sampled_from([{"run.method": "explicit"}, {"run.method": "full"}, {"run.tolerance": 1e-4}])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    PROBLEMS,
    adeim_settings(),
    st.just({}) | OTHER_METHODS,
    FAULTS,
    st.sets(st.integers(0, STEPS - 2), min_size=1, max_size=3),
)
def test_restarts_at_any_steps_change_nothing(problem, adeim, method, faults, stops):
    chosen = problem | adeim | method | {"run.steps": STEPS, "output.save_every": 23, "output.estimate_error": True}
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        fail_at(patch, faults)
        unbroken, split = simulate(None, chosen, output=Path(folder, "unbroken")), Path(folder, "split")
        for stop in sorted(stops):
            with patch.context() as stopping:
                stop_at(stopping, stop)
                simulate(None, chosen, **{"restart" if split.exists() else "output": split})
        assert_same_result(finished := simulate(restart=split), unbroken)
        for key in ("fallback_steps", "full_rhs_evaluations", "estimated_error"):
            assert finished.summary[key] == unbroken.summary[key]
