"""The members of an ensemble: one problem, with other numbers in some parameters. All are checked before any runs."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from types import MethodType
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.checkpoint import Keys
from ..core.collective import agreed, on_each
from ..core.errors import InputError
from ..core.settings import Settings
from ..grid.conservation import conserved_near, may_conserve
from ..grid.data import Fetched, Given
from ..grid.dmda import Geometry, Grid
from ..grid.model import GridModel
from ..problems.base import Problem, event_time, has_solid
from ..problems.check import check_description, data_sources, whole_data
from ..problems.code import names_reached
from ..problems.formula import leaves_read, trace_derived
from ..problems.loader import failure
from ..problems.parameters import same
from ..problems.translate import MOST_PASSED, first_unlike
from ..simulation.recorder import probe_cells
from ..simulation.resolve import default_probes
from .outputs import FIELDS, INTEGRALS
from .schedule import StageProgress
from .table import MemberTable, farthest_first

#: From this tolerance on, single precision does no harm.
_LOOSE = 1e-4
#: States are then stored so, if the members together have more rows than this. A smaller file does not matter.
_LARGE = 1 << 22
#: Members that lie far apart, which must all conserve a variable.
_TRIED = 8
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


@dataclass
class CheckedMembers:
    """What `check_members` has found in the first `checked` members."""

    KEYS = Keys(
        constants="constants",
        has_own_end="has_own_end",
        checked="checked",
        event_time="event_time",
        start_alike="start_alike",
        data_alike="data_alike",
        solid_alike="solid_alike",
        probe_cells="probe_cells",
    )

    #: The kernels' constants, a row a member.
    constants: Array
    #: The naturally numbered cells of the probes, likewise.
    probe_cells: Array
    #: Whether no setting states the end, so that the members' own `end_time` must agree.
    has_own_end: bool = False
    checked: int = 0
    #: The shortest of the members' `Model.event_time`.
    event_time: float = math.inf
    #: Whether all members are known to share the initial state; the data and the solid cells; and the solid cells.
    start_alike: bool = True
    data_alike: bool = True
    solid_alike: bool = True


def _nearest(centres: Array, points: Array) -> Array:
    """Data may be a label, such as a material's number, which must not be averaged."""
    return np.asarray(((centres[1:] + centres[:-1]) / 2).searchsorted(points))


class MemberModel(GridModel):
    """A model that changes from member to member, so that one integrator's vectors and solvers serve them all."""

    def become(self, member: Problem, full: Sequence[int] | None) -> None:
        """A member that has data of its own comes with the cells of the `full` grid. Then this is collective."""
        self._set_problem(member)
        if full is None:
            return
        if tuple(full) == self.geometry.shape[::-1]:
            self._read_data()
            return
        named = zip(data_sources(member), member.data_names, strict=True)
        self._read_data([self._coarse_data(source, name, full) for source, name in named])

    def _coarse_data(self, source: Any, name: str, full: Sequence[int]) -> Array:
        """A pilot's, which has one rank."""
        lines = self.geometry.lines()
        with suppress(InputError):  # it may fit the full grid alone
            if callable(source):
                return whole_data(self.problem, source, name, lines)
        fine = Geometry(self.problem, full).lines()
        return whole_data(self.problem, source, name, fine)[np.ix_(*map(_nearest, fine[::-1], lines[::-1]))]


class Members:
    """All members, on every rank. Only their numbers are kept, and a member's problem is built when it is needed."""

    def __init__(
        self, base: Problem, table: MemberTable, model: GridModel, settings: Settings, has_given_probes: bool
    ) -> None:
        run = settings.run
        self.base = base
        self.table = table
        #: The model of the central member on all ranks. All members share its grid, kernels and scales.
        self.model = model
        self.places = table.places()
        #: The precision of stored states. It becomes double once a run needs that.
        is_single = (run.tolerance or 0.0) >= _LOOSE and len(table) * model.rows.count > _LARGE
        self.stored_type: np.dtype[Any] = np.dtype(np.float32 if is_single else float)
        #: Whether a setting limits the full runs.
        self.has_cap = (run.full_runs or len(table)) < len(table)
        #: Where a setting puts the probes. Without one, each member has those of its problem.
        self.given_probes = settings.output.probes if has_given_probes else None
        #: Those of the central member.
        self.probe_cells = cells = probe_cells(model, settings)
        #: By dataset of records, its values for one member and time.
        self.series = {FIELDS + name: cells.size for name in model.fields if cells.size}
        self.series |= {INTEGRALS + name: 1 for name in model.problem.integral_names}
        #: The problem's `derived`, if it can be written as a formula.
        self.formula = trace_derived(model.problem, model.kernels.attributes.slots)
        self.found = CheckedMembers(np.zeros((len(table), model.constants.size)), np.tile(cells, (len(table), 1)))
        #: The values that have statistics: the variables first, then the fields and what must be positive.
        self.kept = list(dict.fromkeys([*model.problem.variables, *model.fields, *model.problem.positive]))
        self.kernels = model.kernels.for_members([model.names.index(name) for name in self.kept])

    def __len__(self) -> int:
        return len(self.table)

    def problem(self, member: int) -> Problem:
        return self.table.problem(self.base, member)

    def pose(self, model: MemberModel, member: int) -> None:
        """Collective among the model's ranks."""
        model.become(self.problem(member), None if self.found.data_alike else self.model.geometry.shape[::-1])

    def own_values(self) -> dict[str, Array]:
        """A row a member: its first cell's position, its spacings, and what `self` holds in its compiled methods."""
        first, spacing, numbers = self.model.kernels.own_parts(self.found.constants)
        return {"first": first[:, : self.model.axes], "spacing": spacing[:, : self.model.axes], "numbers": numbers}

    @property
    def derive_alike(self) -> bool:
        """Whether equal states are known to have equal derived values in all members."""
        numbers = self.own_values()["numbers"]
        if self.formula is None or self.derive_from_own_data:
            return False
        return not np.ptp(numbers[:, leaves_read(self.formula, "number")], axis=0).any()

    @property
    def derive_from_own_data(self) -> bool:
        if not self.found.solid_alike:
            return True
        if self.found.data_alike or not self.model.problem.derived_names:
            return False
        return (
            self.formula is None or max(leaves_read(self.formula, "variable"), default=0) >= self.model.rows.variables
        )

    @cached_property
    def extras(self) -> Array:
        """What derived values need of this rank's cells: (members, cells, extras), or one row for all. Collective."""
        if not self.derive_from_own_data:
            return self.model.extras[np.newaxis]
        extras = np.full((len(self), *self.model.extras.shape), np.nan)
        for member, own in enumerate(extras):
            with suppress(InputError):  # it fails when it runs
                own[:] = self.model.with_parameters_of(self.problem(member), own_data=True).extras
        return extras

    @property
    def probes_move(self) -> bool:
        """Whether they lie in other cells in some members."""
        return bool((self.found.probe_cells != self.probe_cells).any())

    @cached_property
    def probe_extras(self) -> Array:
        """Like `extras` of the probes' cells, on every rank. Collective."""
        own = self.found.probe_cells if self.probes_move else self.probe_cells[np.newaxis]
        cells, places = np.unique(own, return_inverse=True)
        extras = np.array([self.model.grid.values_at(each, cells) for each in self.extras])
        return np.ascontiguousarray(extras[np.arange(len(extras))[:, None], places.reshape(own.shape)])

    @cached_property
    def conserved(self) -> Array:
        """For each variable, whether the members keep its total. Collective."""
        model = self.model
        state = model.initial_state()
        conserved = np.full(model.rows.variables, model.conserves and may_conserve(model))
        if not conserved.any():
            return conserved
        for member in agreed(model.comm, lambda: farthest_first(self.places, _TRIED)):
            conserved &= conserved_near(model.with_parameters_of(self.problem(member)), state, 0.0)
        return conserved

    def cut_off(self, states: Array, axis: int) -> Array:
        """Raise nonnegative variables to zero, in place. They lie along this axis."""
        for values in (np.moveaxis(states, axis, 0)[v] for v in self.model.nonnegative):
            np.maximum(values, 0, out=values)
        return states

    def fields(self, numbers: Array, states: Array, extras: Array) -> dict[str, Array]:
        """From scaled values shaped (members, times, cells, variables), each field shaped (times, members, cells).

        `extras` are like `probe_extras`.
        """
        count, times, cells, _ = states.shape
        values = np.empty((count, times * cells, self.model.kernels.spec.values))
        rows = self.cut_off(np.array(states, float, order="C"), -1).reshape(count, -1)
        self.kernels.values(rows, self.found.constants[numbers], extras[numbers] if len(extras) > 1 else extras, values)
        by_name = values.reshape(count, times, cells, values.shape[-1]).transpose(3, 1, 0, 2)
        return {name: by_name[self.model.names.index(name)] for name in self.model.fields}

    def model_on(self, comm: Comm, cells: Sequence[int] | None = None) -> MemberModel:
        """A model on some of the ranks, and maybe with other `cells`. All ranks call this, and close the model.

        It takes its data, and a start that all members share, from the nearest cells.
        """
        shared = self.model
        data = [
            Fetched(partial(self._at_nearest_cells, values)) for values in shared.extras.T[: shared.kernels.spec.data]
        ]
        start = [Fetched(partial(self._at_nearest_cells, values)) for values in shared.initial]
        solid = Fetched(partial(self._at_nearest_cells, shared.is_solid))
        given = Given(data, start if self.found.start_alike else None, solid)
        model = MemberModel(shared.problem, cells or shared.geometry.shape[::-1], comm, shared.scales.tolist(), given)
        model.event_time = self.found.event_time
        model.memory = shared.memory
        model.absolute_tolerance = shared.absolute_tolerance
        return model

    def _at_nearest_cells(self, values: Array, grid: Grid) -> Array:
        full = self.model.geometry
        cells = np.zeros((), np.int64)
        for axis, index in enumerate(grid.indices()):
            nearest = _nearest(full.coordinates(axis), grid.geometry.coordinates(axis)[index])
            cells = cells + nearest * full.strides[axis]
        return self.model.grid.values_at(values.reshape(-1, 1), cells.ravel())[:, 0]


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
    names = "domain", "centring", "probes"
    if not members.probe_cells.size or all(np.array_equal(getattr(problem, n), getattr(central, n)) for n in names):
        return members.probe_cells
    points = default_probes(problem) if members.given_probes is None else members.given_probes
    if len(points) != len(members.probe_cells):
        raise members.table.refusal(member, "it changes the number of `probes`, which all members must share.")
    for point in points:
        if not all(low <= x <= high for x, (low, high) in zip(point, problem.domain, strict=True)):
            raise members.table.refusal(member, f"the probe {list(point)} lies outside its domain. Move the probe.")
    return np.array([geometry.nearest_cell(point) for point in points])


def _describe(
    members: Members, member: int, inputs: list[list[str]], read: set[str] | None, shared: list[str]
) -> Array:
    """Its kernels' constants, its probes' cells, its event time, and whether its start is the central member's.

    Last comes, for each list of attributes in `inputs`, whether it shares them with that member.
    """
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
    inputs_alike = [first_unlike(problem, central, names) is None for names in inputs]
    return np.r_[constants, _probe_cells(members, member, problem, geometry), event, starts_alike, inputs_alike]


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
    of_solid = ["domain", *sorted(names_reached(central, "solid"))] if has_solid(central) else []

    def describe(numbers: range) -> list[Array]:
        return [_describe(members, member, [of_data + of_solid, of_solid], read, shared) for member in numbers]

    while (first := found.checked) < len(members):
        count = min(_AT_A_TIME * comm.size, len(members) - first)
        ours = range(first + count * comm.rank // comm.size, first + count * (comm.rank + 1) // comm.size)
        own = np.reshape(
            on_each(comm, partial(describe, ours)), (-1, model.constants.size + members.probe_cells.size + 4)
        )
        rows = np.concatenate(comm.allgather(own))
        event_times, starts_alike, data_alike, solids_alike = rows[:, -4:].T
        part = slice(first, first + count)
        found.constants[part], found.probe_cells[part] = np.split(rows[:, :-4], [model.constants.size], axis=1)
        found.event_time = min(found.event_time, float(event_times.min()))
        found.start_alike &= bool(starts_alike.all())
        found.data_alike &= bool(data_alike.all())
        found.solid_alike &= bool(solids_alike.all())
        found.start_alike &= found.solid_alike  # a state is zero in solid cells
        found.checked += count
        if found.checked < len(members):
            yield StageProgress("members checked", found.checked, len(members))


def check_members(members: Members) -> Iterator[StageProgress]:
    """Describe them, and try the starts of some."""
    yield from describe_members(members)
    _reserve_room_for_data(members)
    _try_starts(members)
    if members.found.solid_alike and members.model.solid_at(members.probe_cells).any():
        raise InputError("A probe lies in a cell that is solid in all members. Move the probe.")
    if members.has_cap and not members.found.solid_alike:
        raise InputError("Members that differ in their solid cells all run in full. Leave out --full-runs.")
    if members.model.start and not members.found.solid_alike:
        raise InputError("Members that differ in their solid cells cannot all start from one result.")
