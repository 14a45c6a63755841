"""Try a problem's methods in plain Python, at random cells of its initial state. All functions are collective."""

from mpi4py import MPI

from ..core.collective import on_each, on_root
from ..core.settings import RunSettings
from ..problems.loader import is_built_in
from ..problems.near_misses import near_misses
from ..problems.series_use import missed_by_steps, outside_the_run
from ..problems.stretching import uniform_difference
from ..problems.trials import check_methods
from .comparison import unlike_python
from .model import GridModel

_FEW = 4
#: The cells of each rank at which a stretched axis is tried.
_STRETCHED = 8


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
        methods = ((uniform_difference(model.problem, cells, a, axes[a]), a) for a in geometry.edges)
        return [(method, axis) for method, axis in methods if method]

    return [
        f"`{method}` divides a difference by h[{axis}] twice, and does not allow for the stretching of that axis. Its "
        "result would be wrong on any grid. Write diffusion as a two-point `flux`."
        for method, axis in sorted(set(model.comm.allreduce(on_each(model.comm, find))))
    ]


def problem_warnings(model: GridModel, run: RunSettings) -> list[str]:
    """Signs in its names, series, data and stretching that the run is not the one that the problem's author means."""

    def of_names_and_series() -> list[str]:
        timed = model.timed_series()
        has_fixed_steps = run.tolerance is None and not run.steady
        missed = missed_by_steps(timed, run.dt, run.end_time) if has_fixed_steps else []
        return near_misses(model.problem) + outside_the_run(timed, run.end_time) + missed

    found = on_root(model.comm, of_names_and_series) + stretching_faults(model)
    return list(dict.fromkeys(found))


def compilation_warnings(model: GridModel) -> list[str]:
    """If the compiled methods differ from Python in a few cells. `parallel-adeim check` tries far more."""
    unlike = None if is_built_in(model.problem) else unlike_python(model, _FEW)
    return [unlike] if unlike else []
