import numpy as np
import pytest
import scipy.linalg
from building import advanced, final_state, started
from helpers import ADEIM, SMALL, distance
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from parallel_adeim import InputError, Problem, open_result, simulate
from parallel_adeim.adeim.predictor import Predictor
from parallel_adeim.core.errors import StepError
from parallel_adeim.integrate.control.formula import Formula
from parallel_adeim.io.comparison import compare


def printed_algorithm(f, snapshots, dt, steps, n, samples, z, substeps, strategy, predictor):
    """Algorithm 1 for implicit Euler, in dense serial NumPy. `snapshots` are the start-up states."""
    basis = scipy.linalg.svd(snapshots, full_matrices=False)[0][:, :n]
    window, state, startup = snapshots[:, -n:], snapshots[:, -1], snapshots.shape[1]
    count, tau = (substeps, dt / substeps) if strategy == "lookahead" else (1, -dt)
    rows = None
    for k in range(startup + 1, steps + 1):
        p = scipy.linalg.qr(basis.T, pivoting=True)[2][:n]

        def residual(x, v=basis, p=p, old=basis.T @ state):
            return x - old - dt * np.linalg.solve(v[p], f(v @ x)[p])

        sample = state = basis @ fsolve(residual, basis.T @ state, xtol=1e-12)
        refresh = k % z == 0 or k == startup + 1
        inner = 0 if refresh or predictor == "euler" else count
        for number in range(inner + 1 if inner else count):
            sample = sample + tau * f(sample)
            if not refresh:
                filled = basis @ np.linalg.pinv(basis[rows]) @ sample[rows]
                if number >= inner:
                    filled[rows] = sample[rows]
                sample = filled
        window = np.column_stack([window, sample])[:, -n - 1 :]
        if refresh:
            rows = np.argsort(-np.linalg.norm(window - basis @ np.linalg.solve(basis[p], window[p]), axis=1))[:samples]
        inverse = np.linalg.pinv(basis.T @ window)
        left, values, right = np.linalg.svd((window - basis @ basis.T @ window) @ inverse @ basis.T @ window)
        basis = scipy.linalg.orth(basis + values[0] * np.outer(left[:, 0], right[0] @ inverse))
    return state


@pytest.mark.parametrize("form", ["plain", "fast"])
@pytest.mark.parametrize(
    "strategy, predictor", [("lookahead", "euler"), ("lookback", "euler"), ("lookahead", "reduced")]
)
def test_paper_preset_is_algorithm_1(form, strategy, predictor):
    given = {"problem.name": "detonation", "run.grid": 48, "run.dt": 0.01, "solver.tolerance": 1e-14}
    full = started(given | {"run.method": "full"})
    snapshots = np.column_stack([advanced(full, step).state().copy() for step in range(1, 11)])
    expected = printed_algorithm(
        lambda q: full.model.rhs(q.copy(), 0), snapshots, 0.01, 22, 3, 14, 3, 4, strategy, predictor
    )
    settings = {"basis_size": 3, "startup_steps": 10, "samples": 14, "predictor_steps": 4}
    settings |= {"form": form, "strategy": strategy, "predictor": predictor}
    ours = final_state(given | {"run.preset": "paper"} | {f"adeim.{key}": v for key, v in settings.items()}, 22)
    assert distance(ours, expected) < 1e-9 < 1e-5 < distance(ours, advanced(full, 22).state())


def test_lookahead_beats_lookback_and_the_indicator_tells():
    given, found = {"run.grid": "50x50", "adeim.recover": False, "output.estimate_error": False}, {}
    reference = final_state(given | {"run.method": "full"}, 500)
    for name, settings in {
        "ahead": {},
        "paper": {"run.preset": "paper"},
        "back": {"adeim.strategy": "lookback"},
    }.items():
        stepper = advanced(started(given | settings), 500)
        found[name] = distance(stepper.state(), reference), stepper.health.largest_indicator
        assert bool(stepper.report()["warnings"]) == (name == "back")
    assert found["ahead"][0] < 1e-4 and found["paper"][0] < 3e-3 and found["back"][0] > 1e-2
    assert found["back"][1] > 30 * found["ahead"][1]


def test_a_slow_blow_up_fails_the_run_and_recovery_prevents_it():
    given = {"run.grid": "50x50", "adeim.strategy": "lookback", "adeim.spread": False}
    with pytest.raises(StepError, match="has diverged"):
        advanced(started(given | {"adeim.recover": False}), 3000)
    stepper = advanced(started(given), 800)
    assert (
        stepper.fallback_steps > 0 and distance(stepper.state(), final_state(given | {"run.method": "full"}, 800)) < 0.1
    )


def test_steps_between_refreshes_leave_the_tall_arrays_alone():
    stepper = advanced(started(SMALL), 20)
    evaluations, dense = stepper.model.evaluations, stepper.adeim.space._dense._others.copy()
    advanced(stepper, 23)
    assert stepper.model.evaluations == evaluations and np.array_equal(stepper.adeim.space._dense._others, dense)
    assert advanced(stepper, 24).model.evaluations - evaluations in (2, 2 + 6)  # a check takes three parts


class Surprise(Problem):
    """At rest until t = 0.5, when a narrow source lights up."""

    strength: float = 5.0
    sharpness: float = 1e4
    variables, domain, grid, dt, end_time = ("u",), ((0, 1),), (200,), 0.002, 1.0

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        source = self.strength * np.exp(-(((x[0] - 0.3) / 0.03) ** 2)) * (1 + np.tanh(self.sharpness * (t - 0.501))) / 2
        return (q[0, -1] - q[0, 0]) / h[0] * 0.3 + source


def test_a_steady_state_stays_put_without_fallback():
    stepper = advanced(started(ADEIM, Surprise(0.0)), 150)
    assert stepper.fallback_steps == 0 and distance(stepper.state(), np.ones(200)) < 1e-12


class Drifting(Problem):
    """One Fourier mode of any size under central differences, which move it at a known speed."""

    size: float = 1.0
    variables, domain, periodic, grid, dt, end_time = ("u",), ((0, 1),), True, (200,), 0.001, 1.0

    def scales(self):
        return (1.0,)

    def initial(self, x):
        return self.size * (2 + np.sin(2 * np.pi * x[0]))

    def rhs(self, q, x, h, t):
        return (q[0, -1] - q[0, 1]) / (2 * h[0])


@pytest.mark.parametrize("size", [0.0, 1e-60, 1.0, 1e60])
def test_single_columns_hold_a_state_of_any_size(size):
    cells = 1 << 17
    stepper = advanced(started(ADEIM | {"run.grid": cells}, Drifting(size)), 60)
    phase = 2 * np.pi * (np.arange(cells) + 0.5) / cells
    assert stepper.fallback_steps == 0 and stepper.adeim.space._dense.is_single
    change = np.sin(phase - stepper.time * cells * np.sin(2 * np.pi / cells)) - np.sin(phase)
    ours = stepper.state() * stepper.model.scales - size * (2 + np.sin(phase))
    np.testing.assert_allclose(ours, size * change, rtol=0, atol=1e-4 * size * np.abs(change).max())


def test_recovery_rolls_back_counts_its_steps_and_resumes():
    """The source swells within a step, and no comparison of t announces it."""
    problem = Surprise(sharpness=2000.0)
    given = {"adeim.refresh_every": 4, "adeim.spread": False, "output.estimate_error": False}
    full = final_state({"run.method": "full"}, 500, problem)
    errors = {}
    for recover in (True, False):
        stepper = advanced(started(given | {"adeim.recover": recover}, problem), 500)
        errors[recover] = distance(stepper.state(), full)
        assert (0 < stepper.fallback_steps < 100) == recover == (stepper.rollbacks > 0)
    assert errors[True] < min(2e-3, errors[False] / 2)


def test_paper_preset_diverges_where_the_default_recovers():
    given = ADEIM | {"problem.name": "detonation", "problem.advection": "flux"}
    with pytest.raises(StepError):
        advanced(started(given | {"run.preset": "paper"}), 3000)
    assert distance(final_state(given, 1500), final_state(given | {"run.method": "full"}, 1500)) < 0.05


@pytest.mark.thorough
def test_spread_cells_keep_the_state_from_drifting():
    given = {"run.grid": "100x100"}
    reference = final_state(given | {"run.method": "full"}, 2500)
    errors = [distance(final_state(given | change, 2500), reference) for change in ({}, {"adeim.spread": False})]
    assert errors[0] < min(1.5e-5, errors[1] / 3)


def test_second_order_predictor_errs_at_third_order_in_a_step():
    errors = []
    for dt in (4e-7, 2e-7):
        stepper = started({"run.grid": "20x12", "run.dt": dt, "adeim.predictor_steps": 3})
        model, state = stepper.model, stepper.model.initial_state()
        exact = solve_ivp(lambda t, q: model.rhs(q.copy(), t), (0, dt), state, rtol=1e-12, atol=1e-14)  # noqa: B023
        predictor = Predictor(model, dt, stepper.settings)
        predictor.use(formula := Formula("second-order", 3), formula)
        errors.append(distance(predictor.full(state, None, None, 0.0), exact.y[:, -1]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


def test_the_basis_stays_orthonormal():
    stepper = started({"run.grid": "24x20"})
    for step in range(2990, 3000):
        basis = np.array([advanced(stepper, step).adeim.space.lift(unit) for unit in np.eye(6)])
        np.testing.assert_allclose(basis @ basis.T, np.eye(6), rtol=0, atol=1e-12)


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    settings = {"run.grid": "20x12", "run.method": "full", "output.save_every": 4}
    for temperature in (700, 950, 1200):
        simulate(
            "mixing-layer",
            settings | {"problem.inlet_temperature": temperature},
            output=folder / str(temperature),
        )
    static = {
        "run.method": "static",
        "static.training": [folder / "700", folder / "1200"],
        "problem.inlet_temperature": 950,
    }
    return folder, settings | static


@pytest.mark.parametrize("projection", ["galerkin", "deim", "odeim"])
def test_static_model_predicts_an_unseen_parameter(training, tmp_path, projection):
    folder, settings = training
    settings = settings | {"static.projection": projection, "output.estimate_error": True}
    report = compare(result := simulate("mixing-layer", settings, output=tmp_path), open_result(folder / "950"))
    assert report["e_scaled"] < 1e-4
    assert result.summary["estimated_error"] == pytest.approx(report["error"], rel=0.1)


@pytest.mark.parametrize(
    "change, message",
    [({"run.grid": "22x12"}, "variables and grid"), ({"static.basis_size": 500}, "saved training states")],
)
def test_unfit_training_data_is_refused(training, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        simulate("mixing-layer", training[1] | change, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()
