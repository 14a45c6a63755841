"""A researcher's own predictor and basis, and least-squares Petrov–Galerkin projection."""

import numpy as np
import pytest
import scipy.linalg
from building import advanced, final_state, started
from helpers import ADEIM, SMALL, assert_same_result, distance
from scipy.optimize import least_squares
from systems import DT, SETTINGS, Pulse, Ring, heun, stepped

from parallel_adeim import AdaptiveModel, InputError, RunError, simulate

SHORT = SMALL | {"run.steps": 30, "run.dt": 5e-8}
DETONATION = {"problem.name": "detonation", "run.grid": 48, "run.dt": 0.01, "solver.tolerance": 1e-13}
LSPG = {"adeim.projection": "lspg"}


def five_euler_steps(rhs, state, t, dt):
    for n in range(5):
        state = state + dt / 5 * rhs(state, t + n * dt / 5)
    return state


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ({"adeim.limit": False}, heun),
        ({"adeim.limit": False, "problem.clustering": 3.0, "run.dt": 2e-8, "problem.pulse_amplitude": 0.3}, heun),
        ({"run.preset": "paper"}, five_euler_steps),
    ],
)
def test_our_predictor_as_a_hook_gives_the_same_run(ours, theirs):
    sizes = set()
    start = advanced(started(SHORT | ours), 12).state()
    usual = advanced(started(SHORT | ours), 22)
    own = advanced(started(SHORT | ours, predictor=lambda *given: sizes.add(given[1].size) or theirs(*given)), 22)
    assert distance(own.state() - start, usual.state() - start) < 1e-6
    assert min(sizes) < max(sizes) == start.size
    assert own.fallback_steps == 0


def test_a_predictor_sees_the_systems_own_units_and_time():
    ring = Ring(unit=1e6)
    calls = []

    def predictor(rhs, state, t, dt):
        calls.append((t, distance(rhs(state, t), ring.rhs(state, t)), state.copy()))
        return heun(rhs, state, t, dt)

    with AdaptiveModel(ring.system(time=3.0), DT / 4, SETTINGS, check=False, predictor=predictor) as model:
        stepped(model, 30)
        assert (calls[-1][0], model.choices["predictor"]) == (pytest.approx(model.time), "own")
        assert distance(calls[-1][2], model.state()) < 1e-13
    assert max(call[1] for call in calls) < 1e-12


@pytest.mark.parametrize("predictor", [lambda rhs, q, t, dt: q, lambda rhs, q, t, dt: q * np.nan], ids=["idle", "nan"])
def test_a_useless_predictor_leaves_the_steps_to_the_implicit_model(predictor):
    given = {"problem.name": "detonation", "run.grid": 256}
    stepper = advanced(started(given | ADEIM, predictor=predictor), 300)
    assert distance(stepper.state(), final_state(given | {"run.method": "full"}, 300)) < 1e-3
    assert stepper.fallback_steps > 200


@pytest.mark.parametrize(
    "predictor, message",
    [
        (lambda rhs, q, t, dt: None, "returned None"),
        (lambda rhs, q, t, dt: q[1:], r"returned the shape \(1975,\)"),
        (lambda rhs, q, t, dt: rhs(q[:5], t), r"called `rhs` with the shape \(5,\)"),
        (lambda rhs, q, t, dt: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_predictor_that_fails_ends_the_run_with_one_clear_error(tmp_path, predictor, message):
    with pytest.raises(RunError, match=f"`predictor` {message}"):
        simulate(None, SHORT, output=tmp_path, predictor=predictor)


def test_a_restart_repeats_a_run_with_its_predictor_and_lspg(tmp_path):
    split = simulate(None, SHORT | LSPG | {"run.steps": 19}, output=tmp_path / "split", predictor=heun).folder
    with pytest.raises(InputError, match="your own `predictor`"):
        simulate(restart=split)
    continued = simulate(None, {"run.steps": 30}, restart=split, predictor=heun)
    assert_same_result(continued, simulate(None, SHORT | LSPG, output=tmp_path / "unbroken", predictor=heun))


def dense_lspg_step(f, basis, rows, weights, q, t, dt, scheme):
    """Each stage minimises its weighted residual on these rows."""

    def stage(base, weight, time):
        def residual(x):
            return weights * (basis @ x - base - weight * f(basis @ x, time))[rows]

        return basis @ least_squares(residual, basis.T @ q, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    if scheme == "implicit-euler":
        return stage(q, dt, t + dt)
    gamma = 2 - 2**0.5
    middle = stage(q + gamma * dt / 2 * f(q, t), gamma * dt / 2, t + gamma * dt)
    return stage((middle - (1 - gamma) ** 2 * q) / (gamma * (2 - gamma)), gamma * dt / 2, t + dt)


@pytest.mark.parametrize("projection", ["galerkin", "odeim"])
@pytest.mark.parametrize(
    "given", [DETONATION, {"run.grid": "8x6", "run.dt": 2e-6, "solver.tolerance": 1e-13}], ids=["euler", "tr-bdf2"]
)
def test_the_static_lspg_model_agrees_with_a_dense_formula(tmp_path, given, projection):
    simulate(None, given | {"run.method": "full", "run.steps": 40, "output.save_every": 4}, output=tmp_path)
    static = {"run.method": "static", "static.training": [tmp_path], "static.basis_size": 4}
    static |= given | {"static.projection": projection}
    stepper = started(static | LSPG)
    model = stepper.model
    rows = slice(None) if stepper.sample_rows() is None else stepper.sample_rows()
    q = stepper.state()
    for step in range(5):
        q = dense_lspg_step(model.rhs, stepper.basis(), rows, 1.0, q, step * stepper.dt, stepper.dt, model.scheme)
    assert distance(advanced(stepper, 5).state(), q) < 1e-8 < 1e-6 < distance(final_state(static, 5), q)


def test_adeims_lspg_step_agrees_with_a_dense_formula():
    given = DETONATION | LSPG | {"adeim.refresh_every": 4, "adeim.limit": False, "adeim.recover": False}
    stepper = advanced(started(given | {"adeim.samples": 20, "adeim.basis_size": 3}), 17)
    before = stepper.state()
    sampler = advanced(stepper, 18).adeim.sampler
    basis = stepper.basis()
    rows = sampler.rhs.mesh.owned
    q = basis @ (basis.T @ before)
    expected = dense_lspg_step(stepper.model.rhs, basis, rows, sampler.solve_weights, q, 0.0, 0.01, "implicit-euler")
    assert distance(stepper.state() - before, expected - before) < 1e-6


def test_lspg_takes_a_mass_matrix():
    pulse = Pulse()
    with AdaptiveModel(pulse.system(), 1e-3, LSPG | {"adeim.limit": False}, check=False) as model:
        assert distance(stepped(model, 100).state(), pulse.exact(0.1)) < 3e-3
    assert model.fallback_steps == 0


@pytest.mark.parametrize("given", [{}, {"adeim.form": "plain"}, {"problem.clustering": 3.0, "run.dt": 2e-8}])
def test_a_results_basis_is_the_last_one_in_physical_units(tmp_path, given):
    seen = []
    result = simulate(None, SHORT | given, output=tmp_path, observer=lambda view: seen.append(view.basis()))
    basis = result.basis()
    assert basis.shape == (6, 4, 19, 26)
    state = np.array(
        [result.field(name, -1) / scale for name, scale in zip(result.variables, result.scales, strict=True)]
    )
    scaled = (basis / result.scales[:, None, None]).reshape(6, -1).T
    assert distance(scaled @ np.linalg.lstsq(scaled, state.ravel(), rcond=None)[0], state.ravel()) < 1e-12
    if not result.edges:
        rows = np.moveaxis(scaled.reshape(4, -1, 6), 0, 1).reshape(-1, 6)
        assert scipy.linalg.subspace_angles(rows, seen[-1]).max() < 1e-9


def test_a_run_without_reduced_steps_has_no_basis(tmp_path):
    with pytest.raises(InputError, match="took no reduced step"):
        simulate(None, SHORT | {"run.steps": 5}, output=tmp_path).basis()


def test_a_run_that_ends_in_implicit_steps_keeps_its_last_basis(tmp_path):
    def tiring(rhs, state, t, dt):
        return heun(rhs, state, t, dt) * (1.0 if t < 1e-6 else np.nan)

    result = simulate(None, SHORT | {"run.steps": 25}, output=tmp_path, predictor=tiring)
    assert result.summary["fallback_steps"] > 0
    basis = result.basis()
    assert np.isfinite(basis).all()
    np.testing.assert_array_equal(simulate(None, {"run.steps": 27}, restart=tmp_path, predictor=tiring).basis(), basis)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    given = {"run.grid": "12x8", "problem.clustering": 2.0, "run.steps": 40, "output.save_every": 4}
    simulate(None, given | {"run.method": "full"}, output=folder / "full")
    static = {"run.method": "static", "static.training": [folder / "full"], "static.basis_size": 6}
    return given, simulate(None, given | static, output=folder / "static")


@pytest.mark.parametrize("as_file", [False, True])
def test_a_static_model_takes_the_span_of_a_given_basis(trained, tmp_path, as_file):
    given, usual = trained
    basis = np.tensordot(np.random.default_rng(0).normal(size=(6, 6)), usual.basis(), 1)
    np.save(tmp_path / "basis.npy", basis)
    own = simulate(
        None, given | {"run.steps": 20}, output=tmp_path / "own", basis=tmp_path / "basis.npy" if as_file else basis
    )
    assert (own.settings["run"]["method"], own.settings["static"]["basis_size"]) == ("static", 6)
    own = simulate(None, {"run.steps": 40}, restart=own.folder)
    assert distance(own.field("pressure"), usual.field("pressure")) < 1e-9


@pytest.mark.parametrize(
    "change, settings, message",
    [
        (lambda basis: basis.swapaxes(2, 3), {}, r"\(6, 4, 12, 8\), where \(n, 4, 8, 12\)"),
        (lambda basis: basis[:0], {}, "is needed"),
        (lambda basis: basis[[0, 1, 0]], {}, "dependent: they span 2"),
        (lambda basis: basis * [[[[1.0]]], [[[np.nan]]], *[[[[1.0]]]] * 4], {}, "Vector 1 of `basis`"),
        (lambda basis: basis + 0j, {}, "real numbers"),
        (lambda basis: "nowhere.npy", {}, "neither an array nor a .npy file"),
        (lambda basis: basis, {"static.basis_size": 3}, "has 6 vectors"),
        (lambda basis: basis, {"static.training": ["earlier"]}, "takes the place of static.training"),
        (lambda basis: basis, ADEIM, "ADEIM makes its own"),
        (lambda basis: basis, {"run.method": "full"}, "method is full"),
    ],
)
def test_an_unfit_basis_is_refused_before_any_work(trained, tmp_path, change, settings, message):
    given, usual = trained
    with pytest.raises(InputError, match=message):
        simulate(None, given | settings, output=tmp_path / "never", basis=change(usual.basis()))
    assert not (tmp_path / "never").exists()
