"""The error measure of every method, and the cut that keeps nonnegative variables so.

A variable's *signal* is the largest norm of its change since the start, max ‖q(t) − q(0)‖. Its error is the norm of its
difference from the true state, over its signal. So neither its unit nor its zero matters. Round-off does not count, nor
does a difference within the model's absolute tolerance.

Arrays have a row for each of the model's `systems` and a column for each variable. All functions are collective.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..linalg.rows import scale_variables, squared_distances, summed
from ..model.base import Model

#: The relative change of a double's last two bits.
LAST_BITS = 2.0**-51
#: Two results of a step differ by up to so many times the round-off of one, since they combine many stages.
ROUND_OFF_MARGIN = 16
#: Where round-off is not measured, a signal counts as at least this share of its variable's magnitude.
LEAST_SHARE = 1e-8
_KEYS = Keys(signal="signal", round_off="round_off", worst="_worst", earlier_signal="_earlier_signal")


def distances(model: Model, *pairs: tuple[Array, Array | None]) -> Array:
    """For each pair of states, the norms of their difference; with None for the second, those of the first."""
    squares = np.empty((len(pairs), model.systems, model.rows.variables))
    for (first, second), out in zip(pairs, squares, strict=True):
        squared_distances(first, first if second is None else second, float(second is not None), out)
    return np.sqrt(summed(model.comm, squares))


def norms(model: Model, vector: Array) -> Array:
    found: Array = distances(model, (vector, None))[0]
    return found


def by_system(model: Model, vector: Array) -> Array:
    """A view shaped (systems, cells, variables)."""
    variables = model.rows.variables
    return vector.reshape(model.systems, vector.size // (model.systems * variables), variables)


def times(model: Model, vector: Array, factors: Array) -> Array:
    """A copy with each variable times its factor."""
    out = np.empty(vector.size)
    for_all = np.broadcast_to(factors, (model.systems, model.rows.variables)).astype(float, order="C")
    scale_variables(np.ascontiguousarray(vector), for_all, out)
    return out


def products(model: Model, first: Array, second: Array) -> Array:
    """Each variable's part of the inner product."""
    return summed(model.comm, np.einsum("scv,scv->sv", by_system(model, first), by_system(model, second)))


def round_off_response(model: Model, state: Array, t: float, h: float, damp: Callable[[Array], Array]) -> Array:
    """What a step of length `h` makes of a disturbance of the last bits of the state and the time, through f.

    `damp` does to a change of h·f what the step does. Both points lie on one side of the given one, since f may jump
    just there.
    """
    disturbance = LAST_BITS * np.sign(model.rows.noise(2)) * state
    change = model.rhs(state + disturbance, t + math.ulp(t))
    model.combine_rhs(state + 3 * disturbance, t + 2 * math.ulp(t), change, h, 0.0, change, -h)
    return np.nan_to_num(norms(model, damp(change)), posinf=0.0)


class ErrorMeasure:
    """Follows the signals of a trajectory from the model's `origin`, and the errors that are found for it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.reset()

    def reset(self) -> None:
        shape = self._model.systems, self._model.rows.variables
        self.signal = np.zeros(shape)
        #: The sum of what the steps may have lost to round-off.
        self.round_off = np.zeros(shape)
        #: The largest difference that has counted in a frame.
        self._worst = np.zeros(shape)
        #: That of a trajectory which this one repeats. Steps must not use it, or a growing variable would go unseen.
        self._earlier_signal = np.zeros(shape)
        self.negligible = self._model.negligible()

    def start(self, state: Array, t: float) -> None:
        """A trajectory that starts at t = 0 gives the model its origin."""
        if t == 0:
            self._model.origin = state.copy()
        self.reset()
        self.follow(state)

    def follow(self, *states: Array) -> None:
        changes = distances(self._model, *((state, self._model.origin) for state in states))
        self.signal = np.fmax(self.signal, changes.max(axis=0))

    def difference(self, state: Array, true: Array) -> Array:
        """What counts of it, for lifted states. The true one joins the signals, and the other those at zero."""
        full = self._model.full
        origin = full.origin
        difference, change, other_change = distances(full, (state, true), (true, origin), (state, origin))
        self.signal = np.fmax(self.signal, change)
        counted: Array = np.maximum(difference - self.round_off - self.negligible, 0.0)
        self.signal = np.where((self.signal <= self.round_off) & (counted > 0), other_change, self.signal)
        return counted

    def relative(self, difference: Array, least_signal: Array | float = 0.0) -> float:
        """The error of the worst variable, by the signals so far."""
        error = float(ratio(difference, np.maximum(self.signal, least_signal)).max())
        return error if math.isfinite(error) else math.inf

    def note_frame(self, difference: Array) -> None:
        self._worst = np.maximum(self._worst, difference)

    def keep_frames_of(self, earlier: "ErrorMeasure") -> None:
        """For a trajectory that repeats one whose frames stay."""
        self._earlier_signal = earlier.signal
        self._worst = earlier._worst

    @property
    def error(self) -> float:
        """That of the worst variable in the worst frame."""
        return self.relative(self._worst, self._earlier_signal)

    @property
    def errors(self) -> Array:
        """Likewise of each system."""
        return ratio(self._worst, self.signal).max(axis=1)

    @property
    def worst_variable(self) -> str:
        return self._model.variable_names[int(ratio(self._worst, self.signal).max(axis=0).argmax())]

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(small=_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)


def cut_off(model: Model, state: Array, *alike: Array) -> Array:
    """Raise the state to zero in place, and the vectors `alike` by as much. Returns that change's norms."""
    squares = np.zeros((model.systems, model.rows.variables))
    if not model.nonnegative:
        return squares
    for v in model.nonnegative if state.min(initial=0) < 0 else ():
        below = np.minimum(by_system(model, state)[:, :, v], 0.0)
        squares[:, v] = np.einsum("sc,sc->s", below, below)
        for vector in (state, *alike):
            by_system(model, vector)[:, :, v] -= below
    return np.sqrt(summed(model.comm, squares))


def refuse_sinks(model: Model, state: Array, t: float, most_rate: Array | float) -> None:
    """Raise StepError if f draws on a variable where it is zero, by more than this norm. No shorter step would help."""
    is_drawn = norms(model, np.minimum(model.rhs(state, t), 0.0) * (state == 0)) > most_rate
    for v in model.nonnegative:
        if is_drawn[:, v].any():
            raise StepError(f"the equations drive {model.variable_names[v]} below zero, and it is declared nonnegative")
