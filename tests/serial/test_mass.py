"""M dq/dt = f, against the matrix exponential."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import distance, signal_error
from systems import Pulse, Ring, reduced, stepped

from parallel_adeim import AdaptiveModel, InputError, System

END = 0.4
STEPS = 1000


def error_of(model, pulse, steps, looks):
    """After so many steps, and the worst at so many times on the way."""
    ours, exact = [pulse.initial], [pulse.initial]
    for _ in range(looks):
        ours.append(stepped(model, steps // looks).state())
        exact.append(pulse.exact(model.time))
    return signal_error(*np.array([ours, exact])[..., None])


@pytest.mark.parametrize("settings", [{}, {"adeim.refresh_every": 3, "adeim.samples": 80}], ids=["default", "sampled"])
def test_a_pulse_is_within_a_percent_where_lumping_is_not(settings):
    pulse = Pulse()
    exact = pulse.exact(END)
    with AdaptiveModel(pulse.system(), END / STEPS, settings) as model:
        error = error_of(model, pulse, STEPS, 4)
    assert error < 0.01 < 0.1 < distance(pulse.exact(END, pulse.lumped), exact)
    assert model.fallback_steps < 0.05 * STEPS and model.estimated_error() == pytest.approx(error, rel=0.2)


def test_between_refreshes_only_sampled_rows_are_evaluated():
    pulse = Pulse()
    settings = {
        "adeim.refresh_every": 4,
        "adeim.samples": 80,
        "adeim.startup_steps": 12,
        "output.estimate_error": False,
    }
    with AdaptiveModel(pulse.system(), END / STEPS, settings, check=False) as model:
        stepped(model, 20)
        pulse.evaluated.clear()
        stepped(model, 3)
    assert pulse.evaluated and max(pulse.evaluated) < 120


@pytest.mark.parametrize("diffusivity", [2e-5, 10.0], ids=["not stiff", "stiff"])
def test_full_steps_and_the_estimate(diffusivity):
    pulse = Pulse(nodes=100, diffusivity=diffusivity)
    with AdaptiveModel(pulse.system(), 2e-4, {"adeim.startup_steps": 100}) as model:
        error = error_of(model, pulse, 50, 50)
    assert distance(model.state(), pulse.exact(0.01)) < 1e-3 and model.estimated_error() == pytest.approx(
        error, rel=0.3
    )


def test_a_mass_that_couples_variables_of_other_units_and_rows_that_f_does_not_read():
    """With M f in place of f, the solution is the ring's own."""
    ring = Ring(nodes=60, unit=1e6)
    units = scipy.sparse.diags(np.tile([1, 1e6], 60))
    mixing = scipy.sparse.diags([0.2, 1.0, 0.3], [-5, 0, 1], (120, 120))
    mass = (scipy.sparse.diags(np.linspace(1e-3, 1e3, 120)) @ mixing @ scipy.sparse.linalg.inv(units.tocsc())).tocsr()
    pattern = abs(mass) @ (ring.pattern + scipy.sparse.eye(120))

    def restrict(rows, columns):
        def on_rows(values, t):
            state = np.ones(120)
            state[columns] = values
            return mass[rows] @ ring.rhs(state, t)

        return on_rows

    model = reduced(ring, 100, rhs=lambda q, t: mass @ ring.rhs(q, t), pattern=pattern, restrict=restrict, mass=mass)
    assert distance(model.state() / units.diagonal(), ring.exact(0.2) / units.diagonal()) < 2e-3
    assert model.fallback_steps == 0


def test_a_mass_may_have_zeros_on_its_diagonal():
    """A damped string in its symmetric form."""
    count = 40
    lumps = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (count, count)) / 6
    springs = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (count, count))
    mass = scipy.sparse.bmat([[0.1 * lumps, lumps], [lumps, None]]).tocsr()
    matrix = scipy.sparse.block_diag([springs, lumps]).tocsr()
    start = np.r_[np.exp(-(np.linspace(-3, 3, count) ** 2)), np.zeros(count)]

    def restrict(rows, columns):
        return lambda values, t: matrix[rows][:, columns] @ values

    with AdaptiveModel(System(start, lambda q, t: matrix @ q, matrix, restrict, mass=mass), 0.1) as model:
        state = stepped(model, 20).state()
    assert distance(state, scipy.linalg.expm(2 * np.linalg.solve(mass.toarray(), matrix.toarray())) @ start) < 1e-4


def test_restrict_gets_the_columns_of_its_own_pattern_alone():
    pulse = Pulse(nodes=100)
    pulse.linear = -scipy.sparse.eye(100, format="csr") / 100
    restrict = pulse.restrict
    pulse.restrict = lambda rows, columns: restrict(rows, columns) if np.array_equal(rows, columns) else None
    with AdaptiveModel(pulse.system(), 0.01) as model:
        assert distance(stepped(model, 50).state(), pulse.exact(0.5)) < 1e-3 and not model.fallback_steps


def test_a_checkpoint_is_exact_and_belongs_to_a_system_with_a_mass():
    pulse = Pulse(nodes=100)
    with AdaptiveModel(pulse.system(), 1e-3) as model, AdaptiveModel(pulse.system(), 1e-3) as other:
        other.restore(saved := stepped(model, 30).checkpoint())
        np.testing.assert_array_equal(stepped(model, 10).state(), stepped(other, 10).state())
    with AdaptiveModel(pulse.system(mass=None), 1e-3) as plain, pytest.raises(InputError, match="mass = True"):
        plain.restore(saved)


def _with_row(mass, row):
    changed = mass.tolil()
    changed[7] = row
    return changed


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda mass: mass[:-1, :-1], r"mass has the shape \(99, 99\)"),
        (lambda mass: mass.toarray(), "mass must be a SciPy sparse matrix or a PETSc Mat"),
        (lambda mass: mass * 1j, "mass must have real and finite entries"),
        (lambda mass: mass * np.nan, "mass must have real and finite entries"),
        (lambda mass: _with_row(mass, 0), "mass is singular: its row 7 is zero"),
        (lambda mass: _with_row(mass, mass[8].toarray()), "mass is singular"),
        (lambda mass: mass - scipy.sparse.eye(100) / 100, "mass is singular"),
    ],
)
def test_a_bad_mass_is_refused_by_name(change, message):
    pulse = Pulse(nodes=100)
    with pytest.raises(InputError, match=message):
        pulse.system(mass=change(pulse.mass))
