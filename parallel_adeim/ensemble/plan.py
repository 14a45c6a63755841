"""Whether following can pay, and who leads and witnesses at the start. Costs are those of tolerance/costs.py."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..linalg.rows import scrambled
from ..tolerance.costs import CALL, ROW, evaluation_cost, factor_cost, implicit_step_cost
from .members import Members, farthest_first, positions
from .start import first_coefficients, first_leaders

#: Leaders that are chosen by their parameters alone: one more than there are parameters, up to this many.
_BY_PARAMETERS = 4
#: Half of the witnesses are extreme, and half are taken at random.
_WITNESSES = 4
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


def follower_cost(mesh_rows: int, leaders: int) -> float:
    """One evaluation of a follower on the mesh."""
    return mesh_rows * (0.5 * ROW + 0.04 * leaders)


def span_cost(rows: int, full_runs: int) -> float:
    """The factor, the sample, and the interpreter's part of a span."""
    return 1.5 * factor_cost(rows, full_runs) + (300 + 40 * full_runs) * CALL


def run_cost(members: Members, end_time: float, stops: int) -> float:
    """A guess, from the start alone, at one member that runs by itself. Collective."""
    model = members.model
    explicit = evaluation_cost(model.rows.count) * max(end_time / model.stable_step(), 10 * stops)
    implicit = implicit_step_cost(model.rows.count, model.axes) * max(_IMPLICIT_STEPS, stops)
    return min(explicit, implicit) + stops * _CALLS_A_STOP * CALL


def _by_parameters(members: Members) -> int:
    return int(min(positions(members.table).shape[1] + 1, _BY_PARAMETERS))


def why_alone(members: Members, one_run: float, spans: int, room: int) -> str | None:
    """Why following cannot pay, if it cannot. Memory has `room` for so many full runs."""
    fewest, rows = _by_parameters(members) + _WITNESSES, members.model.rows
    if fewest + _ACCURATE_RUN > PAYS * len(members):
        return f"{len(members)} member(s) are too few to pay for leaders and witnesses"
    overhead = (fewest + _ACCURATE_RUN) * one_run + spans * span_cost(rows.count, fewest)
    if rows.cell_count < _FEWEST_CELLS or overhead > PAYS * len(members) * one_run:
        return "on so small a grid following saves too little"
    return "memory is too short for the leaders" if room < fewest else None


def choose_cast(members: Members, coordinates: Array, tolerance: float) -> Cast:
    """`coordinates` are the initial states in an orthonormal basis."""
    places, count = positions(members.table), _by_parameters(members)
    spread = farthest_first(places, count + _WITNESSES // 2)
    others = np.setdiff1d(np.arange(len(members)), spread)
    witnesses = others[np.argsort(scrambled(others, 0))[: _WITNESSES - _WITNESSES // 2]].tolist() + spread[count:]
    leaders = first_leaders(coordinates, tolerance, spread[:count], witnesses)
    coefficients = first_coefficients(coordinates, places, leaders, tolerance)
    missed = np.linalg.norm(coordinates - coefficients @ coordinates[leaders], axis=1)
    return Cast(leaders, witnesses, coefficients, missed, np.linalg.norm(coordinates, axis=1))
