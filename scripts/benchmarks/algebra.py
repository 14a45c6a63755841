"""POD and QDEIM on one rank, against SciPy and pyMOR where they are installed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from parallel_adeim.linalg.points import qdeim
from parallel_adeim.linalg.rows import Rows
from parallel_adeim.linalg.tsqr import pod

from .harness import WORLD, interleaved

MODES = 6


def algebra(size: int, rounds: int) -> dict[str, Any]:
    """Seconds, and the error in the last mode. Singular values fall by a factor of 30 a mode, as in the start-up."""
    random = np.random.default_rng(0)
    rows = Rows(WORLD, np.arange(size))
    left = np.linalg.qr(random.standard_normal((size, 12)))[0]
    snapshots = (np.linalg.qr(random.standard_normal((100, 12)))[0] * 30.0 ** -np.arange(12) @ left.T).T
    basis = np.asfortranarray(left[:, :MODES])
    pods: dict[str, Callable[[], Any]] = {"ours": lambda: pod(snapshots, MODES, rows)[0]}
    pivots: dict[str, Callable[[], Any]] = {"ours": lambda: qdeim(basis, rows)}
    with suppress(ImportError):
        import scipy.linalg

        def by_qr() -> Any:
            _, values, right = np.linalg.svd(scipy.linalg.qr(snapshots, mode="raw", check_finite=False)[1])
            return snapshots @ (right[:MODES].T / values[:MODES])

        pods["SciPy svd"] = lambda: scipy.linalg.svd(snapshots, full_matrices=False, check_finite=False)[0][:, :MODES]
        pods["SciPy qr"] = by_qr
        pivots["SciPy"] = lambda: scipy.linalg.qr(basis.T, mode="raw", pivoting=True, check_finite=False)[-1][:MODES]
    with suppress(ImportError):
        from pymor.algorithms import ei
        from pymor.algorithms.pod import pod as pymor_pod
        from pymor.core.logger import set_log_levels
        from pymor.vectorarrays.numpy import NumpyVectorSpace

        set_log_levels({"pymor": "ERROR"})
        arrays, modes = (NumpyVectorSpace.from_numpy(matrix) for matrix in (snapshots, basis))

        def by_pymor(method: str) -> Any:
            return pymor_pod(arrays, modes=MODES, rtol=0, method=method)[0].to_numpy()

        for method in ("method_of_snapshots", "qr_svd"):
            pods[f"pyMOR {method}"] = partial(by_pymor, method)
        pivots["pyMOR"] = lambda: ei.qdeim(modes, pod=False)[0]
    errors: dict[str, float] = {}

    def checked(name: str) -> Callable[[], None]:
        def run() -> None:
            last = pods[name]()[:, -1]
            errors[name] = float(min(np.linalg.norm(last - sign * basis[:, -1]) for sign in (1, -1)))

        return run

    pod(snapshots[:1000], MODES, Rows(WORLD, np.arange(1000)))  # compiles
    agree = {name: list(task()) == list(pivots["ours"]()) for name, task in pivots.items()}
    return {
        "pod": interleaved({name: (checked(name), 1) for name in pods}, rounds),
        "pod_error": errors,
        "qdeim": interleaved({name: (task, 1) for name, task in pivots.items()}, 5 * rounds),
        "qdeim_agrees": agree,
    }
