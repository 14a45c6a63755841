"""Whether every member can run, found before any of them does."""

import math
from collections.abc import Iterator
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.collective import agreed, on_each
from ..core.errors import InputError
from ..grid.geometry import Geometry
from ..problems.base import Problem, event_time
from ..problems.check import check_description
from ..problems.loader import failure
from ..problems.own_values import MOST_PASSED, first_unlike
from ..problems.parameters import same
from ..problems.translate import names_reached
from ..simulation.resolve import default_probes
from .members import Members
from .schedule import StageProgress
from .table import MemberTable, farthest_first

#: Members that a rank builds between two looks at the clock.
_AT_A_TIME = 500
#: Initial states are tried for about a second's worth of rows.
_TRIED_ROWS = 10**8
#: The interpreter's part of a try counts as so many.
_CALL_ROWS = 25_000
#: Where that does not cover all members, so many that lie far apart are tried, and the ends of each parameter.
_FAR_APART = 16
#: Of members with their own data only so many are, since those may take a fifth of a full run.
_WITH_OWN_DATA = 4
#: What the kernels are compiled for, and so what all members share.
_SHARED = (
    "variables",
    "data_names",
    "derived_names",
    "integral_names",
    "fields",
    "positive",
    "nonnegative",
    "periodic",
    "stencil_width",
)
_COMPILED_ONCE = (
    f"All members share the series, the functions and the arrays of over {MOST_PASSED} values that compiled methods "
    "read. Apply the parameter in `data`, `derived`, `flux` or `rhs`, or use `parallel-adeim sweep`."
)


def member_problem(base: Problem, table: MemberTable, member: int) -> Problem:
    """Raises InputError, with the member's place, if the problem rejects its values."""
    try:
        problem = table.problem(base, member)
        check_description(problem)
    except Exception as error:
        raise table.refusal(member, str(error) if isinstance(error, ValueError) else failure(error)) from None
    return problem


class _ReadLog:
    """Stands in for a problem, and notes which of its values are read."""

    def __init__(self, problem: Problem, read: set[str]) -> None:
        self.__problem = problem
        self.__read = read

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__problem, name)
        if isinstance(value, MethodType) and value.__self__ is self.__problem:
            return MethodType(value.__func__, self)
        self.__read.add(name)
        return value


def _read_by_initial(problem: Problem) -> set[str] | None:
    """The attributes that the initial state depends on; None if that cannot be told."""
    read = {"domain", "centring"}
    x = np.meshgrid(*(np.linspace(*ends, 4) for ends in problem.domain[::-1]), indexing="ij")[::-1]
    try:
        with np.errstate(all="ignore"):
            _ReadLog(problem, read).initial(tuple(x))
    except Exception:  # such as a call of super(), or data that fits one grid alone
        return None
    return read


def _probe_cells(members: Members, member: int, problem: Problem, geometry: Geometry) -> Array:
    """A probe stays at its position, in whichever cell that is."""
    central = members.model.problem
    if all(np.array_equal(getattr(problem, name), getattr(central, name)) for name in ("domain", "centring", "probes")):
        return members.probe_cells
    points = default_probes(problem) if members.given_probes is None else members.given_probes
    if len(points) != len(members.probe_cells):
        raise members.table.refusal(member, "it changes the number of `probes`, which all members must share.")
    for point in points:
        if not all(low <= x <= high for x, (low, high) in zip(point, problem.domain, strict=True)):
            raise members.table.refusal(member, f"the probe {list(point)} lies outside its domain. Move the probe.")
    return np.array([geometry.nearest_cell(point) for point in points])


def _describe(members: Members, member: int, of_data: list[str], read: set[str] | None, shared: list[str]) -> Array:
    """Its kernels' constants, its probes' cells, its event time, and whether its start and its data are the central."""
    model = members.model
    table = members.table
    central = model.problem
    problem = member_problem(members.base, table, member)
    for name in shared:
        if not np.array_equal(getattr(problem, name), getattr(central, name)):
            remedy = "Give --end-time." if name == "end_time" else "Use `parallel-adeim sweep`."
            raise table.refusal(member, f"it changes `{name}`, which all members must share. {remedy}")
    if changed := first_unlike(problem, central, model.kernels.attributes.fixed):
        raise table.refusal(member, f"it changes `{changed}`. {_COMPILED_ONCE}")
    try:
        geometry = Geometry(problem, model.geometry.shape[::-1])
        constants = model.kernels.constants(problem, geometry, model.scales)
        event = event_time(problem) if model.kernels.reads_time else math.inf
    except Exception as error:
        raise table.refusal(member, failure(error)) from None
    edges = geometry.edges
    ours = model.geometry.edges
    if edges.keys() != ours.keys() or not all(np.array_equal(edges[axis], ours[axis]) for axis in edges):
        raise table.refusal(member, "it changes `edges`, which all members must share. Use `parallel-adeim sweep`.")
    values = [(getattr(problem, name, None), getattr(central, name)) for name in read or ()]
    starts_alike = read is not None and all(a is b or same(a, b) for a, b in values)
    data_alike = first_unlike(problem, central, of_data) is None
    return np.r_[constants, _probe_cells(members, member, problem, geometry), event, starts_alike, data_alike]


def _to_try(members: Members) -> list[int]:
    if not members.found.data_alike:
        return sorted(farthest_first(members.places, _WITH_OWN_DATA))
    if len(members) * (members.model.rows.count + _CALL_ROWS) <= _TRIED_ROWS:
        return list(range(len(members)))
    values = members.table.values
    return sorted({*farthest_first(members.places, _FAR_APART), *values.argmin(axis=0), *values.argmax(axis=0)})


def _try_starts(members: Members) -> None:
    central = members.model
    shared_start = central.initial_state() if members.found.start_alike else None
    for member in agreed(central.comm, lambda: _to_try(members)):
        try:
            model = central.with_parameters_of(members.problem(member), not members.found.data_alike)
            state = model.initial_state() if shared_start is None else shared_start
        except InputError as error:
            raise members.table.refusal(member, str(error)) from None
        rate = model.vector()
        if math.isfinite(model.rows.total(model.combine_rhs(state, 0.0, rate, 1.0))):
            continue
        if fault := model.fault(state, undershoot=0.0):
            raise members.table.refusal(member, f"its initial state is invalid: {fault}.")
        if fault := model.fault(rate, physical=False):
            raise members.table.refusal(member, f"the right-hand side of its initial state is invalid: {fault}.")


def _reserve_room_for_data(members: Members) -> None:
    model = members.model
    if members.derive_from_own_data:
        needed = 8 * len(members) * model.geometry.cell_count * model.kernels.spec.extras
        model.memory.require(needed, model.comm, ", fewer members, no data in `derived` that differ by member,")
        model.memory.held += needed / model.comm.size


def describe_members(members: Members) -> Iterator[StageProgress]:
    """Build the members that are still unchecked. Raises InputError, with its place, for the first that is bad."""
    model = members.model
    found = members.found
    central = model.problem
    comm = model.comm
    read = set() if model.start else _read_by_initial(central)
    shared = [*_SHARED, "end_time"] if found.has_own_end else list(_SHARED)
    of_data = ["domain", *sorted(names_reached(central, "data"))] if central.data_names else []

    def describe(numbers: range) -> list[Array]:
        return [_describe(members, member, of_data, read, shared) for member in numbers]

    while (first := found.checked) < len(members):
        count = min(_AT_A_TIME * comm.size, len(members) - first)
        ours = range(first + count * comm.rank // comm.size, first + count * (comm.rank + 1) // comm.size)
        own = np.reshape(
            on_each(comm, partial(describe, ours)), (-1, model.constants.size + members.probe_cells.size + 3)
        )
        rows = np.concatenate(comm.allgather(own))
        event_times, starts_alike, data_alike = rows[:, -3:].T
        part = slice(first, first + count)
        found.constants[part], found.probe_cells[part] = np.split(rows[:, :-3], [model.constants.size], axis=1)
        found.event_time = min(found.event_time, float(event_times.min()))
        found.start_alike &= bool(starts_alike.all())
        found.data_alike &= bool(data_alike.all())
        found.checked += count
        if found.checked < len(members):
            yield StageProgress("members checked", found.checked, len(members))


def check_members(members: Members) -> Iterator[StageProgress]:
    """Describe them, and try the starts of some."""
    yield from describe_members(members)
    _reserve_room_for_data(members)
    _try_starts(members)
