"""The sizes that ADEIM's errors are relative to, and the units in which its basis weighs the variables."""

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..integrate.measure import LAST_BITS, LEAST_SHARE, ErrorMeasure, norms, round_off_response
from ..linalg.update import WINDOW_TOLERANCE
from ..model.base import Model

#: The size of a variable that has always been zero. Its first change is then an event, however small.
_AT_REST = 2.0**-200
#: The basis gets new units once the sizes in its present ones differ by this factor.
_IMBALANCE = 16.0
#: What a step loses to round-off, as a share of the state's norm.
_NOISE = 4 * WINDOW_TOLERANCE


class Sizes:
    """A variable's size is its signal so far, with the floors of the error measure. Arrays have one for each variable.

    The reduced model's state is the model's own, divided by `units`. Methods that take a state are collective.
    """

    KEYS = Keys(values="_values", response="_response", units="units", least="least")

    def __init__(self, model: Model, target: float) -> None:
        self._model = model
        self._target = target
        self.measure = ErrorMeasure(model)
        self._values = np.ones(model.rows.variables)
        #: What f makes of round-off in the state, over `LAST_BITS`. It is all that a variable has which should be zero.
        self._response = np.zeros_like(self._values)
        #: Powers of two, so that they change no bit.
        self.units = np.ones_like(self._values)
        #: The smallest size in those units.
        self.least = 1.0

    def measure_round_off(self, state: Array, t: float, stable_step: float) -> None:
        self._response = round_off_response(self._model, state, t, stable_step, np.asarray)[0] / LAST_BITS

    def follow(self, state: Array) -> None:
        """Take in one of the model's own states."""
        measure = self.measure
        measure.follow(state)
        floor = np.maximum(LEAST_SHARE * (norms(self._model, state)[0] + self._response), _AT_REST)
        self._values = np.maximum(measure.signal[0] + measure.negligible[0] / self._target, floor)
        self.least = float((self._values / self.units).min())

    @property
    def are_unbalanced(self) -> bool:
        return bool((self._values / self.units).max() > _IMBALANCE * self.least)

    def balance(self) -> None:
        """Choose units in which all sizes are alike."""
        exponents = np.frexp(self._values)[1]
        self.units = np.ldexp(1.0, exponents - exponents.max())
        self.least = float((self._values / self.units).min())

    def error(self, distance: float, norm: float) -> float:
        """The most that a distance between reduced states of this norm can be of any variable's size."""
        return max(distance - _NOISE * norm, 0.0) / self.least

    def worst_error(self, distances: Array, norm: float) -> float:
        """Likewise from each variable's own distance."""
        return float(np.maximum((distances - _NOISE * norm) * self.units / self._values, 0.0).max())
