"""What keeps ADEIM to its target: the budget, the predictor's choice, the limiter and the check of the defect."""

import numpy as np
import pytest
import second_family
import seeded_problems
from building import advanced, final_state, started, stop_at
from helpers import ADEIM, EXAMPLES, assert_same_result, distance, thorough
from peer_problems import ShockTube
from systems import DT, Ring, stepped
from textbook_problems import Switch
from unseen_problems import Solitons

from parallel_adeim import AdaptiveModel, InputError, Problem, simulate
from parallel_adeim.adeim.reduced_model import Limiter
from parallel_adeim.adeim.tuning import LONGEST, CycleControl
from parallel_adeim.integrate.control.formula import EXPLICIT, ITERATIONS, Formula, Formulas
from parallel_adeim.integrate.schemes.ssp import STATE, VECTORS, A

FULL = {"run.method": "full"}
QUIET = {"output.estimate_error": False}
DETONATION = ADEIM | {"problem.name": "detonation", "run.grid": 256}


def predicted(formula, f, state, guess=None):
    """A formula's stages in plain NumPy, for a step of length 1 from t = 0."""
    vectors = [0 * state] * VECTORS
    vectors[STATE] = state
    vectors[A] = 0 * state if guess is None else guess
    for row in formula.table():
        third = row.rate * f(vectors[row.source], row.time) if row.rate else row.of_other * vectors[row.other]
        vectors[row.out] = row.same * vectors[row.source] + row.of_base * vectors[row.base] + third
    return vectors[row.out]


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize(
    "name, stages, order",
    [("euler", 1, 1), ("second-order", 4, 2), ("chebyshev", 7, 2), ("third-order", 3, 3), ("fourth-order", 10, 4)],
)
def test_a_formula_has_its_order(name, stages, parts, order):
    """On q' = (1 + t) q², whose solution from 1 is 1 / (1 − t − t²/2)."""
    formula = Formula(name, stages, parts)
    errors = [
        predicted(formula, lambda q, t, h=h: h * (1 + h * t) * q * q, 1.0) - 1 / (1 - h - h * h / 2)
        for h in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(
    "name, stages", [("euler", 1), ("second-order", 2), ("second-order", 6), ("chebyshev", 5), ("third-order", 3)]
)
def test_a_formula_states_its_error(name, stages, parts):
    formula = Formula(name, stages, parts)
    z = 0.3j
    error = abs(np.exp(z) - predicted(formula, lambda q, t: z * q, 1.0 + 0j))
    assert error / abs(z) ** 3 == pytest.approx(formula.error, rel=0.05)


@pytest.mark.parametrize(
    "z, kinds, name, most",
    [
        ([-0.3, -0.1 + 0.2j], EXPLICIT, "second-order", 2),
        ([1j, -1j], EXPLICIT, "third-order", 3),
        ([4j, -4j], EXPLICIT, "third-order", 9),
        ([30j, -30j], EXPLICIT, "third-order", 63),
        ([-2000.0, -500.0], EXPLICIT, "chebyshev", 65),
        ([-0.2], ITERATIONS, "relaxed", 2),
        ([-400.0], ITERATIONS, "relaxed-chebyshev", 36),
    ],
)
def test_the_formula_suits_the_spectrum(z, kinds, name, most):
    formula = Formulas(np.array(z, complex), 1.0).cheapest(kinds)
    assert formula.name == name
    assert formula.evaluations <= most
    z = np.outer(np.linspace(0, 1, 500), z).ravel()
    if kinds == EXPLICIT:
        assert np.abs(predicted(formula, lambda q, t: z * q, np.ones_like(z))).max() < 1.001
    else:  # a guess that is off by 1 ends near implicit Euler's own step
        exact = 1 / (1 - z)
        assert np.abs(predicted(formula, lambda q, t: z * q, np.ones_like(z), exact + 1) - exact).max() < 0.1


def test_no_formula_suits_an_extreme_spectrum():
    assert Formulas(np.array([-1e9 + 0j]), 1.0).cheapest(EXPLICIT) is None


@pytest.mark.parametrize("name, count", [("chebyshev", 9), ("fourth-order", 20), ("relaxed-chebyshev", 6)])
def test_the_predictor_runs_its_stages_on_all_rows_and_on_the_sampled_ones(name, count):
    given = {"run.grid": 40, "run.dt": 0.02, "adeim.samples": 1.0, "adeim.startup_steps": 10, "adeim.refresh_every": 4}
    given |= {"adeim.predictor": name, "adeim.predictor_steps": count, "adeim.recover": False}
    stepper = advanced(started(DETONATION | given), 13)
    adeim = stepper.adeim
    state = stepper.state()
    guess = adeim.space.lift([3, -3, 1] @ adeim.history)
    expected = predicted(stepper.tuning.predictor.formula, lambda q, t: 0.02 * stepper.model.rhs(q, 0.0), state, guess)
    assert distance(adeim.predictor.full(state, adeim.history, adeim.space, 0.0), expected) < 1e-12
    reduced = adeim.reduced
    used = adeim.sampler.predictor_weights
    coefficients, correction = adeim.predictor.sampled(reduced, reduced.fit, used, adeim.history, np.zeros(0), 0.0)
    assert distance(adeim.space.lift(coefficients) + correction, expected) < 1e-12 < 1e-3 < distance(state, expected)


@pytest.mark.parametrize("first_loss, longest", [(0.0, LONGEST), (1e-12, LONGEST), (1e-8, 2), (1e-5, 1)])
def test_the_budget_is_never_overdrawn(first_loss, longest):
    """Here a sampled step's loss grows with the cube of the cycle's length."""
    control = CycleControl(1e-3)
    step = 0
    lost = 0.0
    lengths = set()
    while step < 300_000:
        length = control.refresh_after(step) - step
        step += length
        sampled_loss = first_loss * length**3
        assert control.can_afford(loss := control.loss(length, sampled_loss))
        control.note_cycle(step, loss, sampled_loss)
        lost += loss
        lengths.add(length)
    assert lost < 1e-3
    assert max(lengths) == longest


@pytest.mark.parametrize(
    "away, expected",
    [([0, 0.1, 0], [0, 0.1, 0]), ([0, 0.5, 0], [0, 0.21, 0]), ([0, -1, 0], [0, -0.01, 0]), ([0, 0, 3], [0, 0, 0.01])],
)
def test_the_limiter_lets_the_solve_move_along_the_third_difference_alone(away, expected):
    limiter = Limiter(3)
    limiter.mismatch = 0.2
    limiter.radius[0] = 0.01
    history = np.tile([5.0, 0.0, 0.0], (3, 1))
    sample = np.array([5.0, 1.0, 0.0])
    np.testing.assert_allclose(limiter.limited(sample + away, sample, history) - sample, expected, atol=1e-14)


@pytest.mark.parametrize(
    "family, seed",
    [(seeded_problems, 31), (seeded_problems, 79), thorough(seeded_problems, 56), thorough(second_family, 10)],
)
def test_a_run_is_no_further_from_the_truth_than_the_implicit_model_plus_its_target(tmp_path, family, seed):
    """A dam break, and a radical that multiplies for hundreds of steps."""
    problem, exact, signals = family.seeded(seed)
    full, adeim = (simulate(problem, own | QUIET, output=tmp_path / str(n)) for n, own in enumerate((FULL, ADEIM)))
    errors = [family.true_error(result, problem, exact, signals) for result in (full, adeim)]
    assert errors[1] < errors[0] + 1e-3
    assert adeim.summary["fallback_steps"] < 0.1 * adeim.summary["steps"]
    assert adeim.summary["warnings"] == []


class Bump(Problem):
    """Viscous Burgers at a Courant number of 1.5, whose outer eigenvalues hide unstable ones between them."""

    variables = ("u",)
    domain = ((0.0, 1.0),)
    grid = (2048,)
    periodic = True
    dt = 5e-4
    end_time = 0.4

    def initial(self, x):
        return 0.5 + np.exp(-(((x[0] - 0.3) / 0.08) ** 2))

    def flux(self, q, axis, x, h, t):
        return (q[0, 0] ** 2 + q[0, 1] ** 2) / 4 - 2e-3 * (q[0, 1] - q[0, 0]) / h[0]


@pytest.mark.parametrize("target", [1e-3, 1e-5])
def test_a_shock_keeps_its_place_and_its_total(target):
    stepper = advanced(started({"adeim.target_error": target}, Bump()), 800)
    start = stepper.model.initial_state()
    assert distance(stepper.state(), final_state({"run.tolerance": 1e-6}, 800, Bump())) < 2e-5 + target
    assert abs((stepper.state() - start).mean()) < target * np.std(stepper.state() - start)
    assert stepper.fallback_steps < 80


def test_the_check_of_the_defect_finds_an_unstable_predictor(monkeypatch):
    """The spectrum is stated to be a tenth of what it is."""
    monkeypatch.setattr(Bump, "stable_step", lambda self, h: 6e-4)
    stepper = advanced(started(ADEIM, Bump()), 800)
    assert distance(stepper.state(), final_state(FULL, 800, Bump())) < 1e-3
    assert stepper.tuning.evaluations > 2
    assert stepper.fallback_steps < 200


def against_the_implicit_model(given, steps, problem=None):
    stepper = advanced(started(ADEIM | given, problem), steps)
    assert stepper.is_compiled
    return stepper, distance(stepper.state(), final_state(given | FULL, steps, problem))


@pytest.mark.thorough
def test_waves_get_a_predictor_that_is_stable_on_the_imaginary_axis():
    stepper, error = against_the_implicit_model({}, 1800, Solitons())
    assert error < 2e-3
    assert stepper.fallback_steps == 0
    assert stepper.tuning.predictor.formula.name in ("third-order", "fourth-order")


def test_stiff_diffusion_gets_chebyshev_stages_and_stays_stable():
    """Round-off decides whether a cycle is taken back, so that is judged on several runs that differ by little more."""
    fallback_steps = []
    for rate in 100 + 1e-4 * np.arange(7):
        given = {"problem.name": EXAMPLES["front"], "problem.rate": rate, "adeim.target_error": 1e-2}
        stepper = advanced(started(ADEIM | given), 400)
        choice = stepper.tuning.predictor
        assert choice.formula.name == "chebyshev"
        assert choice.formula.evaluations < choice.stiffness / 5
        assert distance(stepper.state(), final_state(given | FULL, 400)) < 1e-3
        fallback_steps.append(stepper.fallback_steps)
    assert min(fallback_steps) < 20
    assert np.median(fallback_steps) < 80


@pytest.mark.thorough
def test_a_finer_target_brings_a_shock_nearer_to_the_truth():
    exact = final_state({"run.tolerance": 1e-6}, 1000, ShockTube())
    errors = [distance(final_state({"adeim.target_error": each}, 1000, ShockTube()), exact) for each in (1e-2, 1e-5)]
    assert errors[1] < errors[0] < 1e-3


def test_a_looser_target_buys_longer_cycles():
    lengths = []
    for target in (1e-3, 1e-1):
        stepper, error = against_the_implicit_model(DETONATION | {"adeim.target_error": target}, 1500)
        assert error < target
        lengths.append(stepper.report()["adeim"]["mean_refresh_every"])
    assert 1 < 1.3 * lengths[0] < lengths[1]


@pytest.mark.parametrize("start", [0.33, 0.4321, 0.5, 0.77])
def test_the_implicit_model_takes_the_steps_in_which_a_source_comes_on(start):
    stepper, error = against_the_implicit_model({}, 200, Switch(start))
    assert error < 1e-5
    assert 0 < stepper.fallback_steps < 20


def test_given_settings_are_kept(tmp_path):
    given = {"basis_size": 7, "samples": 33, "refresh_every": 3, "predictor": "relaxed", "predictor_steps": 4}
    settings = DETONATION | {"run.steps": 80} | {f"adeim.{key}": value for key, value in given.items()}
    result = simulate(None, settings, output=tmp_path)
    assert {key: result.settings["adeim"][key] for key in given} == given
    assert [column.tolist() for column in result.choices()[1:]] == [[3], [4]]
    assert result.summary["adeim"]["mean_refresh_every"] == pytest.approx(3, abs=0.3)
    assert len(result.samples(-1)[1]) == 33


@pytest.mark.parametrize(
    "key, value", [("refresh_every", 3), ("predictor", "chebyshev"), ("target_error", 1e-6), ("recover", False)]
)
def test_a_setting_changes_no_other(key, value):
    usual = vars(started(DETONATION).settings)
    assert vars(started(DETONATION | {f"adeim.{key}": value}).settings) == usual | {key: value}


@pytest.mark.parametrize(
    "given, expected",
    [
        ({"run.grid": "60x60"}, (6, 6, 4, 0.001, 100, "second-order", 2)),
        ({"run.grid": "60x60", "run.preset": "paper"}, (6, 7, 4, 0.001, 100, "euler", 5)),
        (DETONATION | {"run.preset": "paper"}, (9, 10, 3, 0.5, 500, "euler", 5)),
    ],
)
def test_the_default_job_and_the_preset_keep_the_papers_settings(given, expected):
    stepper = started(given)
    found = [getattr(stepper.settings, name) for name in ("basis_size", "window", "refresh_every", "samples")]
    chosen = advanced(stepper, stepper.startup_steps + 1).report()["adeim"]
    assert (*found, stepper.startup_steps, chosen["predictor"], chosen["predictor_steps"]) == expected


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


def stopped_and_continued(folder, problem, settings, stops, planned, steps):
    for stop in stops:
        with pytest.MonkeyPatch.context() as patch:
            stop_at(patch, stop)
            where = {"output" if stop == stops[0] else "restart": folder}
            simulate(problem, settings | {"run.steps": planned}, **where)
    return simulate(problem, {"run.steps": steps}, restart=folder)


def test_a_restart_repeats_the_choices_whatever_end_was_planned(tmp_path):
    settings = DETONATION | {"run.dt": 2e-4, "output.save_every": 50, "adeim.startup_steps": 20} | QUIET
    settings |= {"adeim.target_error": 1e-2}
    unbroken = simulate(None, settings | {"run.steps": 200}, output=tmp_path / "unbroken")
    assert len(set(unbroken.choices()[1])) > 2
    split = stopped_and_continued(tmp_path / "split", None, settings, (19, 20, 38, 39, 66), 100, 200)
    assert_same_result(split, unbroken)
    np.testing.assert_equal(split.choices(), unbroken.choices())
    assert split.summary["adeim"] == unbroken.summary["adeim"]


def test_a_restart_repeats_a_run_whose_variables_get_new_units(tmp_path):
    problem = seeded_problems.IgnitionInAPlane(grid=(12, 10), initiation=1e-18, delay=0.2, end_time=0.5)
    settings = ADEIM | QUIET | {"run.dt": 1e-3, "output.save_every": 100}
    seen = []

    def observe(view):
        if (basis := view.basis()) is not None:
            seen.append(distance(basis @ (basis.T @ view.state()), view.state()))

    unbroken = simulate(problem, settings | {"run.steps": 300}, output=tmp_path / "unbroken", observer=observe)
    assert len(seen) > 250
    assert max(seen) < 1e-12
    assert_same_result(stopped_and_continued(tmp_path / "split", problem, settings, (40, 131), 300, 300), unbroken)


@pytest.mark.parametrize("diffusion, predictor", [(8.0, "second-order"), (2e4, "chebyshev")])
@pytest.mark.parametrize("shortest_event", [0.0, 0.1])
def test_a_system_tunes_itself(diffusion, predictor, shortest_event):
    ring = Ring(diffusion=diffusion)
    with AdaptiveModel(ring.system(shortest_event=shortest_event), DT / 4, QUIET, check=False) as model:
        assert distance(stepped(model, 300).state(), ring.exact(75 * DT)) < 1e-3
    assert model.choices["predictor"] == predictor
    assert (model.choices["mean_refresh_every"] > 1.1) == (shortest_event > 0)
    assert model.fallback_steps == 0


@pytest.mark.parametrize("given, names_reduction", [({}, True), (FULL, False)])
def test_a_warning_names_the_remedies(tmp_path, given, names_reduction):
    given = DETONATION | {"run.end_time": 1.0, "run.dt": 5e-3, "output.estimate_error": True} | given
    (warning,) = simulate(None, given, output=tmp_path).summary["warnings"]
    assert "Lower --dt from 0.005" in warning
    assert ("adeim.target_error" in warning) == names_reduction
