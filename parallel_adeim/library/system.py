"""A user's dq/dt = f(q, t), given as ordinary Python functions, and the check of its pattern."""

import atexit
import numbers
import sys
from functools import cache
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.collective import on_each
from ..core.errors import InputError
from ..core.parsing import by_variable, convert
from ..core.petsc import PETSc, start_petsc
from ..core.settings import SCHEMES
from ..linalg.rows import largest_by_variable, scrambled
from .inputs import communicator, private, real_array, same_on_all_ranks, whole_number
from .mass import Mass
from .pattern import Pattern
from .system_model import Equations, Restrict, Rhs, Step, SystemModel, called

#: The relative move of a row: far above round-off, and small enough to keep a state valid.
_NUDGE = 1e-4
#: Rows are moved in random groups, twice as many as the widest row has entries. A round then finds a missing entry with
#: a chance of 0.6, and ten rounds miss one in 10,000.
_ROUNDS = 10
#: Rows with more entries are checked less well, so that the check stays short.
_WIDEST = 200
#: Round-off may change f by this share of its largest entry,
_OF_RESULT = 1e-9
#: and by this share of its largest term, since terms may cancel.
_OF_TERMS = 1e-11
#: The rows are compared in so many random parts, so that most are chosen without their neighbours.
_PARTS = 8


class SystemCheck:
    """All methods are collective."""

    def __init__(self, model: SystemModel, state: Array, t: float) -> None:
        """It works at a random state near this one, since couplings such as u·v vanish in a plain one."""
        self._model = model
        self._t = t
        rows = model.rows
        # Towards zero, and from zero upwards, so that values stay positive and fractions below 1.
        direction = np.where(np.abs(state) < _NUDGE, np.copysign(1, state), -state)
        self._nudge = _NUDGE * (2 + rows.noise(1)) * direction
        self._state = state + self._nudge
        self._rate = model.rhs(self._state, t)
        terms = self._largest(self._rate - model.rhs(state, t)) / _NUDGE
        self._noise = _OF_RESULT * self._largest(self._rate) + _OF_TERMS * terms

    def _largest(self, values: Array) -> float:
        return float(self._model.comm.allreduce(np.abs(values[np.isfinite(values)]).max(initial=0), MPI.MAX))

    def _changed(self, moved: Array) -> Array:
        """Which local rows of f change when those of the state that are `moved` do."""
        return np.abs(self._model.rhs(self._state + self._nudge * moved, self._t) - self._rate) > self._noise

    def _first(self, marked: Array) -> int | None:
        found = self._model.comm.allreduce(self._model.rows.ids[marked][:1].tolist())
        return int(found[0]) if found else None

    def _culprit(self, row: int, moved: Array) -> int:
        """One of the `moved` rows that this row of f reads, by bisection."""
        ids = self._model.rows.ids
        low = 0
        high = self._model.rows.count
        while high - low > 1:
            middle = (low + high) // 2
            changed = self._changed(moved & (low <= ids) & (ids < middle))
            low, high = (middle, high) if self._first(changed & (ids == row)) is None else (low, middle)
        return low

    def _repeats(self) -> None:
        if (row := self._first(self._changed(np.zeros(self._state.size, bool)))) is not None:
            raise InputError(f"rhs gave two values in row {row} for one state. It must depend on q and t alone.")

    def _pattern(self) -> None:
        """A row of f that reads no row of a group must not change when the group moves."""
        pattern = self._model.equations.pattern
        ids = self._model.rows.ids
        groups = 2 * min(int(self._largest(np.diff(pattern.offsets))), _WIDEST)
        readers = pattern.entry_rows()
        for seed in range(_ROUNDS):
            group_of = scrambled(ids, seed) % groups
            reads = np.zeros((groups, ids.size), bool)
            reads[scrambled(pattern.columns, seed) % groups, readers] = True
            for group in range(groups):
                if (row := self._first(self._changed(group_of == group) & ~reads[group])) is not None:
                    column = self._culprit(row, group_of == group)
                    raise InputError(
                        f"The pattern lacks the entry ({row}, {column}): row {row} of rhs changes with row {column} "
                        "of the state."
                    )

    def _chosen_rows(self) -> None:
        model = self._model
        scales = self._model.equations.scales
        part_of = scrambled(model.rows.ids, _ROUNDS) % _PARTS
        restricted = np.empty(model.rows.size)
        for part in range(_PARTS):
            chosen = np.flatnonzero(part_of == part)
            restricted[chosen] = model.restricted_rhs(self._state, self._t, chosen)
            model.raise_failure(InputError)
        wrong = np.flatnonzero(np.isfinite(self._rate) & ~(np.abs(restricted - self._rate) <= self._noise))[:1]
        found = [(model.rows.ids[row], restricted[row] * scales[row], self._rate[row] * scales[row]) for row in wrong]
        if found := model.comm.allreduce(found):
            raise InputError(
                "The function for chosen rows gives {1:.12g} in row {0}, where rhs gives {2:.12g}.".format(*found[0])
            )

    def run(self) -> None:
        """Raises InputError. The pattern comes first, since a fault there spoils the chosen rows too."""
        self._repeats()
        self._pattern()
        self._chosen_rows()


class System:
    """M dq/dt = f(q, t), split by rows. Row numbers run through the ranks in order. Making one is collective.

    Args:
        state: this rank's rows at `time`, as a flat array or a PETSc Vec.
        rhs: ``rhs(q, t)`` returns f on those rows. All ranks call it together.
        pattern: an entry (i, j) wherever row i of f reads row j of q. It is a PETSc Mat split like the state, or a
            SciPy sparse matrix with this rank's rows or with all.
        restrict: ``restrict(rows, columns)`` gets the ascending numbers of a few of this rank's rows, and of all rows
            that the pattern lists for them. It returns a function ``(values, t)`` that gives f on `rows` from q on
            `columns`. Neither may communicate.
        step: ``step(q, t, dt)`` returns the state at t + dt by your own solver. All ranks call it together, and after
            a rollback with an earlier t. Without it SNES takes full steps.
        scheme: that of reduced steps and of SNES, "tr-bdf2" or "implicit-euler".
        time: that of `state`.
        variables: with several, each node's are adjacent rows.
        scales: a value for each variable or for each local row. The basis, and the norm of each variable, weigh
            rows by 1 / scales. By default it is about each variable's largest initial magnitude.
        absolute_tolerance: a root-mean-square difference that is no error: one number, or one for each variable.
        shortest_event: the shortest time in which f can change by itself; infinite if it does not depend on t.
            With 0, which means that it is not known, ADEIM refreshes at every step.
        mass: a constant M with an inverse, given like `pattern`. By default it is the identity.
        comm: by default that of a PETSc pattern, or else the world.

    >>> import scipy.sparse
    >>> def restrict(rows, columns):
    ...     return lambda values, t: -values[columns.searchsorted(rows)]
    >>> System(np.ones(50), lambda q, t: -q, scipy.sparse.eye(50), restrict).check()
    """

    def __init__(
        self,
        state: Any,
        rhs: Rhs,
        pattern: Any,
        restrict: Restrict,
        *,
        step: Step | None = None,
        scheme: str = "tr-bdf2",
        time: float = 0.0,
        variables: int = 1,
        scales: Any = None,
        absolute_tolerance: Any = 0.0,
        shortest_event: float = 0.0,
        mass: Any = None,
        comm: Comm = None,
    ) -> None:
        if comm is None and hasattr(pattern, "getComm") and pattern.handle:
            comm = pattern.getComm()
        self._comm = comm = communicator(comm)
        start_petsc(comm)
        if comm.size > 1:
            _end_all_ranks_with_one()

        def read() -> tuple[Array, tuple[str, float, int, bool, bool, bool]]:
            for name, function in {"rhs": rhs, "restrict": restrict, "step": rhs if step is None else step}.items():
                if not callable(function):
                    raise InputError(f"{name} must be a function, not {type(function).__name__}.")
            rows = _local_state(state)
            count = whole_number("variables", variables)
            if rows.size % count:
                raise InputError(f"The {rows.size} rows on rank {comm.rank} are not whole nodes of {count} variables.")
            kind = convert("scheme", scheme, Literal[SCHEMES])
            return rows, (kind, convert("time", time, float), count, step is None, scales is None, mass is None)

        rows, shared = on_each(comm, read)
        same_on_all_ranks("(scheme, time, variables, step is None, scales is None, mass is None)", shared, comm)
        scheme, time, variables = shared[:3]
        couplings = Pattern(pattern, rows.size, comm)
        if not couplings.count:
            raise InputError("state has no rows on any rank.")
        scales = _default_scales(rows, variables, comm) if scales is None else scales
        scales = on_each(comm, lambda: _row_scales(scales, rows.size, variables))
        levels = on_each(comm, lambda: by_variable("absolute_tolerance", absolute_tolerance, variables))
        same_on_all_ranks("absolute_tolerance", levels, comm)
        event = on_each(comm, lambda: _event_time(shortest_event))
        same_on_all_ranks("shortest_event", event, comm)
        self._equations = Equations(
            rows, rhs, couplings, restrict, step, scheme, time, variables, scales, levels, event
        )
        self._mass = None if mass is None else Mass(mass, couplings, scales, comm)
        with private(comm) as own:  # a rank that fails must not meet the messages of the others' rhs
            rate = called("rhs", rhs, own, rows.copy(), time)
        on_each(comm, lambda: _finite("rhs at the initial state", rate))

    def check(self, state: Any = None, time: float | None = None) -> None:
        """Raise InputError if the pattern lacks an entry, or if `restrict` disagrees with `rhs`. Collective.

        It looks near one state and time, by default the initial ones, and calls `rhs` about 20 times for each entry
        of the pattern's widest row. A coupling that is absent there, as in upwinding, needs a check at another.
        """
        equations = self._equations

        def read() -> tuple[Array, float]:
            rows = equations.state if state is None else _local_state(state)
            if rows.size != equations.state.size:
                raise InputError(f"state has {rows.size} rows on this rank, and the system {equations.state.size}.")
            return rows / equations.scales, 0.0 if time is None else convert("time", time, float) - equations.time

        with private(self._comm) as comm, np.errstate(all="ignore"):
            SystemCheck(SystemModel(equations, comm), *on_each(comm, read)).run()


def _finite(name: str, values: Array) -> Array:
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(f"{name} is {values[bad[0]]} in local row {bad[0]}.")
    return values


def _event_time(given: Any) -> float:
    if not (isinstance(given, numbers.Real) and float(given) >= 0):
        raise InputError(f"shortest_event must be a time of 0 or more, not {given!r}.")
    return float(given)


def _local_state(state: Any) -> Array:
    if (rows := real_array("state", state.array_r if isinstance(state, PETSc.Vec) else state)).ndim != 1:
        raise InputError(f"state must have one axis, not the shape {rows.shape}. Flatten it with ravel().")
    return _finite("state", rows).copy()


def _default_scales(state: Array, variables: int, comm: Comm) -> Array:
    """The nearest powers of two, so that scaling loses no bit. A variable that starts at zero gets 1."""
    sizes = largest_by_variable(comm, state, variables)
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes * 2**0.5)[1]), 1.0)


def _row_scales(scales: Any, size: int, variables: int) -> Array:
    values = real_array("scales", scales)
    if values.shape not in ((), (variables,), (size,)):
        raise InputError(f"scales has the shape {values.shape}, for {variables} variable(s) and {size} local rows.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("scales must be finite and above 0.")
    return values.copy() if values.shape == (size,) else np.tile(np.broadcast_to(values, variables), size // variables)


@cache
def _end_all_ranks_with_one() -> None:
    """If Python ends by an exception, abort the job. The other ranks would wait for this one for ever."""

    def abort_after_exception() -> None:
        if hasattr(sys, "last_value") and not (hasattr(sys, "ps1") or MPI.Is_finalized()):
            sys.stdout.flush()
            MPI.COMM_WORLD.Abort(1)

    atexit.register(abort_after_exception)
