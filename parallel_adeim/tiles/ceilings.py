"""The coarsest level that each place allows, for what the state's details cannot show.

A coarse cell takes f at its centre alone. So where f itself varies with position, as at a narrow source, its second
difference bounds the cell's width. Only the user's own grid can show that. Data must stay resolved, and so must a small
disturbance in the initial state, since it may grow.

Arrays have a last axis for the tiles of level 0, and are the same on all ranks. All methods are collective.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, parts, ratio
from ..grid.model import GridModel
from ..integrate.control.adaptation import Outlook
from ..linalg.rows import scrambled
from .axes import DETAIL_GROWTH, SIDE
from .leaves import FIFTH, FIRST, HIGHEST, LOWEST, Hierarchy

#: f is moved by these shares of a cell. Each is over a half, so that any switch is crossed, and no two are alike, so
#: that none along a diagonal is missed.
_SHIFT = np.array([1.0, 0.77, 0.59])
#: The size of the smooth disturbance that shows how f's coefficients vary, over that of each variable.
_DISTURBANCE = 1e-4
#: The midpoint rule errs by the second difference over this.
_MIDPOINT = 24
#: Data may have been stored in single precision.
_DATA_ROUND_OFF = 2.0**-24
_ROUND_OFF = 2.0**-48


@dataclass
class Findings:
    """They only grow, so that a run which is repeated knows what the first one found late."""

    #: By variable, the largest second difference of f that comes from its use of the position, in scaled units.
    curvature: Array
    #: Likewise of its response to a change of the state, over that change. It is a rate.
    of_coefficients: Array
    #: The data's fifth differences over their first.
    data_roughness: Array
    #: By variable, likewise of the initial state; and the height of the feature that each tile is a part of.
    seed_roughness: Array
    seed_height: Array
    #: The time up to which f's own changes are known.
    until: float = 0.0


def _roughness(details: Array, round_off: float) -> Array:
    """Sixteen times more on each coarser level. It is above 1 at a jump, whatever its height."""
    noise = DETAIL_GROWTH * round_off * np.maximum(np.abs(details[..., LOWEST]), np.abs(details[..., HIGHEST]))
    return ratio(np.maximum(details[..., FIFTH] - noise, 0.0), details[..., FIRST])


def _summits(heights: Array) -> Array:
    """For each tile, the height of the local maximum that a steepest ascent from it ends at."""
    flat = heights.ravel()
    uphill = np.arange(flat.size).reshape(heights.shape)
    for axis in range(heights.ndim):
        neighbours = np.array([np.roll(uphill, shift, axis) for shift in (0, 1, -1)])
        uphill = np.take_along_axis(neighbours, flat[neighbours].argmax(axis=0)[None], 0)[0]
    uphill = uphill.ravel()
    for _ in range(flat.size.bit_length()):  # each pass doubles the way
        uphill = uphill[uphill]
    return flat[uphill]


def _moved(model: GridModel, sign: int) -> GridModel:
    """The model whose f is told positions that are a little off."""
    geometry = copy.copy(model.geometry)
    geometry.first = geometry.first + sign * _SHIFT * geometry.spacing
    other = copy.copy(model)
    other.constants = model.kernels.constants(model.problem, geometry, model.scales)
    if geometry.edges:
        extras = model.patches.extras.copy()
        for number, axis in enumerate(geometry.edges):
            centre = model.kernels.spec.given + 2 * number
            extras[:, centre] += sign * _SHIFT[axis] * extras[:, centre + 1]
        other.patches = model.patches._replace(extras=extras)
    return other


class Ceilings:
    """A run and its companion share them. Nothing is built before it is needed."""

    def __init__(self, model: GridModel) -> None:
        self.model = model
        #: Whether the result is on tiles now.
        self.has_tiled_result = False

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.model)

    @cached_property
    def found(self) -> Findings:
        tiles = math.prod(self.hierarchy.shape)
        by_variable = self.model.rows.variables, tiles
        return Findings(
            curvature=np.zeros(by_variable, np.float32),
            of_coefficients=np.zeros(tiles, np.float32),
            data_roughness=np.zeros(tiles, np.float32),
            seed_roughness=np.zeros(by_variable, np.float32),
            seed_height=np.zeros(by_variable, np.float32),
        )

    def _from_all_ranks(self, values: Array) -> Array:
        values = np.ascontiguousarray(values, np.float32)
        values[np.isnan(values)] = np.inf
        self.model.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values

    def note_start(self, leaves: Array, details: Array) -> None:
        """From the details of the initial state in this rank's leaves, which are all of level 0."""
        model = self.model
        found = self.found
        variables = model.rows.variables

        def spread(values: Array) -> Array:
            everywhere = np.zeros((*values.shape[1:], found.data_roughness.size))
            everywhere[..., leaves] = values.T
            return self._from_all_ranks(everywhere)

        data = details[:, variables : variables + model.kernels.spec.data]
        found.data_roughness = spread(_roughness(data, _DATA_ROUND_OFF).max(axis=1, initial=0.0))
        found.seed_roughness = spread(_roughness(details[:, :variables], _ROUND_OFF))
        heights = spread(SIDE * details[:, :variables, FIRST] / model.scales)
        found.seed_height = np.array([_summits(each.reshape(self.hierarchy.shape)) for each in heights])

    def _largest_by_tile(self, vector: Array) -> Array:
        """Each variable's magnitude, from a vector of the user's grid."""
        model = self.model
        grid = model.grid
        values = np.abs(vector.reshape(grid.cell_count, -1))
        if model.geometry.edges:
            values *= model.volume_factors[:, None]
        values = values.reshape(*grid.extent[: model.axes][::-1], -1)
        box = []
        for along, axis in enumerate(reversed(range(model.axes))):
            starts = self.hierarchy.starts(axis) - grid.start[axis]
            first, stop = starts.searchsorted([0, grid.extent[axis] - 1], "right") - [1, 0]
            values = np.maximum.reduceat(values, starts[first:stop].clip(0), along)
            box.append(slice(first, stop))
        everywhere = np.zeros((*self.hierarchy.shape, model.rows.variables))
        everywhere[tuple(box)] = values
        return self._from_all_ranks(everywhere.reshape(-1, model.rows.variables).T)

    def look_at_positions(self, state: Array, t: float, sizes: Array) -> Array:
        """How f varies with x at this state of the user's grid. Returns that part of the `curvature`."""
        model = self.model
        pair = _moved(model, -1), _moved(model, 1)

        def second_difference(at: Array) -> Array:
            out = model.rhs(at, t)
            pair[0].combine_rhs(at, t, out, 1.0, 0.0, out, -2.0)
            pair[1].combine_rhs(at, t, out, 1.0, 0.0, out, 1.0)
            return out

        geometry = model.geometry
        turns = sum((axis + 1) * index / geometry.cells[axis] for axis, index in enumerate(model.grid.indices()))
        wave = np.ravel(2 + np.sin(2 * np.pi * turns)) / model.volume_factors
        heights = _DISTURBANCE * np.where(sizes > 0, sizes, 1.0) * (1 + np.sqrt(np.arange(sizes.size)))
        plain = second_difference(state)
        response = self._largest_by_tile(second_difference(state + np.outer(wave, heights).ravel()) - plain)
        curvature = self._largest_by_tile(plain)
        model.forget_exception()  # beyond the domain; the tiles there then stay fine
        found = self.found
        found.curvature = np.maximum(found.curvature, curvature)
        found.of_coefficients = np.maximum(found.of_coefficients, (response / heights[:, None]).max(axis=0))
        return curvature

    def look_at_times(self, state: Array, outlook: Outlook) -> None:
        """How f will vary with x up to the outlook's end. A sum of its changes with random signs stands for all."""
        model = self.model
        t, end = outlook.t, outlook.end
        breaks = np.union1d([t, end], outlook.breaks[(outlook.breaks > t) & (outlook.breaks < end)])
        ticks = np.linspace(t, end, parts(end - t, max(outlook.tick, model.event_time / 2)) + 1)[1:]
        times = np.union1d(ticks, (breaks[:-1] + breaks[1:]) / 2)
        weights = scrambled(np.arange(times.size), 0) * 2.0**-52 - 1
        weights = (weights + np.sign(weights)) / 2
        change = model.vector()
        for time, weight in zip([t, *times.tolist()], [-weights.sum(), *weights.tolist()], strict=True):
            model.combine_rhs(state, time, change, weight, 0.0, change, 1.0)
        model.forget_exception()
        factors = model.volume_factors.repeat(model.rows.variables)
        values, box = model.grid.with_neighbours(change * factors)
        second = np.zeros_like(values)
        for axis in range(model.axes):
            np.moveaxis(second, axis, 0)[1:-1] += np.moveaxis(np.abs(np.diff(values, 2, axis)), axis, 0)
        self.found.curvature = np.maximum(self.found.curvature, self._largest_by_tile(second[box].ravel() / factors))
        self.found.until = end

    def levels(self, limits: Array, threshold: float, end_time: float) -> Array:
        """The ceilings, where each scaled variable may be off by its limit, and a relative value by the threshold."""
        found = self.found
        limits = limits[:, None]
        curved = np.maximum(ratio(found.curvature, limits).max(axis=0), found.of_coefficients / threshold) * end_time
        seeds = np.where(found.seed_height < DETAIL_GROWTH * limits, found.seed_roughness, 0.0)
        rough = np.maximum(found.data_roughness, seeds.max(axis=0))
        with np.errstate(divide="ignore", over="ignore"):
            levels = np.minimum(np.log2(1 + _MIDPOINT / curved) / 2, np.log2(threshold / rough) / 4)
        ceilings: Array = np.fmax(levels, 0).clip(max=len(self.hierarchy.tree.counts)).astype(np.int64)
        return ceilings

    def error_rates(self, curvature: Array, levels: Array, ceilings: Array) -> Array:
        """For each scaled variable, the root mean square of f's error in the tiles that are above their ceilings."""
        above = np.flatnonzero(levels > ceilings)
        errors = curvature[:, above] * ((4.0 ** levels[above] - 1) / _MIDPOINT)
        rates: Array = np.sqrt((errors * errors).sum(axis=1) / levels.size)
        return rates
