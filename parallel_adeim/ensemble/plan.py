"""Whether following can pay, and who leads and witnesses at the start. Costs are those of tolerance/costs.py."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..linalg.rows import scrambled
from ..tolerance.costs import CALL, evaluation_cost, factor_cost, implicit_step_cost
from .members import Members, farthest_first, positions
from .start import first_coefficients, first_leaders, free_changes, survey

#: Leaders that are chosen by their parameters alone: one more than there are parameters, up to this many.
_BY_PARAMETERS = 8
#: The witnesses that are taken at random, and those that are extreme.
_RANDOM, _EXTREME = 1, 2
#: The accurate run that measures the error of the time steps costs about so many others.
_ACCURATE_RUN = 2
#: Following must promise to cost less than this share of running the members alone.
PAYS = 0.6
#: No sample is worth drawing from fewer cells.
_FEWEST_CELLS = 64
#: A run at a loose tolerance takes about so many implicit steps, or else explicit ones; and this many stops.
_IMPLICIT_STEPS, _CALLS_A_STOP = 100, 12


@dataclass
class Cast:
    leaders: list[int]
    witnesses: list[int]
    #: For every member: its initial state as a combination of the leaders', the norm of what that misses, and its own.
    coefficients: Array
    missed: Array
    norms: Array
    #: As `History.free`.
    free: Array


def span_cost(rows: int, full_runs: int) -> float:
    """The factor, the sample, and the interpreter's part of a span."""
    return 1.5 * factor_cost(rows, full_runs) + (300 + 40 * full_runs) * CALL


def stop_cost(stops: int) -> float:
    """Of ending a step at so many records."""
    return stops * _CALLS_A_STOP * CALL


def run_cost(members: Members, end_time: float, stops: int) -> float:
    """A guess, from the start alone, at one member that runs by itself. Collective."""
    model = members.model
    explicit = evaluation_cost(model) * max(end_time / model.stable_step(), 10 * stops)
    implicit = implicit_step_cost(model) * max(_IMPLICIT_STEPS, stops)
    return min(explicit, implicit) + stop_cost(stops)


def _by_parameters(members: Members) -> int:
    return int(min(positions(members.table).shape[1] + 1, _BY_PARAMETERS))


def why_alone(members: Members, one_run: float, spans: int, room: int) -> str | None:
    """Why following cannot pay, if it cannot. Memory has `room` for so many full runs."""
    fewest, rows = _by_parameters(members) + _RANDOM + _EXTREME, members.model.rows
    if fewest + _ACCURATE_RUN > PAYS * len(members):
        return f"{len(members)} member(s) are too few to pay for leaders and witnesses"
    overhead = (fewest + _ACCURATE_RUN) * one_run + spans * span_cost(rows.count, fewest)
    if rows.cell_count < _FEWEST_CELLS or overhead > PAYS * len(members) * one_run:
        return "on so small a grid following saves too little"
    return "memory is too short for the leaders" if room < fewest else None


def find_cast(members: Members, tolerance: float, most: int, earlier: Sequence[int] = ()) -> Cast | None:
    """None if the initial states need more than `most` full runs. The `earlier` leaders lead again.

    Raises InputError for a member that cannot start. Collective.
    """
    if (coordinates := survey(members, tolerance, most)) is None or not most:
        return None
    cast = agreed(members.model.comm, lambda: _choose(members, coordinates, tolerance, earlier))
    return cast if len(cast.leaders + cast.witnesses) <= most else None


def _choose(members: Members, coordinates: Array, tolerance: float, earlier: Sequence[int]) -> Cast:
    places, count = positions(members.table), _by_parameters(members)
    spread = farthest_first(places, count + _EXTREME)
    others = np.setdiff1d(np.arange(len(members)), spread)
    witnesses = others[np.argsort(scrambled(others, 0))[:_RANDOM]].tolist() + spread[count:]
    leaders = first_leaders(coordinates, tolerance, list(dict.fromkeys([*spread[:count], *earlier])), witnesses)
    coefficients = first_coefficients(coordinates, places, leaders, tolerance)
    missed = np.linalg.norm(coordinates - coefficients @ coordinates[leaders], axis=1)
    return Cast(
        leaders,
        witnesses,
        coefficients,
        missed,
        np.linalg.norm(coordinates, axis=1),
        free_changes(coordinates[leaders], tolerance),
    )
