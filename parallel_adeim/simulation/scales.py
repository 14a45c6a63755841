"""Scales for variables that start at zero or from a seed, from a rough run on a coarse grid.

Methods with a basis or one norm of all variables need them, and error control does not. Such a variable's scale is 1
or its seed. If it grew 1e20 times larger, it would leave the others below its round-off, and if it stayed 1e20 times
smaller, it would be below theirs.
"""

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.collective import on_root
from ..core.errors import InputError, StepError
from ..grid.model import GridModel
from ..integrate.budget import ErrorBudget
from ..integrate.integrator import Integrator

#: The most cells along an axis, by the number of axes.
_CELLS = {1: 64, 2: 32, 3: 12}
#: Sizes are taken at so many times.
_TIMES = 50
#: A source that lasts for one of so many ticks is found.
_TICKS = 2000
#: The modelled cost of half a second.
_MOST_WORK = 3e8
#: Only the sizes' first digit is used.
_TOLERANCE = 0.1
#: A variable that stays within so many times the round-off has no size of its own.
_ABOVE_ROUND_OFF = 1e6
#: Within this factor of its scale, a variable does little harm.
_LARGE = 1e3
#: A variable that starts below this share of the largest may be a seed.
_SEED = 1e-4


def _sizes(model: GridModel) -> Array:
    """Each variable's largest magnitude, in its present scale; 0 where the coarse grid is of no use."""
    problem = model.problem
    sizes = np.zeros(model.rows.variables)
    cells = np.minimum(model.geometry.cells[: model.geometry.axes], _CELLS[model.geometry.axes]).tolist()
    try:
        coarse = GridModel(problem, cells, MPI.COMM_SELF, model.scales.tolist())
    except InputError:  # its initial state fits one grid alone
        return sizes
    rough = Integrator(coarse, problem.end_time / _TICKS, ErrorBudget(_TOLERANCE, problem.end_time))
    rough.most_work = _MOST_WORK
    try:
        with np.errstate(all="ignore"):
            rough.start(coarse.initial_state(), 0.0)
            for number in range(_TIMES):
                rough.advance(problem.end_time * (number + 1) / _TIMES)
                sizes = np.maximum(
                    sizes, np.abs(rough.state.reshape(-1, sizes.size).T * coarse.volume_factors).max(axis=1)
                )
        sizes *= rough.measure.signal[0] > _ABOVE_ROUND_OFF * rough.measure.round_off[0]
    except StepError:
        if rough.work <= _MOST_WORK:  # it blew up
            sizes[:] = 0
        else:  # it was cut short, so what is still small may yet grow
            sizes *= sizes > 1
    finally:
        rough.close()
        coarse.close()
    return sizes


def with_unknown_scales_found(model: GridModel) -> GridModel:
    """Collective. A restart takes its scales from its folder, and must not call this."""
    if model.problem.scales() is not None:
        return model
    at_start = model.initial_sizes()
    if not (unknown := at_start <= _SEED * at_start.max()).any():
        return model
    sizes = on_root(model.comm, lambda: np.array([float(f"{size:.0e}") for size in _sizes(model) * model.scales]))
    is_far = (sizes > _LARGE * model.scales) | ((sizes > 0) & (_LARGE * sizes < model.scales))
    return model.with_scales(np.where(unknown & is_far, sizes, model.scales))
