"""Try your own ideas inside ADEIM: python -m parallel_adeim.examples.own_rules

It compares two basis updates and two sampling rules on Burgers' equation. The error is that against the implicit full
model, over all steps. z is the mean number of steps between two evaluations of f on the whole grid.
"""

import tempfile

import numpy as np
from mpi4py import MPI

from parallel_adeim import simulate
from parallel_adeim.examples.burgers import Burgers


def incremental_svd(basis: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Brand's update: the leading directions of the older samples' part in the basis, and the newest sample."""
    kept = basis @ (basis.T @ window[:, :-1])
    left = np.linalg.svd(np.column_stack([kept, window[:, -1]]), full_matrices=False)[0]
    return left[:, : basis.shape[1]]


def steepness(basis: np.ndarray, residual: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Sample where the state changes most from cell to cell. This problem has one variable and one axis."""
    return np.abs(np.gradient(state))


def main() -> None:
    comm = MPI.COMM_WORLD
    settings = {"run.method": "adeim", "run.steps": 600, "adeim.samples": 0.05}
    settings |= {"output.track_error": True, "output.estimate_error": False}
    with tempfile.TemporaryDirectory(dir=".") as own:
        folder = comm.bcast(own)
        for update_name, update in (("rank one", None), ("incremental SVD", incremental_svd)):
            for score_name, score in (("residual", None), ("gradient", steepness)):
                result = simulate(Burgers, settings, output=folder, overwrite=True, update=update, score_rows=score)
                summary = comm.bcast(result.summary if comm.rank == 0 else None)
                error = summary["error"]["relative"]["u"]
                cycle = summary["adeim"]["mean_refresh_every"]
                if comm.rank == 0:
                    print(f"{update_name} update, {score_name} sampling: error {error:.1e}, z {cycle:.1f}")


if __name__ == "__main__":
    main()
