"""Online adaptive model reduction (ADEIM with lookahead) across MPI ranks.

The names in ``__all__`` are the public API. They load on first use, so that importing the package starts
neither MPI nor a BLAS thread pool.
"""

from importlib import import_module
from typing import Any

__version__ = "0.4.0"

_HOMES = {
    "AdaptiveModel": "library.adaptive_model",
    "Ensemble": "ensemble.result",
    "InputError": "core.errors",
    "Problem": "problems.base",
    "Result": "io.result",
    "RunError": "core.errors",
    "Series": "problems.series",
    "System": "library.system",
    "open_ensemble": "ensemble.result",
    "open_result": "io.result",
    "simulate": "api",
    "simulate_ensemble": "api",
    **dict.fromkeys(("odeim", "pod", "qdeim", "tsqr", "update_basis"), "library.algebra"),
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
