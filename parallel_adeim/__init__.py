"""Online adaptive model reduction (ADEIM with lookahead) across MPI ranks.

The names in ``__all__`` are the public API. They load on first use, so that importing the package starts
neither MPI nor a BLAS thread pool.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
__all__ = [
    "AdaptiveModel",
    "Ensemble",
    "InputError",
    "Mechanism",
    "Problem",
    "Result",
    "RunError",
    "Series",
    "System",
    "View",
    "odeim",
    "open_ensemble",
    "open_result",
    "pod",
    "qdeim",
    "simulate",
    "simulate_ensemble",
    "tsqr",
    "update_basis",
]

if TYPE_CHECKING:  # what editors and mypy see
    from .api import simulate, simulate_ensemble
    from .chemistry.mechanism import Mechanism
    from .core.errors import InputError, RunError
    from .ensemble.study import Ensemble, open_ensemble
    from .io.result import Result, open_result
    from .library.adaptive_model import AdaptiveModel
    from .library.algebra import odeim, pod, qdeim, tsqr, update_basis
    from .library.system import System
    from .problems.base import Problem
    from .problems.series import Series
    from .simulation.trackers import View
else:
    _HOMES = {
        "api": ("simulate", "simulate_ensemble"),
        "chemistry.mechanism": ("Mechanism",),
        "core.errors": ("InputError", "RunError"),
        "ensemble.study": ("Ensemble", "open_ensemble"),
        "io.result": ("Result", "open_result"),
        "library.adaptive_model": ("AdaptiveModel",),
        "library.algebra": ("odeim", "pod", "qdeim", "tsqr", "update_basis"),
        "library.system": ("System",),
        "problems.base": ("Problem",),
        "problems.series": ("Series",),
        "simulation.trackers": ("View",),
    }

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *(name for name in globals() if name.startswith("__"))]
