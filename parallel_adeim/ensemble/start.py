"""The members' initial states: each is checked, and all are written as combinations of the first leaders'."""

import math

import numpy as np

from ..common.arrays import Array, ratio
from ..common.collective import agreed
from ..common.errors import InputError
from ..grid.model import GridModel
from ..linalg.rows import summed
from .members import Members, farthest_first, positions

#: Shares of the tolerance: what the survey may drop of a state, and what the first leaders may miss of it.
_DROPPED, _MISSED = 0.02, 0.2
#: Where all start alike, f is tried for each if that takes at most so many rows, and else for so many extreme ones.
_ALL_ROWS, _EXTREMES = 10**8, 16
#: Parameters weigh so little beside the states that they only settle what the states leave open.
_PARAMETER_WEIGHT = 1e-2


def initial_state(members: Members, model: GridModel, member: int) -> Array:
    """Also makes `model` this member's. Raises InputError, with the member's place, if it cannot start."""
    model.adopt(members.problem(member))
    try:
        return (members.model if members.start_alike and model.grid is members.model.grid else model).initial_state()
    except InputError as error:
        raise members.table.refusal(member, str(error)) from None


def _checked_state(members: Members, model: GridModel, member: int, rate: Array) -> Array:
    state = initial_state(members, model, member)
    if not math.isfinite(model.rows.total(model.sweep(state, 0.0, rate, 1.0))):
        if fault := model.fault(state):
            raise members.table.refusal(member, f"its initial state is invalid: {fault}.")
        if fault := model.fault(rate, physical=False):
            raise members.table.refusal(member, f"the right-hand side of its initial state is invalid: {fault}.")
    return state


def survey(members: Members, tolerance: float, most: int) -> Array | None:
    """A row a member: its initial state in an orthonormal basis, or None if that needs over `most` vectors.

    Raises InputError for a member that cannot start. One state exists at a time. Collective.
    """
    model = members.spare_model()
    rows, rate = model.rows, model.vector()
    if members.start_alike:
        tried = range(len(members))
        if len(members) * rows.count > _ALL_ROWS:
            tried = agreed(model.comm, lambda: farthest_first(positions(members.table), _EXTREMES))  # type: ignore[assignment]
        for member in tried:
            _checked_state(members, model, member, rate)
        return np.full((len(members), 1), rows.norm(members.model.initial_state()))
    basis, found, size = np.empty((most + 1, rows.size)), np.zeros((len(members), most + 1)), 0
    for member in range(len(members)):
        state = _checked_state(members, model, member, rate)
        if size > most:
            continue
        norm = rows.norm(state)
        for _ in range(2):  # once more for a new vector, which must be orthogonal to round-off
            found[member, :size] += (part := summed(model.comm, basis[:size] @ state))
            state -= part @ basis[:size]
            if (rest := rows.norm(state)) <= _DROPPED * tolerance * norm:
                break
        else:
            basis[size], found[member, size], size = state / rest, rest, size + 1
    return found[:, :size] if size <= most else None


def nearest_combinations(vectors: Array, targets: Array, damping: float | None = None) -> Array:
    """For each target, the smallest weights with the sum 1 that bring the vectors nearest to it."""
    centre = vectors.mean(axis=0)
    weights = np.linalg.lstsq((vectors - centre).T, (targets - centre).T, rcond=damping)[0].T
    combinations: Array = weights + (1 - weights.sum(axis=1, keepdims=True)) / len(vectors)
    return combinations


def first_leaders(coordinates: Array, tolerance: float, given: list[int], barred: list[int]) -> list[int]:
    """The `given` leaders, and by pivoted QR as many more as the initial states need; none of them `barred`."""
    leaders, norms, rest = given[:1], np.linalg.norm(coordinates, axis=1), coordinates - coordinates[given[0]]
    norms = np.maximum(norms, _DROPPED * tolerance * np.median(norms))
    while True:
        missed = ratio(np.linalg.norm(rest, axis=1), norms)
        missed[barred + leaders] = 0
        if len(leaders) >= len(given) and missed.max() <= _MISSED * tolerance:
            return leaders
        leaders.append(new := given[len(leaders)] if len(leaders) < len(given) else int(missed.argmax()))
        if missed[new] > _DROPPED * tolerance:
            rest -= np.outer(rest @ rest[new], rest[new] / (rest[new] @ rest[new]))


def first_coefficients(coordinates: Array, places: Array, leaders: list[int], tolerance: float) -> Array:
    """Where the states do not decide, members start as the leaders' linear interpolant in the parameters."""
    typical = float(np.median(np.linalg.norm(coordinates, axis=1))) or 1.0
    known = np.hstack([coordinates / typical, places * (_PARAMETER_WEIGHT * tolerance)])
    coefficients = nearest_combinations(known[leaders], known, _PARAMETER_WEIGHT**2 * tolerance)
    coefficients[leaders] = np.eye(len(leaders))
    return coefficients


def free_changes(leaders: Array, tolerance: float) -> Array:
    """The projection on those changes of coefficients that keep their sum, and the state that they combine."""
    left, values, _ = np.linalg.svd(leaders - leaders.mean(axis=0), full_matrices=False)
    felt = left[:, values > _DROPPED * tolerance * np.linalg.norm(leaders, axis=1).max()]
    projection: Array = np.eye(len(leaders)) - 1 / len(leaders) - felt @ felt.T
    return projection
