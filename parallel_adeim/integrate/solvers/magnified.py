"""A model whose traces are magnified, so that a solver's norms and differences see them.

A *trace* is a variable that is small beside the others, such as a radical before ignition. A norm of the state does not
see it. But if it multiplies, its relative error becomes that of the whole state.

All functions are collective. Their arrays have a row for each of the model's `systems` and a column for each variable.
"""

import math
from typing import Any

import numpy as np

from ...core.arrays import Array, ratio
from ...model.base import Bands, Model, StageMatrix
from ..measure import by_system, norms

#: A trace has less than this share of the state's norm,
_TRACE = 0.1
#: and more than this, whose square is still a number.
_LEAST = 1e-120
#: The relative nudge of a difference of f.
_NUDGE = 1e-6
#: A smaller relative change of f is none. Beside a source that fills a trace fast, it would pass for growth.
_ROUND_OFF = 1e-14
#: A trace is *noise* if its rate answers so many times more strongly to the other variables than to the traces. It is
#: then what their terms leave when they cancel, such as a velocity that should be zero.
_NOISE = 1e4
#: A trace's factor is a power of two, so that no bit is lost. It changes by so many at a time, as a new one needs a
#: new matrix.
_BITS = 4
#: Likewise for the factor of the whole state, which is 1 within as many.
_OVERALL_BITS = 16


def shares(sizes: Array) -> Array:
    """Of each system's largest variable."""
    return ratio(sizes, sizes.max(axis=1, keepdims=True))


def are_small(sizes: Array, share: float = _TRACE) -> Array:
    return (sizes > _LEAST) & (shares(sizes) < share)


def _answer(model: Model, state: Array, t: float, rate: Array, direction: Array, chosen: Array) -> Array:
    """∂f/∂q times the `chosen` variables of a direction."""
    moved = state + _NUDGE * np.ravel(by_system(model, direction) * chosen[:, np.newaxis])
    change = model.rhs(moved, t) - rate
    return np.where(np.abs(change) > _ROUND_OFF * np.abs(rate), change / _NUDGE, 0.0)


def _answers(model: Model, state: Array, t: float, rate: Array, small: Array) -> tuple[Array, Array]:
    """The norms of f's answer to the other variables, and of f with its answer to the `small` ones."""
    rough = state * model.rows.noise(0)
    to_traces, to_others = (norms(model, _answer(model, state, t, rate, rough, each)) for each in (small, ~small))
    return to_others, to_traces + norms(model, rate)


def visible_sizes(model: Model, state: Array, t: float, h: float, small: Array) -> Array:
    """The norms of the `small` variables, or more where a nudge by a share of that would drown in round-off."""
    sizes = norms(model, state)
    to_others, own = _answers(model, state, t, model.rhs(state, t), small)
    return np.maximum(sizes, ratio(to_others * sizes, own + sizes / h) / _NOISE)


class Magnified(Model):
    """A state is the model's own times `factors`. All methods are collective."""

    def __init__(self, model: Model, below: float = 1e-2, share: float = 1.0) -> None:
        """A trace `below` a share of the largest variable is brought to about this other `share`.

        The defaults suit the chord method, whose own test finds the larger traces.
        """
        super().__init__(model.rows, model.scheme)
        self.describe_as(model)
        self.systems = model.systems
        self._evaluations = model._evaluations
        self._model = model
        self._below = below
        self._share = share
        #: The powers of two that the small variables called for at the last look, and the factors that came of it.
        self._bits: Any = None
        self._factors: Any = None
        self._overall = 1.0

    @property
    def factors(self) -> Array:
        """By system and variable."""
        of_traces = np.ones((self.systems, self.rows.variables)) if self._factors is None else self._factors
        factors: Array = self._overall * of_traces
        return factors

    @property
    def _is_plain(self) -> bool:
        return self._factors is None and self._overall == 1

    def normalise(self, norm: float) -> bool:
        """Bring a state of this norm near 1 as a whole, if it is far from that. Returns whether `factors` changed.

        PETSc's differences for products with the Jacobian need that.
        """
        before = self._overall
        bits = math.frexp(norm / math.sqrt(self.rows.count))[1]
        self._overall = 2.0 ** -(int(bits / _OVERALL_BITS) * _OVERALL_BITS)
        return self._overall != before

    def _bits_for(self, of_largest: Array, small: Array) -> Array:
        bits: Array = -np.frexp(np.where(small, of_largest / self._share, 0.0))[1] // _BITS * _BITS
        return bits

    def follow(self, state: Array, t: float, h: float) -> bool:
        """Suit the factors to a step of length `h` from the model's own state. Returns whether they have changed."""
        model = self._model
        if model.rows.variables == 1:
            return False
        sizes = norms(model, state)
        if self._bits is None and not sizes.all():  # what starts at zero gets the size that the step will give it
            state = state + h * np.ravel(by_system(model, model.rhs(state, t)) * (sizes == 0)[:, np.newaxis])
            sizes = norms(model, state)
        small = are_small(sizes, self._below)
        bits = self._bits_for(shares(sizes), small)
        if self._bits is not None and np.array_equal(bits, self._bits):
            return False
        self._bits = bits
        if small.any():
            visible = visible_sizes(model, state, t, h, small)
            bits = self._bits_for(ratio(visible, sizes.max(axis=1, keepdims=True)), small)
        before = self._factors
        self._factors = np.ldexp(1.0, np.maximum(bits, 0)) if (bits > 0).any() else None
        return not np.array_equal(before, self._factors)

    def magnify(self, *vectors: Array) -> None:
        """In place, from the model's own units."""
        for vector in () if self._is_plain else vectors:
            by_system(self, vector)[...] *= self.factors[:, np.newaxis]

    def shrink(self, *vectors: Array) -> None:
        """The inverse of `magnify`."""
        for vector in () if self._is_plain else vectors:
            by_system(self, vector)[...] /= self.factors[:, np.newaxis]

    def _shrunk(self, vector: Array) -> Array:
        if not self._is_plain:
            self.shrink(vector := vector.copy())
        return vector

    def combine_rhs(
        self,
        state: Array,
        t: float,
        out: Array,
        rate: float,
        same: float = 0.0,
        base: Array | None = None,
        of_base: float = 1.0,
    ) -> float:
        if self._is_plain:
            return self._model.combine_rhs(state, t, out, rate, same, base, of_base)
        own_base = None if base is None else self._shrunk(base)
        check = self._model.combine_rhs(self._shrunk(state), t, out, rate, same, own_base, of_base)
        self.magnify(out)
        change = out - state
        return 0 * check + float(change @ change)

    def stage_residual(self, x: Array, t: float, out: Array, weight: float, base: Array, share: float) -> float:
        check = self._model.stage_residual(self._shrunk(x), t, out, weight, self._shrunk(base), share)
        self.magnify(out)
        return check

    def apply_mass(self, vector: Array) -> None:
        self.shrink(vector)
        self._model.apply_mass(vector)
        self.magnify(vector)

    def fault(self, state: Array) -> str | None:
        return self._model.fault(self._shrunk(state))

    def new_dm(self) -> Any:
        return self._model.new_dm()

    def stage_bands(self, of: Model | None = None) -> Bands | None:
        return self._model.stage_bands(of or self)

    def stage_matrix(self, of: Model | None = None) -> StageMatrix | None:
        return self._model.stage_matrix(of or self)

    def jacobian_entries(self, state: Array, t: float) -> float:
        return self._model.jacobian_entries(self._shrunk(state), t)

    def saved(self) -> dict[str, Any]:
        return {"trace_bits": self._bits, "trace_factors": self._factors, "overall_factor": self._overall}

    def restore(self, saved: dict[str, Any]) -> None:
        """Without entries it begins anew."""
        self._bits = saved.get("trace_bits")
        self._factors = saved.get("trace_factors")
        self._overall = saved.get("overall_factor", 1.0)


class Frozen(Magnified):
    """The model with f taken at one time, whichever it is asked for. Nothing is magnified."""

    def __init__(self, model: Model, t: float) -> None:
        super().__init__(model)
        self.event_time = math.inf
        self._time = t

    def combine_rhs(self, state: Array, t: float, *arguments: Any, **options: Any) -> float:
        return self._model.combine_rhs(state, self._time, *arguments, **options)

    def stage_residual(self, x: Array, t: float, out: Array, weight: float, base: Array, share: float) -> float:
        return self._model.stage_residual(x, self._time, out, weight, base, share)

    def negligible(self) -> Array:
        return self._model.negligible()

    def has_raised(self) -> bool:
        return self._model.has_raised()

    def forget_exception(self) -> None:
        self._model.forget_exception()
