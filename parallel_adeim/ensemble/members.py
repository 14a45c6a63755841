"""The members of an ensemble: one problem, with other numbers in some of its parameters."""

import copy
import math
from dataclasses import dataclass
from types import MethodType
from typing import Any

import numpy as np

from ..common.arrays import Array, Comm
from ..common.collective import on_each
from ..grid.geometry import Geometry
from ..grid.model import GridModel
from ..problems.base import Problem, event_time
from ..problems.check import check_description
from ..problems.formula import Formula, numbers_read, trace_derived
from ..problems.loader import failure
from ..problems.own_values import first_unlike
from ..problems.parameters import rebuilt, same
from ..problems.translate import names_reached
from ..storage.member_table import MemberTable

#: What the kernels are compiled for, and so what all members share.
_SHARED = (
    "variables",
    "data_names",
    "derived_names",
    "integral_names",
    "fields",
    "positive",
    "periodic",
    "stencil_width",
)
_ONE_SET_OF_DATA = (
    "All members share their data, series, functions and large arrays. Apply the parameter in `derived`, `flux` or "
    "`rhs`, or use `parallel-adeim sweep`."
)


def share(count: int, comm: Comm) -> slice:
    """This rank's part of so many items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def joined(part: Array, comm: Comm) -> Array:
    """The ranks' parts along the first axis, on every rank."""
    return part if comm.size == 1 else np.concatenate(comm.allgather(part))


def member_problem(base: Problem, table: MemberTable, member: int) -> Problem:
    """Raises InputError, with the member's place, if the problem rejects its values."""
    try:
        problem = rebuilt(base, table.row(member))
        check_description(problem)
    except Exception as error:
        raise table.refusal(member, str(error) if isinstance(error, ValueError) else failure(error)) from None
    return problem


def farthest_first(points: Array, count: int) -> list[int]:
    """The most central point, and then always the one that is farthest from those before."""
    chosen = [int(np.square(points - points.mean(axis=0)).sum(axis=1).argmin())]
    distance = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.square(points - points[chosen[-1]]).sum(axis=1))
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return chosen


def positions(table: MemberTable) -> Array:
    """Each member's parameters, scaled into [−1, 1]."""
    low, high = table.values.min(axis=0), table.values.max(axis=0)
    varied = high > low
    scaled: Array = (2 * table.values - low - high)[:, varied] / (high - low)[varied]
    return scaled


class _Witnessed:
    """Stands in for a problem, and notes which of its values are read."""

    def __init__(self, problem: Problem, read: set[str]) -> None:
        self.__problem, self.__read = problem, read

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
            _Witnessed(problem, read).initial(tuple(x))
    except Exception:  # such as a call of super(), or data that fits one grid alone
        return None
    return read


@dataclass
class Members:
    """All members, on every rank. Only their numbers are kept, and a member's problem is built when it is needed."""

    base: Problem
    table: MemberTable
    #: The model of a member in the middle, whose grid, kernels and scales all share.
    model: GridModel
    #: The kernels' constants, a row a member.
    constants: Array
    #: The shortest of the members' `FullModel.event_time`.
    event_time: float
    #: Whether all members are known to have the same initial state.
    start_alike: bool
    #: The problem's `derived`, if it can be written as a formula.
    formula: Formula | None

    @classmethod
    def checked(cls, base: Problem, table: MemberTable, model: GridModel, own_end: bool) -> "Members":
        """Build every member once. With `own_end`, no setting states the end, so their `end_time` must agree."""
        central, comm, cells = model.problem, model.comm, model.geometry.shape[::-1]
        read = set() if model.start else _read_by_initial(central)
        # What compiled code holds itself, and what the data may depend on.
        fixed = [*model.kernels.members.fixed]
        if central.data_names:
            fixed += ["domain", *sorted(names_reached(central, "data"))]

        def describe(member: int) -> Array:
            problem = member_problem(base, table, member)
            for name in (*_SHARED, *["end_time"] * own_end):
                if not np.array_equal(getattr(problem, name), getattr(central, name)):
                    remedy = "Give --end-time." if name == "end_time" else "Use `parallel-adeim sweep`."
                    raise table.refusal(member, f"it changes `{name}`, which all members must share. {remedy}")
            if changed := first_unlike(problem, central, fixed):
                raise table.refusal(member, f"it changes `{changed}`. {_ONE_SET_OF_DATA}")
            try:
                geometry = Geometry(problem, cells)
                constants = model.kernels.constants(problem, geometry, model.scales)
                event = event_time(problem) if model.kernels.reads_time else math.inf
            except Exception as error:
                raise table.refusal(member, failure(error)) from None
            edges, shared = geometry.edges, model.geometry.edges
            if edges.keys() != shared.keys() or not all(np.array_equal(edges[axis], shared[axis]) for axis in edges):
                raise table.refusal(
                    member, "it changes `edges`, which all members must share. Use `parallel-adeim sweep`."
                )
            values = [(getattr(problem, name, None), getattr(central, name)) for name in read or ()]
            return np.append(constants, [event, read is not None and all(a is b or same(a, b) for a, b in values)])

        ours = range(len(table))[share(len(table), comm)]
        rows = on_each(comm, lambda: np.array([describe(member) for member in ours]))
        rows = joined(rows.reshape(-1, model.constants.size + 2), comm)
        formula = trace_derived(central, model.kernels.members.slots)
        return cls(base, table, model, rows[:, :-2].copy(), float(rows[:, -2].min()), bool(rows[:, -1].all()), formula)

    def own_values(self) -> dict[str, Array]:
        """A row a member: its first cell's position, its spacings, and what `self` holds in its compiled methods."""
        first, spacing, axes = self.constants[:, :3], self.constants[:, 3:6], self.model.axes
        numbers = self.constants[:, -sum(slot.size for slot in self.model.kernels.members.slots.values()) :]
        return {"first": first[:, :axes], "spacing": spacing[:, :axes], "numbers": numbers}

    @property
    def derive_alike(self) -> bool:
        """Whether equal states are known to have equal derived values in all members."""
        numbers = self.own_values()["numbers"]
        return self.formula is not None and not np.ptp(numbers[:, numbers_read(self.formula)], axis=0).any()

    def __len__(self) -> int:
        return len(self.table)

    def problem(self, member: int) -> Problem:
        return rebuilt(self.base, self.table.row(member))

    def spare_model(self) -> GridModel:
        """A model on the same grid that may `adopt` any member."""
        model = copy.copy(self.model)
        model.event_time, model.evaluations = self.event_time, 0
        return model
