import numpy as np
import pytest
from building import advanced, final_state, started
from helpers import distance, thorough
from mpi4py import MPI
from scipy.optimize import brentq

from parallel_adeim.core.errors import StepError
from parallel_adeim.grid.model import GridModel
from parallel_adeim.problems import mixing_layer
from parallel_adeim.problems.mixing_layer import GAMMA, GAS_CONSTANT, HEIGHT, LENGTH, MixingLayer, conserved

FULL = {"run.method": "full"}


def test_reference_values():
    stepper = advanced(started(FULL | {"run.grid": "100x100"}), 1600)
    fields = np.array([stepper.model.values(stepper.state(), name).reshape(100, 100) for name in MixingLayer.fields])
    expected = [
        [6.80502, 285.859, 164.390, 1.58336e6, 596.662],
        [3.36398, 425.250, 16.3360, 1.51704e6, 1156.43],
        [11.4230, 162.418, 124.553, 1.82843e6, 410.464],
        [8.92637, 185.702, 38.8104, 1.32908e6, 436.712],
    ]
    found = [fields[:, 50, 25], fields[:, 10, 5], fields[:, 80, 20], fields.mean(axis=(1, 2))]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_cold_case_heats_the_inlet_to_its_own_temperature():
    stepper = advanced(started({"run.method": "explicit", "run.grid": "40x20", "problem.inlet_temperature": 700}), 1500)
    inlet = stepper.model.values(stepper.state(), "temperature").reshape(20, 40)[:, 0]
    np.testing.assert_allclose(inlet[[2, -3]], [700, 300], rtol=0.02)


class ShockTube(MixingLayer):
    along: int = 0

    def initial(self, x):
        left = x[self.along] < 0.5 * (LENGTH, HEIGHT)[self.along]
        return np.where(left, 1.0, 0.125), 0.0, 0.0, np.where(left, 1e5, 1e4) / (GAMMA - 1)

    def boundary(self, q, axis, side, x, t):
        return q


def sod_density(speed):
    """The exact solution at x / t = `speed`."""
    g, (rho_l, p_l), (rho_r, p_r) = GAMMA, (1.0, 1e5), (0.125, 1e4)
    c, mu = np.sqrt(g * p_l / rho_l), (g - 1) / (g + 1)

    def behind_fan(p):
        return 2 * c / (g - 1) * (1 - (p / p_l) ** ((g - 1) / (2 * g)))

    p = brentq(lambda p: behind_fan(p) - (p - p_r) * np.sqrt((1 - mu) / (rho_r * (p + mu * p_r))), p_r, p_l)
    u, shocked = behind_fan(p), rho_r * (p + mu * p_r) / (p_r + mu * p)
    in_fan = np.clip(speed, -c, u * (g + 1) / 2 - c)
    fan = rho_l * (1 - mu - mu * in_fan / c) ** (2 / (g - 1))
    return np.select([speed < u, speed < u * shocked / (shocked - rho_r)], [fan, shocked], rho_r)


@pytest.mark.parametrize("axis", [thorough(0), 1])
def test_converges_to_sods_solution(axis):
    length, errors = (LENGTH, HEIGHT)[axis], []
    for cells in (100, 400, 1600):
        given = FULL | {"run.grid": (cells, 3)[:: 1 - 2 * axis], "run.dt": length / cells / 2000}
        stepper = advanced(started(given, ShockTube(viscosity=0, along=axis)), cells)
        density = stepper.model.values(stepper.state(), "density").reshape(stepper.model.geometry.shape).mean(axis=axis)
        errors.append(
            np.abs(density - sod_density((stepper.model.geometry.coordinates(axis) - length / 2) / stepper.time)).mean()
        )
    assert errors[2] < 0.5 * errors[1] < 0.25 * errors[0] and errors[2] < 5e-3


@pytest.mark.parametrize("method", ["full", "explicit"])
def test_second_order_in_time(method):
    given = {"run.method": method, "run.grid": "20x12", "solver.tolerance": 1e-14}
    states = [final_state(given | {"run.dt": 1e-5 / steps}, steps) for steps in (20, 40, 80, 160)]
    differences = [distance(a, b) for a, b in zip(states, states[1:], strict=False)]
    np.testing.assert_allclose(np.log2(np.divide(differences[:-1], differences[1:])), 2, atol=0.15)


def smooth_flow(x, y):
    a, b = 2 * np.pi * x / LENGTH, 2 * np.pi * y / HEIGHT
    return 100 * np.sin(a) * np.cos(b), 60 * np.cos(a + 1) * np.sin(b + 2), 400 + 10 * np.sin(a + b)


def viscous_divergence(x, y, stresses):
    """∇·F_v of the smooth flow, by differences far finer than any grid."""

    def derivative(function, axis):
        dx, dy = 1e-6 * (axis == 0), 1e-6 * (axis == 1)
        return lambda x, y: (np.array(function(x + dx, y + dy)) - function(x - dx, y - dy)) / 2e-6

    def flux(x, y, axis):
        (u, v, _), (ux, vx, tx), (uy, vy, ty) = (
            smooth_flow(x, y),
            *(derivative(smooth_flow, a)(x, y) for a in (0, 1)),
        )
        xx, yy = (ux / 3, vy / 3) if stresses == "paper" else (2 * ux - 2 / 3 * (ux + vy), 2 * vy - 2 / 3 * (ux + vy))
        first, second = ((xx, uy + vx), (uy + vx, yy))[axis]
        return first, second, first * u + second * v + mixing_layer.HEAT_CAPACITY / 0.713 * (tx, ty)[axis]

    return sum(derivative(lambda x, y, axis=axis: flux(x, y, axis), axis)(x, y) for axis in (0, 1))


@pytest.mark.parametrize("stresses", ["paper", "stokes"])
def test_viscous_operator_converges_at_second_order(stresses):
    errors = []
    for cells in ((24, 18), (48, 36), (96, 72)):
        viscous, inviscid = (
            GridModel(MixingLayer(viscosity=eta, stresses=stresses), cells, MPI.COMM_SELF) for eta in (1.0, 0.0)
        )
        x, y = np.meshgrid(*map(viscous.geometry.coordinates, (0, 1)))
        u, v, temperature = smooth_flow(x, y)
        state = (np.stack(conserved(u, v, 5 * GAS_CONSTANT * temperature, temperature), -1) / viscous.scales).ravel()
        found = (viscous.rhs(state, 0) - inviscid.rhs(state, 0)).reshape(*x.shape, 4) * viscous.scales
        exact = viscous_divergence(x, y, stresses)
        errors.append([distance(found[1:-1, 1:-1, v + 1], exact[v, 1:-1, 1:-1]) for v in range(3)])
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)


def test_a_grid_of_several_patches_equals_one_shifted_by_a_cell():
    """Patch borders fall elsewhere in the flow when the first row and column are cut off."""
    rates = []
    for cut in (0, 1):
        h = LENGTH / 1100, HEIGHT / 40
        box = type("Box", (MixingLayer,), {"domain": ((cut * h[0], LENGTH), (cut * h[1], HEIGHT))})
        model = GridModel(box(), (1100 - cut, 40 - cut), MPI.COMM_SELF)
        u, v, temperature = smooth_flow(*np.meshgrid(*map(model.geometry.coordinates, (0, 1))))
        state = (np.stack(conserved(u, v, 1e6, temperature), -1) / model.scales).ravel()
        rates.append(model.rhs(state, 0).reshape(40 - cut, 1100 - cut, 4)[2 - cut :, 2 - cut :])
    assert distance(*rates) < 1e-10


def test_all_solvers_agree():
    given = FULL | {"run.grid": "20x12", "solver.tolerance": 1e-12}
    expected = final_state(given | {"solver.type": "fixed-point"}, 10)
    for solver in ("newton", "newton-unpreconditioned"):
        assert distance(final_state(given | {"solver.type": solver}, 10), expected) < 1e-10


def test_newton_takes_over_for_stiff_steps():
    stiff = FULL | {"run.grid": "20x12", "run.dt": 1e-5}
    with pytest.raises(StepError, match="SNES did not converge .DIVERGED"):
        advanced(started(stiff | {"solver.type": "fixed-point"}), 5)
    stepper = advanced(started(stiff), 5)
    assert stepper.newton_steps == 5
    assert distance(stepper.state(), final_state(stiff | {"run.dt": 1e-6}, 50)) < 0.02


@pytest.mark.parametrize("temperature", [700, 1200])
def test_default_explicit_step_is_stable_and_near_the_limit(temperature):
    given = {
        "run.method": "explicit",
        "run.grid": "60x60",
        "run.steps": 1,
        "problem.inlet_temperature": temperature,
    }
    stepper = advanced(started(given), 1500)
    assert stepper.model.fault(stepper.state()) is None
    with pytest.raises(StepError):
        advanced(started(given | {"run.dt": 1.4 * stepper.dt}), 1500)
