"""The three rules that make ADEIM what it is: how the basis is updated, and how points and sample rows are chosen.

`OwnRules` puts a user's functions in their place, as docs/research.md describes.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.collective import agreed
from ..core.errors import HookError, InputError
from ..core.hooks import BadReturn, as_array, call_hook, returned_array
from ..core.settings import AdeimSettings
from ..kernels.objects import compilable
from ..linalg.blocks import Columns
from ..linalg.largest import block_peaks
from ..linalg.points import column_pivots, odeim
from ..linalg.rows import Rows, summed
from ..linalg.tsqr import numerical_rank, tsqr
from .subspace import PlainSubspace, Subspace


@compilable
class Rules:
    """The paper's. All methods are collective."""

    rows: Rows
    _by_residual: bool

    def __init__(self, rows: Rows, settings: AdeimSettings) -> None:
        self.rows = rows
        self._by_residual = settings.sampling == "residual"

    def update(self, space: Subspace, states: Array) -> Array:
        """Adapt the basis to the window. Returns the coefficients `states`, one a row, in the new basis."""
        return space.adapt(states)

    def points(self, basis: Columns, bounds: Array) -> Array:
        """By QDEIM, as natural indices; none if the basis is not finite or has lost its rank."""
        points = np.empty(1 + len(basis.others), np.int64)
        has_rank = column_pivots(basis, bounds, self.rows.ids, self.rows.handle, points)
        return points if has_rank else points[:0]

    def push_and_score(
        self, space: Subspace, sample: Array, coefficients: Array, lifted: Array, points: Array
    ) -> tuple[Array, Array]:
        """Add a sample to the window. Returns each row's score, and the largest in each block of rows."""
        return space.push_full(sample, coefficients, lifted, points, self._by_residual)


class Hooks(NamedTuple):
    update: Callable[..., Any] | None = None
    score_rows: Callable[[Array, Array, Array], Any] | None = None
    points: Callable[[Array, Comm], Any] | None = None
    predictor: Callable[..., Any] | None = None
    #: The static model's: an array, or the path of a .npy file.
    basis: Any = None

    @property
    def functions(self) -> dict[str, Any]:
        return {name: hook for name, hook in self._asdict().items() if name != "basis"}

    @property
    def names(self) -> list[str]:
        """Of the functions that are given."""
        return [name for name, hook in self.functions.items() if hook is not None]

    def refuse_conflicts(self, settings: AdeimSettings) -> None:
        if self.points is not None and settings.points == "odeim":
            raise InputError('`points` and adeim.points = "odeim" both choose the points. Leave one out.')
        named = settings.predictor or settings.predictor_steps or settings.strategy == "lookback"
        if self.predictor is not None and named:
            raise InputError("`predictor` takes the place of adeim.predictor, its steps and lookback. Leave one out.")
        if self.score_rows is not None and settings.sampling == "leverage":
            raise InputError('`score_rows` and adeim.sampling = "leverage" both score the rows. Leave one out.')

    def refuse_unless(self, names: list[str], what: str, remedy: str) -> None:
        """Raise InputError unless they are the hooks that `what` had."""
        if missing := [f"`{name}`" for name in names if name not in self.names]:
            raise InputError(f"{what} was made with your own {' and '.join(missing)}. {remedy}")
        if further := [f"`{name}`" for name in self.names if name not in names]:
            raise InputError(f"{what} was made without {' and '.join(further)}, and goes on as it began.")


NO_HOOKS = Hooks()


def rules_for(rows: Rows, settings: AdeimSettings, hooks: Hooks) -> Rules:
    is_usual = not (hooks.update or hooks.score_rows or hooks.points or settings.points == "odeim")
    return Rules(rows, settings) if is_usual else OwnRules(rows, settings, hooks)


def _finite(result: Any, shape: tuple[int, ...], wanted: str) -> Array:
    array = returned_array(result, shape, wanted)
    if not np.isfinite(array).all():
        raise BadReturn(f"returned {array[~np.isfinite(array)][0]}. It must return finite numbers.")
    return array


def _row_numbers(result: Any, fewest: int, count: int) -> Array:
    numbers = as_array(result, "iu", "row numbers, as `qdeim` does").astype(np.int64)
    if numbers.ndim != 1 or numbers.size < fewest:
        raise BadReturn(f"returned the shape {numbers.shape}. It must return a list of {fewest} row numbers or more.")
    if (outside := numbers[(numbers < 0) | (numbers >= count)]).size:
        raise BadReturn(f"returned the row {outside[0]}. Rows are numbered from 0 to {count - 1}.")
    if np.unique(numbers).size < numbers.size:
        raise BadReturn("returned a row twice.")
    return numbers


def _nearest_basis(spanning: Array, old: Array, comm: Comm) -> Array:
    """The orthonormal basis of that span which is nearest to `old`, so that only the span counts."""
    orthonormal, triangle = tsqr(spanning, comm)
    overlap = summed(comm, orthonormal.T @ old)

    def rotation() -> Array:
        lengths = np.linalg.norm(triangle, axis=0)
        if not lengths.all() or numerical_rank(np.linalg.svd(triangle / lengths, compute_uv=False)) < len(triangle):
            raise HookError(f"`update` returned dependent columns. It must return a basis of {len(triangle)} vectors.")
        left, _, right = np.linalg.svd(overlap)
        return left @ right

    return np.ascontiguousarray(orthonormal @ agreed(comm, rotation))


def _takes_comm(function: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError):  # a built-in function may have no signature
        return "comm" in inspect.signature(function).parameters
    return False


class OwnRules(Rules):
    """With the user's hooks or ODEIM's points, in Python. Each hook gets copies, and so cannot harm the run."""

    def __init__(self, rows: Rows, settings: AdeimSettings, hooks: Hooks) -> None:
        super().__init__(rows, settings)
        self._hooks = hooks
        self._odeim_points = settings.point_count if settings.points == "odeim" else 0
        self._comm = rows.comm
        self._update_takes_comm = hooks.update is not None and _takes_comm(hooks.update)

    def update(self, space: Subspace, states: Array) -> Array:
        if (hook := self._hooks.update) is None:
            return super().update(space, states)
        # A function that cannot communicate would be wrong on one rank's part of the rows.
        if isinstance(space, PlainSubspace) and (self._update_takes_comm or self._comm.size == 1):
            return space.adopt(self._update_rows(hook, space.basis, space.window), states)
        return space.adapt_by(partial(self._update_coordinates, hook), states)

    def _call_update(self, hook: Callable[..., Any], basis: Array, window: Array, comm: Comm) -> Array:
        more = {"comm": comm} if self._update_takes_comm else {}
        return _finite(hook(basis.copy(), window.copy(), **more), basis.shape, "a basis of the new space")

    def _update_rows(self, hook: Callable[..., Any], basis: Array, window: Array) -> Array:
        spanning = call_hook("update", self._comm, partial(self._call_update, hook, basis, window))
        return _nearest_basis(spanning, basis, self._comm)

    def _update_coordinates(self, hook: Callable[..., Any], basis: Array, window: Array) -> Array:
        """All ranks have the same coordinates and call the hook. Rank 0's result counts."""
        spanning = call_hook("update", self._comm, lambda _: self._call_update(hook, basis, window, MPI.COMM_SELF))
        return agreed(self._comm, lambda: _nearest_basis(spanning, basis, MPI.COMM_SELF))

    def points(self, basis: Columns, bounds: Array) -> Array:
        if self._odeim_points:
            return odeim(basis, self._odeim_points, self.rows, bounds)
        if (hook := self._hooks.points) is None:
            return super().points(basis, bounds)
        rows = self.rows
        matrix = basis.array()
        if not np.isfinite(rows.total(float(matrix.sum()))):
            return np.zeros(0, np.int64)
        numbers = call_hook(
            "points", self._comm, lambda own: _row_numbers(hook(matrix, own), len(matrix.T), rows.count)
        )
        if self._comm.allreduce(not np.array_equal(numbers, self._comm.bcast(numbers))):
            raise HookError("`points` returned other rows on other ranks. All must return the same, as `qdeim` does.")
        places = numbers - (self._comm.scan(rows.size) - rows.size)
        held = (places >= 0) & (places < rows.size)
        natural = np.zeros_like(numbers)
        natural[held] = rows.ids[places[held]]
        return summed(self._comm, natural)

    def push_and_score(
        self, space: Subspace, sample: Array, coefficients: Array, lifted: Array, points: Array
    ) -> tuple[Array, Array]:
        usual = super().push_and_score(space, sample, coefficients, lifted, points)
        if (hook := self._hooks.score_rows) is None or not space.is_finite():
            return usual
        basis = space.basis_rows()
        residual = space.residual_rows(basis, points)
        scores = call_hook(
            "score_rows",
            self._comm,
            lambda _: _finite(hook(basis, residual, lifted.copy()), lifted.shape, "a score for each row"),
        )
        scores -= self._comm.allreduce(scores.min(initial=0), MPI.MIN)  # the search is among values from 0 up
        return scores, block_peaks(scores)
