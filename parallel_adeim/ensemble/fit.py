"""One implicit stage of the followers' coefficients.

A member is u = c L, where the rows of L are the leaders. From du/dt = f(u) follows

    dc/dt · L = f(c L) − c f(L),

which is solved for dc/dt by damped least squares on a sample. The right-hand side is only the *difference* between a
member and its leaders, so c changes far more slowly than any state, and its steps are not bound by a CFL limit.
"""

import numpy as np

from ..common.arrays import TINY, Array
from .sample import Sample, directions

#: Iterations with one Jacobian, each of which must shrink the update by this factor.
_ITERATIONS, _CONTRACTION = 8, 0.5
#: Jacobians that a member may have of its own, once the shared one has failed it.
_OWN_JACOBIANS = 3
#: How far a free change is freed from the base. The rest keeps it bounded where the equation leaves it open.
_FREED = 0.95
#: Directions relax below this share of the damping. Each span moves the state by about as much.
_RELAXING = 0.25
#: The nudge of a difference, as a share of the state.
_NUDGE = 1e-7
#: Members that are solved together: enough to hide the interpreter, and few enough to bound the memory.
_TOGETHER = 256


class Fit:
    """Solves c = base + weight · dc/dt. The unknown x is the change of the state, in orthonormal directions."""

    def __init__(self, sample: Sample, weight: float, free: Array, damping: float) -> None:
        """`free` projects on the changes for which the base hardly counts."""
        self._sample, self._weight = sample, weight
        left, values, self._modes = directions(sample.leaders, damping)
        self._factor = np.linalg.qr(sample.leaders.T)[1].T
        self._to_coefficients = (left * (values / (values**2 + damping**2))).T
        self._from_coefficients = sample.leaders @ self._modes
        self._retained = self._from_coefficients @ (left * (values / (values**2 + (_RELAXING * damping) ** 2))).T
        self._inertia = np.eye(len(values)) - _FREED * self._to_coefficients @ free @ self._from_coefficients
        #: The share of each direction that the damping leaves unfitted.
        self._unfitted = damping**2 / (values**2 + damping**2)

    def _defect(self, members: Array, base: Array, x: Array) -> tuple[Array, Array]:
        """What x lacks of solving the equation, and the norm of the drift that the leaders cannot follow."""
        drift = self._sample.drift(members, base + x @ self._to_coefficients)
        fitted = drift @ self._modes
        outside = np.einsum("ij,ij->i", drift, drift) - np.square(fitted) @ (1 - self._unfitted**2)
        return self._weight * fitted - x @ self._inertia, np.sqrt(np.maximum(outside, 0))

    def _inverse_jacobian(self, member: int, base: Array, x: Array) -> Array:
        size = len(x)
        nudge = _NUDGE * (np.linalg.norm((base + x @ self._to_coefficients) @ self._factor) or 1.0)
        defects = self._defect(np.full(size + 1, member), base, x + nudge * np.eye(size + 1, size))[0]
        try:
            return np.linalg.inv((defects[-1] - defects[:-1]) / nudge)
        except np.linalg.LinAlgError:
            return np.eye(size)

    def _iterate(self, members: Array, base: Array, x: Array, inverses: Array, targets: Array) -> Array:
        """Improve x in place. Returns each member's unfitted drift, infinite unless it has converged."""
        lost, last = np.full(len(members), np.inf), np.full(len(members), np.inf)
        active, previous = np.arange(len(members)), x.copy()
        for _ in range(_ITERATIONS):
            defect, outside = self._defect(members[active], base[active], x[active])
            update = defect @ inverses if inverses.ndim == 2 else np.einsum("ij,ijk->ik", defect, inverses[active])
            length = np.linalg.norm(update, axis=1)
            better, done = length < last[active], length <= targets[active]
            x[active[~better]] = previous[active[~better]]
            previous[active] = x[active]
            x[active[better]] += update[better]
            lost[active[done]] = outside[done]
            going = ~done & (length < _CONTRACTION * last[active])
            last[active] = length
            if not (active := active[going]).size:
                break
        return lost

    def _solve_together(self, members: Array, base: Array, x: Array, shared: Array, targets: Array) -> Array:
        lost = self._iterate(members, base, x, shared, targets)
        for _ in range(_OWN_JACOBIANS):
            if not (left := np.flatnonzero(~(lost < np.inf))).size:
                break
            inverses, again = np.array([self._inverse_jacobian(members[n], base[n], x[n]) for n in left]), x[left]
            lost[left] = self._iterate(members[left], base[left], again, inverses, targets[left])
            x[left] = again
        return np.where(lost < np.inf, lost, np.inf)

    def relaxed(self, coefficients: Array, rest: Array) -> Array:
        """Coefficients of nearly the same states, that go back to `rest` in the directions which are damped.

        A direction of the leaders may decay faster than a member's part in it. That part's coefficient then grows,
        and would stay, beyond the reach of any fit, to amplify the leaders' errors.
        """
        return rest + (coefficients - rest) @ self._retained  # type: ignore[no-any-return]

    def solve(self, members: Array, base: Array, guess: Array, precision: Array) -> tuple[Array, Array]:
        """The coefficients, and the rate at which each member loses accuracy: infinite where there is no solution.

        States are found to the shares `precision` of their norms. The first member's Jacobian serves all for which
        it converges, so all ranks should pass the same one.
        """
        x = (guess - base) @ self._from_coefficients
        shared = np.nan_to_num(self._inverse_jacobian(members[0], base[0], x[0]))
        targets = np.maximum(precision * np.linalg.norm(guess @ self._factor, axis=1), TINY)
        lost = np.empty(len(members))
        for first in range(0, len(members), _TOGETHER):
            part = slice(first, first + _TOGETHER)
            lost[part] = self._solve_together(members[part], base[part], x[part], shared, targets[part])
        return np.where(lost[:, None] < np.inf, base + x @ self._to_coefficients, guess), lost
