"""Try a problem's methods in plain Python, and compare the compiled ones with those."""

import math
from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.collective import on_each, on_root
from ..core.settings import Settings
from ..linalg.rows import summed
from ..problems.check import near_misses
from ..problems.loader import is_built_in
from ..problems.plain import Index, PlainCells, cells_read, uniform_difference
from ..problems.series_use import missed_by_steps, outside_the_run
from ..problems.trials import check_methods
from .kernels.instantiate import CLEAR
from .model import GridModel

#: Noise that makes all neighbours differ and leaves the state physical.
_ROUGHNESS = 1e-3
#: Of the largest term. Round-off stays far below this, also where differences of that noise cancel.
_ALLOWED = 1e-7
#: Compiled positions may differ in their last digit, which matters where a switch lies just on one. Shares of a cell.
_NUDGES = (0.0, 1e-9, -1e-9)
#: A share of the run on which no switch is likely to lie.
_WHEN = (math.sqrt(5) - 1) / 2
#: Integrals are compared on up to so many cells for each one that is asked for.
_FOR_INTEGRALS = 100
_FEW = 4
#: The cells of each rank at which a stretched axis is tried.
_STRETCHED = 8


def disturbed_state(model: GridModel) -> Array:
    """Where it is zero it becomes positive, so that no term vanishes."""
    state = model.initial_state()
    noise = _ROUGHNESS * model.rows.noise(0)
    return np.where(state == 0, np.abs(noise), state * (1 + noise))


def _attempt(work: Callable[[], Array], count: int) -> Array:
    """Python raises where compiled code gives a value that is not finite. A method that cannot run shows nothing."""
    try:
        with np.errstate(all="ignore"):
            return np.reshape(work(), (-1, count))
    except Exception:
        return np.full((1, count), np.nan)


class _Comparison:
    """In some of this rank's `cells`. Making one is collective."""

    def __init__(self, model: GridModel, cells: Array) -> None:
        geometry = model.geometry
        variables = model.rows.variables
        self._model = model
        self._cells = cells
        self._state = disturbed_state(model)
        self._t = _WHEN * model.problem.end_time
        natural = model.rows.ids[cells * variables] // variables
        self._indices = [tuple(index) for index in geometry.index_of(natural)[:, : model.axes].tolist()]
        axes = geometry.plain_axes()
        read = cells_read(axes, model.problem.stencil_width, self._indices)
        numbers = np.reshape(read, (-1, model.axes)).astype(np.int64) @ geometry.strides[: model.axes]
        scaled = model.grid.values_at(self._state.reshape(-1, variables), numbers)
        extras = model.extras_at(numbers)
        physical = scaled * model.scales * (extras[:, -1:] if geometry.edges else 1)
        held = dict(zip(read, np.hstack([physical, extras[:, : model.kernels.spec.data]]).tolist(), strict=True))
        self._plain = [PlainCells(model.problem, axes, held, self._t, nudge) for nudge in _NUDGES]

    def _first_unlike(
        self, names: list[str], compiled: Array, terms: Callable[[PlainCells, Index], Array]
    ) -> list[str]:
        """`compiled` has a row for each cell, which should be the sum of its `terms`."""
        found = [_attempt(partial(terms, self._plain[0], index), len(names)) for index in self._indices]
        allowed = _ALLOWED * np.fmax.reduce([np.zeros(len(names)), *(np.abs(each).max(axis=0) for each in found)])
        for index, ours, theirs in zip(self._indices, compiled, found, strict=True):
            differs = np.abs(theirs.sum(axis=0) - ours) > allowed
            if not differs.any():
                continue
            for nudged in self._plain[1:]:
                differs &= np.abs(_attempt(partial(terms, nudged, index), len(names)).sum(axis=0) - ours) > allowed
            if differs.any():
                n = differs.argmax()
                return [f"{names[n]} in cell {index} is {ours[n]:.9g} compiled, and {theirs[:, n].sum():.9g} in Python"]
        return []

    def rates(self) -> list[str]:
        model = self._model
        rates = model.rhs(self._state, self._t).reshape(-1, model.rows.variables)[self._cells]
        model.count_evaluations(-1)  # a restart repeats it
        compiled = rates * model.scales * model.volume_factors[self._cells, None]
        return self._first_unlike([f"d{name}/dt" for name in model.variable_names], compiled, PlainCells.terms)

    def derived(self) -> list[str]:
        model = self._model
        names = list(model.problem.derived_names)
        own = self._state.reshape(-1, model.rows.variables)[self._cells].ravel()
        compiled = np.transpose([model.values(own, name, model.extras[self._cells]) for name in names])
        return self._first_unlike(names, compiled, lambda plain, index: np.array(plain.values(index)[-len(names) :]))

    def integrals(self) -> list[str]:
        """If all cells were given."""
        model = self._model
        names = model.problem.integral_names
        compiled = summed(model.comm, model.integrals(self._state, self._t))
        differs = np.ones(len(names), bool)
        for plain in self._plain[::-1]:
            parts = np.vstack([_attempt(partial(plain.integrals, index), len(names)) for index in self._indices])
            total, size = summed(model.comm, np.array([parts.sum(axis=0), np.abs(parts).sum(axis=0)]))
            differs &= np.abs(total - compiled) > _ALLOWED * size
        return [
            f"{names[n]} is {compiled[n]:.9g} compiled, and {total[n]:.9g} in Python"
            for n in np.flatnonzero(differs).tolist()
        ]


def unlike_python(model: GridModel, count: int, with_integrals: bool = False) -> str | None:
    """The first difference in about so many cells of each rank, among them its box's first and last. Collective.

    Cells near a solid are left out.
    """
    own = model.grid.cell_count
    cells = np.unique([0, own - 1, *np.random.default_rng(0).integers(own, size=count)])
    comparison = _Comparison(model, cells[model.kinds[cells] == CLEAR])
    found = (comparison.derived() if model.problem.derived_names else []) + comparison.rates()
    with_integrals &= not model.kernels.spec.has_solid
    if with_integrals and model.problem.integral_names and model.geometry.cell_count <= _FOR_INTEGRALS * count:
        found += _Comparison(model, np.arange(own)).integrals()
    if not (found := model.comm.allreduce(found[:1])):
        return None
    return (
        f"{type(model.problem).__name__} computes something else when it is compiled: on a trial state, {found[0]}. "
        "Compiled whole numbers have 64 bits, and each number on `self` is a float."
    )


def checked_reach(model: GridModel, trials: int) -> int:
    """How many cells away the methods read. Raises InputError for a mistake in them."""
    reach = on_each(model.comm, lambda: check_methods(model.problem, model.trial_cells(trials)))
    return int(model.comm.allreduce(reach, MPI.MAX))


def stretching_faults(model: GridModel) -> list[str]:
    """Of a scheme that suits only a uniform grid."""
    geometry = model.geometry
    cells = model.trial_cells(_STRETCHED) if geometry.edges else []

    def find() -> list[tuple[str, int]]:
        axes = geometry.plain_axes()
        methods = ((uniform_difference(model.problem, cells, a, axes[a]), a) for a in geometry.edges if cells)
        return [(method, axis) for method, axis in methods if method]

    return [
        f"`{method}` divides a difference by h[{axis}] twice, and does not allow for the stretching of that axis. Its "
        "result would be wrong on any grid. Write diffusion as a two-point `flux`."
        for method, axis in sorted(set(model.comm.allreduce(on_each(model.comm, find))))
    ]


def buried_probes(model: GridModel, settings: Settings) -> list[str]:
    points = settings.output.probes
    are_solid = model.solid_at(np.array([model.geometry.nearest_cell(point) for point in points], np.int64))
    return [
        f"The probe {list(point)} lies in a solid cell, where fields are NaN." for point in compress(points, are_solid)
    ]


def problem_warnings(model: GridModel, settings: Settings) -> list[str]:
    """Signs in its names, series, data and stretching that the run is not the one that the problem's author means."""

    def of_names_and_series() -> list[str]:
        run = settings.run
        timed = model.timed_series()
        has_fixed_steps = run.tolerance is None and not run.steady
        missed = missed_by_steps(timed, run.dt, run.end_time) if has_fixed_steps else []
        return near_misses(model.problem) + outside_the_run(timed, run.end_time) + missed

    found = on_root(model.comm, of_names_and_series) + stretching_faults(model) + buried_probes(model, settings)
    return list(dict.fromkeys(found))


def compilation_warnings(model: GridModel) -> list[str]:
    """If the compiled methods differ from Python in a few cells. `parallel-adeim check` tries far more."""
    unlike = None if is_built_in(model.problem) else unlike_python(model, _FEW)
    return [unlike] if unlike else []
