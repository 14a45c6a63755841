"""The members of an ensemble: one problem, with other numbers in some of its parameters."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.checkpoint import Keys
from ..core.collective import agreed
from ..core.errors import InputError
from ..core.settings import Settings
from ..grid.conservation import conserved_near, may_conserve
from ..grid.data import Fetched, Given
from ..grid.dmda import Grid
from ..grid.geometry import Geometry
from ..grid.model import GridModel
from ..problems.base import Problem
from ..problems.check import data_sources, whole_data
from ..problems.formula import leaves_read, trace_derived
from ..simulation.trackers.recorder import probe_cells
from .outputs import FIELDS, INTEGRALS
from .table import MemberTable, farthest_first

#: From this tolerance on, single precision does no harm.
_LOOSE = 1e-4
#: States are then stored so, if the members together have more rows than this. A smaller file does not matter.
_LARGE = 1 << 22
#: Members that lie far apart, which must all conserve a variable.
_TRIED = 8


@dataclass
class CheckedMembers:
    """What `checks.py` has found in the first `checked` members."""

    KEYS = Keys(
        constants="constants",
        has_own_end="has_own_end",
        checked="checked",
        event_time="event_time",
        start_alike="start_alike",
        data_alike="data_alike",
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
    #: Whether all members are known to have the same initial state, and the same data.
    start_alike: bool = True
    data_alike: bool = True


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
        given = Given(data, start if self.found.start_alike else None)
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
