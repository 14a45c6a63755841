"""ADEIM's own choice of z and of the predictor, and what a run says of its cost and of its error's cause."""

import re

import numpy as np
import pytest
from building import advanced, final_state, started, stop_at
from helpers import ADEIM, EXAMPLES, assert_same_result, distance
from peer_problems import ShockTube
from systems import DT, Ring, stepped
from textbook_problems import Switch
from unseen_problems import Solitons

from parallel_adeim import AdaptiveModel, InputError, simulate
from parallel_adeim.adeim.cycle import LONGEST, CycleControl
from parallel_adeim.adeim.predictor_choice import MOST_EVALUATIONS, Choice, cheapest
from parallel_adeim.adeim.predictor_schemes import SCHEMES, STATE, VECTORS, A
from parallel_adeim.integrate.spectrum import stable_step
from parallel_adeim.simulation import single_run as simulation

FULL, QUIET = {"run.method": "full"}, {"output.estimate_error": False}
DETONATION = ADEIM | {"problem.name": "detonation", "run.grid": 256}
EXPLICIT, SWEEPS = ("fourth-order", "third-order", "second-order", "chebyshev"), ("relaxed", "relaxed-chebyshev")


def predicted(scheme, f, state, guess=None):
    """A scheme's stages in plain NumPy, for a step of length 1 from t = 0."""
    vectors = [0 * state] * VECTORS
    vectors[STATE], vectors[A] = state, 0 * state if guess is None else guess
    for s in scheme.stages:
        third = s.rate * f(vectors[s.source], s.time) if s.rate else s.of_other * vectors[s.other]
        vectors[s.out] = s.same * vectors[s.source] + s.of_base * vectors[s.base] + third
    return vectors[scheme.stages[-1].out]


@pytest.mark.parametrize(
    "name, count, order",
    [("euler", 3, 1), ("second-order", 4, 2), ("chebyshev", 7, 2), ("third-order", 3, 3), ("fourth-order", 20, 4)],
)
def test_a_predictor_has_its_order(name, count, order):
    """On q' = (1 + t) q², whose solution from 1 is 1 / (1 − t − t²/2)."""
    errors = [
        predicted(SCHEMES[name](count, 0.0), lambda q, t, h=h: h * (1 + h * t) * q * q, 1.0) - 1 / (1 - h - h * h / 2)
        for h in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize(
    "name, count",
    [("second-order", 2), ("second-order", 6), ("chebyshev", 5), ("third-order", 3), ("fourth-order", 10)],
)
def test_the_mismatch_is_the_distance_from_tr_bdf2(name, count):
    z, gamma, scheme = 1e-3, 2 - 2**0.5, SCHEMES[name](count, 0.0)
    implicit = (1 + (1 - gamma) * z) / (1 - gamma * z / 2) ** 2
    assert (implicit - predicted(scheme, lambda q, t: z * q, 1.0)) / z**3 == pytest.approx(scheme.mismatch, rel=0.02)


@pytest.mark.parametrize(
    "z, candidates, name, most",
    [
        ([-0.3, -0.1 + 0.2j], EXPLICIT, "second-order", 2),
        ([1j, -1j], EXPLICIT, "third-order", 3),
        ([4j, -4j], EXPLICIT, "fourth-order", 10),
        ([30j, -30j], EXPLICIT, "fourth-order", 80),
        ([-2000.0, -500.0], EXPLICIT, "chebyshev", 65),
        ([-0.2], SWEEPS, "relaxed", 2),
        ([-400.0], SWEEPS, "relaxed-chebyshev", 35),
    ],
)
def test_the_predictor_suits_the_spectrum(z, candidates, name, most):
    choice = cheapest(np.array(z, complex), 1.0, candidates)
    assert choice.predictor == name and choice.evaluations <= most
    z = np.outer(np.linspace(0, 1, 500), z).ravel()
    if candidates == EXPLICIT:
        assert np.abs(predicted(choice.scheme(), lambda q, t: z * q, np.ones_like(z))).max() < 1.001
    else:  # a guess that is off by 1 ends near implicit Euler's own step
        exact = 1 / (1 - z)
        assert np.abs(predicted(choice.scheme(), lambda q, t: z * q, np.ones_like(z), exact + 1) - exact).max() < 0.1


def test_no_predictor_suits_an_extreme_spectrum():
    assert cheapest(np.array([-1e7 + 0j]), 1.0, EXPLICIT).evaluations > MOST_EVALUATIONS


@pytest.mark.parametrize("name, count", [("chebyshev", 9), ("fourth-order", 20), ("relaxed-chebyshev", 6)])
def test_the_predictor_runs_its_stages_on_all_rows_and_on_the_sampled_ones(name, count):
    given = {"run.grid": 40, "run.dt": 0.02, "adeim.samples": 1.0, "adeim.startup_steps": 10, "adeim.refresh_every": 4}
    stepper = advanced(started(DETONATION | given | {"adeim.predictor": name, "adeim.predictor_steps": count}), 13)
    adeim, model, state = stepper.adeim, stepper.model, stepper.state()
    scheme = Choice(name, count, 0.02 / stable_step(model)).scheme()
    guess = adeim.space.lift([3, -3, 1] @ adeim.history)
    expected = predicted(scheme, lambda q, t: 0.02 * model.rhs(q, 0.0), state, guess)
    assert distance(adeim.predictor.full(state, adeim.history, adeim.space, 0.0), expected) < 1e-12
    reduced, used = adeim.reduced, adeim.sampler.predictor_weights
    coefficients, correction = adeim.predictor.sampled(reduced, reduced.fit, used, adeim.history, np.zeros(0), 0.0)
    assert distance(adeim.space.lift(coefficients) + correction, expected) < 1e-12 < 1e-3 < distance(state, expected)


@pytest.mark.parametrize("first_error", [0.0, 1e-12, 1e-9, 1e-8, 1e-5])
def test_the_budget_is_never_overdrawn(first_error):
    """Here a cycle's error grows with the cube of its length."""
    control, step, lost, lengths = CycleControl(1e-3), 0, 0.0, set()
    while step < 300_000:
        length, step = control.length, step + control.length
        assert control.after_refresh(step, error := first_error * length**3)
        lost += (length - 1) * error
        lengths.add(length)
    assert (
        lost < 1e-3 and (max(lengths) == LONGEST) == (first_error < 1e-10) and (lengths == {1}) == (first_error > 1e-7)
    )


def test_a_cycle_that_missed_an_event_does_not_stand():
    control = CycleControl(1e-3, length=4)
    assert not control.after_refresh(100, 1e-3) and (control.length, control.spent) == (1, 0.0)


def against_the_implicit_model(given, steps, problem=None):
    stepper = advanced(started(ADEIM | given, problem), steps)
    assert stepper.is_compiled
    return stepper, distance(stepper.state(), final_state(given | FULL, steps, problem))


@pytest.mark.thorough
def test_waves_get_the_fourth_order_predictor():
    stepper, error = against_the_implicit_model({}, 1800, Solitons())
    assert error < 2e-3 and stepper.fallback_steps == 0 and stepper.tuning.choice.predictor == "fourth-order"


def test_stiff_diffusion_gets_chebyshev_stages_and_stays_stable():
    stepper, error = against_the_implicit_model({"problem.name": EXAMPLES["front"], "adeim.target_error": 1e-2}, 400)
    choice = stepper.tuning.choice
    assert choice.predictor == "chebyshev" and choice.evaluations < choice.stiffness / 5
    assert error < 1e-3 and stepper.fallback_steps < 20 and stepper.report()["adeim"]["mean_refresh_every"] > 1.1


@pytest.mark.thorough
def test_a_shock_is_refreshed_at_every_step_and_a_finer_target_is_met():
    for target, bound in ((None, 1e-3), (1e-4, 1e-4)):
        stepper, error = against_the_implicit_model({"adeim.target_error": target}, 1000, ShockTube())
        assert error < bound and stepper.fallback_steps == 0 and stepper.report()["warnings"] == []
        assert stepper.report()["adeim"]["mean_refresh_every"] == 1
        assert stepper.tuning.choice.predictor == "third-order"
    stepper, error = against_the_implicit_model({"adeim.target_error": 1e-6}, 1000, ShockTube())
    assert error > 3e-6 and "missed adeim.target_error = 1e-06" in stepper.report()["warnings"][0]


def test_a_looser_target_buys_longer_cycles():
    lengths = []
    for target in (1e-3, 1e-1):
        stepper, error = against_the_implicit_model(DETONATION | {"adeim.target_error": target}, 1500)
        assert error < target
        lengths.append(stepper.report()["adeim"]["mean_refresh_every"])
    assert 1 < 1.3 * lengths[0] < lengths[1]


@pytest.mark.parametrize("start", [0.4321, 0.5, 0.77])
def test_an_event_inside_a_long_cycle_is_redone_in_a_few_full_steps(start):
    stepper, error = against_the_implicit_model({}, 200, Switch(start))
    assert error < 1e-9 and 0 < stepper.fallback_steps < 10


def test_given_settings_are_kept(tmp_path):
    given = {"basis_size": 7, "samples": 33, "refresh_every": 3, "predictor": "relaxed", "predictor_steps": 4}
    settings = DETONATION | {"run.steps": 80} | {f"adeim.{key}": value for key, value in given.items()}
    result = simulate(None, settings, output=tmp_path)
    assert {key: result.settings["adeim"][key] for key in given} == given
    assert [column.tolist() for column in result.choices()[1:]] == [[3], [4]]
    assert (
        result.summary["adeim"]["mean_refresh_every"] == pytest.approx(3, abs=0.3) and len(result.samples(-1)[1]) == 33
    )


@pytest.mark.parametrize(
    "given, expected",
    [
        ({"run.grid": "60x60"}, (6, 7, 4, 0.001, 100, "second-order", 2)),
        (DETONATION | {"run.preset": "paper"}, (9, 10, 3, 0.5, 500, "euler", 5)),
    ],
)
def test_the_default_job_and_the_preset_keep_the_papers_settings(given, expected):
    names = "basis_size", "window", "refresh_every", "samples", "startup_steps", "predictor", "predictor_steps"
    assert tuple(getattr(started(given).settings, name) for name in names) == expected


@pytest.mark.parametrize(
    "given, message",
    [
        ({"adeim.predictor": "fourth-order", "adeim.predictor_steps": 15}, "multiple of 10"),
        ({"adeim.predictor": "chebyshev", "adeim.predictor_steps": 2, "run.dt": 0.02}, "unstable.*to [3-9] or more"),
        ({"adeim.target_error": 2}, "below 1"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        simulate(None, DETONATION | given, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_a_restart_repeats_the_choices_whatever_end_was_planned(tmp_path):
    settings = DETONATION | {"run.dt": 2e-4, "output.save_every": 50, "adeim.startup_steps": 20}
    unbroken = simulate(None, settings | {"run.steps": 200}, output=tmp_path / "unbroken")
    assert len(set(unbroken.choices()[1])) > 2
    for stop in (19, 38, 39, 66):  # the spectrum is estimated at steps 20 and 40
        with pytest.MonkeyPatch.context() as patch:
            stop_at(patch, stop)
            where = {"restart" if stop > 19 else "output": tmp_path / "split"}
            simulate(None, settings | {"run.steps": 100}, **where)
    split = simulate(None, {"run.steps": 200}, restart=tmp_path / "split")
    assert_same_result(split, unbroken)
    np.testing.assert_equal(split.choices(), unbroken.choices())
    assert split.summary["adeim"] == unbroken.summary["adeim"]


@pytest.mark.parametrize("diffusion, predictor", [(8.0, "second-order"), (2e4, "chebyshev")])
def test_a_system_tunes_itself(diffusion, predictor):
    ring = Ring(diffusion=diffusion)
    with AdaptiveModel(ring.system(), DT / 4, QUIET, check=False) as model:
        assert distance(stepped(model, 300).state(), ring.exact(75 * DT)) < 1e-3
    assert model.choices["predictor"] == predictor and model.choices["mean_refresh_every"] > 1.1
    assert model.fallback_steps == 0


def test_the_limiter_keeps_a_noisy_solve_near_the_predictor():
    stepper = advanced(started(DETONATION), 16)
    adeim = stepper.adeim
    history = adeim.space.adapt(adeim.history)
    sample, third = adeim.space.split_newest()[0], adeim.limiter.saved()["third_difference"]
    saved, away = adeim.limiter.saved(), np.ones(5) / 5**0.5
    for size, expected in ((0.1, 0.1), (100.0, 1.4)):
        adeim.limiter.restore(saved)
        new = adeim.limiter.limited(sample + size * adeim.limiter.mismatch * third * away, adeim.space, history)
        assert np.linalg.norm(new - sample) == pytest.approx(expected * adeim.limiter.mismatch * third, rel=1e-3)


def test_advice_comes_from_counted_work(tmp_path, capsys, monkeypatch):
    settings = {"run.grid": "60x60", "run.steps": 140}
    advice = simulate(None, settings, output=tmp_path / "a", verbose=True).summary["advice"]
    assert f"Note: {advice}" in capsys.readouterr().out
    step, gain = map(float, re.search(r"--method explicit --dt (\S+) is about (\S+) times", advice).groups())
    simulate(None, settings | {"run.method": "explicit", "run.dt": step}, output=tmp_path / "it runs")
    monkeypatch.setattr(simulation, "perf_counter", iter(range(0, 10**9, 1000)).__next__)
    assert simulate(None, settings, output=tmp_path / "b").summary["advice"] == advice and gain > 2


def test_no_advice_is_given_where_adeim_pays(tmp_path):
    summary = simulate(EXAMPLES["front"], ADEIM | {"run.steps": 260} | QUIET, output=tmp_path).summary
    assert summary["advice"] is None and summary["adeim"]["predictor_steps"] < 40


@pytest.mark.parametrize(
    "given, cause, remedy",
    [
        ({"run.dt": 5e-3}, "mostly from dt", "Lower --dt from 0.005"),
        ({"run.dt": 5e-3} | FULL, "comes from dt", "Lower --dt from 0.005"),
        ({"run.dt": 1e-4, "adeim.refresh_every": 24, "adeim.basis_size": 2}, "the reduction", "adeim.refresh_every"),
    ],
)
def test_a_warning_names_the_cause_of_the_error(tmp_path, given, cause, remedy):
    given = DETONATION | {"run.end_time": 1.0, "output.estimate_error": True} | given
    summary, full = (simulate(None, given | own, output=tmp_path / str(n)).summary for n, own in enumerate(({}, FULL)))
    assert (full["estimated_error"] > summary["estimated_error"] / 2) == ("dt" in cause)
    (warning,) = summary["warnings"]
    assert cause in warning and remedy in warning and ("--dt" in warning) == ("dt" in cause)


@pytest.mark.parametrize("start", [0.33, 0.41, 0.4321, 0.47])
def test_a_source_that_the_limiter_holds_back_is_no_less_an_event(start):
    """With eight vectors the basis has taken in the source by the next refresh, so that finds nothing outside it."""
    stepper = advanced(started({"adeim.target_error": 1e-4}, Switch(start)), 200)
    assert distance(stepper.state(), advanced(started(FULL, Switch(start)), 200).state()) < 1e-4
    assert 0 < stepper.fallback_steps < 20
