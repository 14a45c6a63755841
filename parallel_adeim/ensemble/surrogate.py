"""What the leaders and the pilot tell of the other members: tests of the fits, and the next leaders."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.collective import agreed
from ..integrate.control.local_error import WARNING_FACTOR
from ..integrate.measure import LAST_BITS, LEAST_SHARE, round_off_response
from ..integrate.spectrum import stable_step
from .fit import Fit, Quantity, Test, scattered
from .kriging import fitted_lengths, kernel_of, squared_distances
from .lifting import Interpolation, Lifting
from .members import Members
from .outputs import FIELDS
from .pilot import Pilot
from .schedule import Schedule
from .sizes import Sizes, series_signals, signals

#: The share of the tolerance that a stored follower may lose. In quadrature, that leaves the fit 98% of it.
LOST_SHARE = 0.2
#: Cells on which tests measure a frame's error.
TESTED_CELLS = 4096
#: One of so many leaders is drawn at random, since a pilot may not show what makes a member hard to predict.
_RANDOM_ONE_IN = 3
#: Frames that choose the next leaders,
_CHOOSING = 4
#: by a kernel of this length over the members' typical distance, which spans them all.
_CHOOSING_LENGTH = 3.0
#: The sizes come from so many leaders.
_SIZED_BY = 64
#: A variance that rounding could make.
_NEGLIGIBLE = 1e-12


class FullRunReader(Protocol):
    """Of the full runs. See `EnsembleWriter`."""

    def samples(self, members: Sequence[int], cells: Array) -> Array: ...

    def records(self, members: Sequence[int], paths: Sequence[str]) -> dict[str, Array]: ...


class Surrogate:
    """*Quantities* are numbered through the frames, and then the members' `series`. All methods are collective."""

    def __init__(self, members: Members, source: FullRunReader, schedule: Schedule, tolerance: float) -> None:
        self._members = members
        self._source = source
        self._schedule = schedule
        self._tolerance = tolerance
        self._comm = members.model.comm
        self._tested = scattered(members.model.geometry.cell_count, TESTED_CELLS)
        self._extras = members.model.extras_at(self._tested)[np.newaxis]
        #: By leader: its frames at the tested cells and then the probes, its series, and its variables' signals.
        self._frames: dict[int, Array] = {}
        self._series: dict[int, list[Array]] = {}
        self._signals: dict[int, Array] = {}
        #: By field, the largest signal of a leader.
        self._of_fields = dict.fromkeys(members.model.fields, 0.0)
        self.frames = len(schedule.frames)
        self.paths = list(members.series)
        self._is_kriged = False
        #: Kriging's, along each parameter.
        self.lengths = np.ones(members.places.shape[1])
        self.pilot: Pilot | None = None
        #: The quantities by their latest errors. Before any test, the last frame counts as the worst.
        self._worst_first = [*reversed(range(self.frames)), *range(self.frames, self.frames + len(self.paths))]
        self._is_tested = False

    @cached_property
    def _least_sizes(self) -> Array:
        """What f makes of round-off, which is all that a variable has that should be zero; and what is negligible."""
        model = self._members.model
        h = min(stable_step(model), self._schedule.time(-1))
        response = round_off_response(model, model.initial_state(), 0.0, h, np.asarray) / LAST_BITS
        least = LEAST_SHARE * response + model.negligible() / self._tolerance
        return np.asarray(least[0] / math.sqrt(model.rows.cell_count))

    def _samples(self, members: Sequence[int], cells: Array) -> Array:
        """With zeros in solid cells, as in a state."""
        return np.nan_to_num(self._source.samples(members, cells), copy=False)

    def _read(self, new: Sequence[int]) -> None:
        samples = self._samples(new, np.r_[self._tested, self._members.probe_cells])
        series = self._source.records(new, self.paths).values()
        for n, member in enumerate(new):
            self._frames[member] = samples[:, n]
            self._series[member] = [values[:, n].T for values in series]
            tested = samples[:, n, :, : len(self._tested)]
            self._signals[member] = signals(tested)
            fields = self._members.fields(np.array([member]), tested.swapaxes(1, 2)[np.newaxis], self._extras)
            for name, values in fields.items():
                self._of_fields[name] = np.fmax(self._of_fields[name], signals(np.nan_to_num(values)).item())

    def _typical(self, number: int) -> float:
        if (name := self.paths[number].removeprefix(FIELDS)) != self.paths[number]:
            return float(self._of_fields[name])
        values = self.known(self.frames + number)[0]
        return max(float(series_signals(values).max()), float(values.std(axis=0).max()))

    def learn(self, leaders: Sequence[int], witnesses: int, time_error: float) -> None:
        """Predict from these leaders from now on, of which the last are the `witnesses`."""
        if new := [member for member in leaders if member not in self._frames]:
            self._read(new)
        self.leaders = np.array(leaders)
        self._witnesses = min(witnesses, len(leaders))
        frames = np.stack([self._frames[member][..., : len(self._tested)] for member in leaders[:_SIZED_BY]], axis=1)
        typical = [self._typical(number) for number in range(len(self.paths))]
        self.sizes = Sizes.of_leaders(frames, typical, self._least_sizes, self._tolerance, time_error)
        # Kriging's lengths must not have seen the witnesses.
        known = self.leaders[:-witnesses][:_SIZED_BY]
        values = np.hstack(frames[[self.frames // 2, -1], : len(known)] / self.sizes.units[:, None])
        values = values.reshape(len(known), math.prod(values.shape[1:]))
        self.lengths = agreed(self._comm, lambda: fitted_lengths(self._members.places[known], values))

    def curvatures(self, leaders: Sequence[int]) -> Array:
        """Along each axis, the norm of these leaders' second differences, in the frame where their sum is largest."""
        geometry = self._members.model.geometry
        strides = geometry.strides[: geometry.axes, None]
        if geometry.axes == 1:
            return np.ones(1)
        middles = geometry.index_of(self._tested).clip(1, geometry.cells - 2)[:, : geometry.axes] @ strides[:, 0]
        cells = middles + np.array([-1, 0, 1])[:, None, None] * strides
        samples = self._samples(leaders, cells.ravel()) / self.sizes.units[:, None]
        before, middle, after = np.moveaxis(samples.reshape(self.frames, -1, *cells.shape), 2, 0)
        by_frame = np.square(before - 2 * middle + after).sum(axis=(1, 3))[1:]
        return np.asarray(np.sqrt(by_frame[by_frame.sum(axis=1).argmax()]))

    def forget(self) -> None:
        """The leaders will run again."""
        self._frames.clear()

    def quantity(self, number: int, pilot: Pilot | None = None) -> Quantity:
        values, points = self.known(number)
        own = np.array([self._signals[member] for member in self.leaders])
        if number < self.frames:
            shape = self._members.model.geometry.shape
            sizes = self.sizes.of_states(own)
            units = self.sizes.units
        else:
            shape = points.shape
            sizes = self.sizes.of_series(number - self.frames, values, self.sizes.of_members(own))[:, None]
            units = np.array([sizes.max() or 1.0])
        sizes = np.where(sizes > 0, sizes, units)
        places = self._members.places / self.lengths
        no_pilot = None, Interpolation.of_hats([1] * len(shape), shape)
        quantity = Quantity(shape, points, self.leaders, values, sizes, units, places, *no_pilot)
        if pilot := pilot or self.pilot:
            return quantity.with_pilot(pilot.quantities[number], pilot.units(number), pilot.interpolations[number])
        return quantity

    def is_held(self, number: int) -> bool:
        """Whether a quantity must pass its test. An integral that is round-off never would."""
        return number < self.frames or self.paths[number - self.frames].startswith(FIELDS)

    def _excess(self, number: int, test: Test, target: float) -> float:
        """The error over what it may be. At a front, a probe errs by more than the whole state."""
        allowed = target if number < self.frames else WARNING_FACTOR * self._tolerance
        return float(test.errors.max()) / allowed if self.is_held(number) else 0.0

    def test(self, target: float, whole: bool) -> tuple[dict[int, Test], float]:
        """By quantity its test, and the worst error over what it may be.

        Unless `whole`, the tests end at the first that fails. They begin with the one that has failed by most.
        """
        tests: dict[int, Test] = {}
        untested = self._worst_first
        rank = self._comm.rank
        while untested:
            ours = {number: self.quantity(number).test(self._witnesses) for number in untested[rank : rank + 1]}
            untested = untested[self._comm.size :]
            for theirs in self._comm.allgather(ours):
                tests |= theirs
            excess = {number: self._excess(number, test, target) for number, test in tests.items()}
            if max(excess.values()) > 1 and self._is_tested and not whole:
                break
        self._worst_first = sorted(self._worst_first, key=lambda number: -excess.get(number, 1))
        self._is_tested = True
        worst = self._worst_first[0]
        self._is_kriged = tests[worst].fit.kind == "kriging"
        return tests, excess[worst]

    def excess_with(self, pilot: Pilot, target: float) -> float:
        """What `test` would find with a pilot that only the leaders have run, in the worst quantity and last frame."""
        excess = 0.0
        for number in [*dict.fromkeys([self._worst_first[0], self.frames - 1])][self._comm.rank :: self._comm.size]:
            excess = max(excess, self._excess(number, self.quantity(number, pilot).test(self._witnesses), target))
        return float(self._comm.allreduce(excess, MPI.MAX))

    def next_leaders(self, count: int, barred: Array, leaders: Sequence[int]) -> list[int]:
        """Each is the member whose error is likely to be largest, given those before it."""
        return agreed(self._comm, lambda: self._choose(count, barred.copy(), list(leaders)))

    def _points(self) -> list[Array]:
        """All members as the fits see them: in the frames that have erred most, and in some spread over the run."""
        if not (pilot := self.pilot) or self._is_kriged:
            return [self._members.places / self.lengths]
        spread = np.linspace(1, self.frames - 1, _CHOOSING).round().astype(int)
        points = []
        for number in dict.fromkeys([*self._worst_first[: _CHOOSING // 2], *spread]):
            own = pilot.quantities[number].coordinates[:, len(pilot.units(number)) :].astype(float)
            own /= _CHOOSING_LENGTH * max(math.sqrt(2 * own.var(axis=0).sum()), self._tolerance)
            points.append(own)
        return points

    def _roughness(self, points: Array) -> Array:
        """For each member, the squared error for a unit of kriging's variance, by the leaders near it."""
        if not self._is_tested or len(self.leaders) <= 2:
            return np.ones(len(points))
        errors = self.quantity(self._worst_first[0]).test(len(self.leaders)).errors.clip(_NEGLIGIBLE, 1)
        squares = squared_distances(points, points[self.leaders])
        kernel = 1 + kernel_of(squares[self.leaders], 1.0) + _NEGLIGIBLE * np.eye(len(errors))
        variances = 1 / np.abs(np.linalg.inv(kernel).diagonal())
        nearness = 1 / (squares + _NEGLIGIBLE) ** 2
        return np.asarray(np.exp(nearness @ np.log(errors**2 / variances) / nearness.sum(axis=1)))

    def _choose(self, count: int, barred: Array, leaders: list[int]) -> list[int]:
        """By pivoted Cholesky factorisations of the kernels, which leave each member's kriging variance."""
        points = self._points()
        roughness = self._roughness(points[0])
        random = np.random.default_rng(len(leaders))
        variances = np.ones((len(points), len(barred)))
        factors = np.zeros((len(points), len(leaders) + count, len(barred)))
        for row in range(len(leaders) + count):
            if row >= len(leaders):
                scores = roughness * variances.max(axis=0) if row % _RANDOM_ONE_IN else random.random(len(barred))
                leaders.append(int(np.where(barred, -np.inf, scores).argmax()))
            barred[new := leaders[row]] = True
            for own, factor, variance in zip(points, factors, variances, strict=True):
                column = 1 + kernel_of(squared_distances(own, own[[new]])[:, 0], 1.0) - factor[:row, new] @ factor[:row]
                factor[row] = column / math.sqrt(max(variance[new], 0) + _NEGLIGIBLE)
                variance -= factor[row] ** 2
        return leaders[-count:]

    def lifting(self, number: int, fit: Fit, followers: Array) -> tuple[Lifting, Array]:
        """Also those followers that it cannot hold."""
        lost = LOST_SHARE * self._tolerance
        dtype = self.sizes.dtype if number < self.frames else float
        return self.quantity(number).lifting(fit, followers, lost, dtype, self._comm)

    def known(self, number: int, at_probes: bool = False) -> tuple[Array, Array]:
        """The leaders' values of a quantity at the points where it is tested, or a frame's at the probes; and those."""
        if number >= self.frames:
            values = np.array([self._series[member][number - self.frames] for member in self.leaders])
            return values, np.arange(values.shape[2])
        part = slice(len(self._tested), None) if at_probes else slice(len(self._tested))
        values = np.array([self._frames[member][number, :, part] for member in self.leaders])
        return values, self._members.probe_cells if at_probes else self._tested
