"""Start PETSc. Import `PETSc` from here, so that MPI starts through mpi4py first."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar, cast

import petsc4py
from mpi4py import MPI

from .arrays import Comm


class _OnFirstUse:
    """The module petsc4py.PETSc. Importing it starts PETSc, and a program's later petsc4py.init would do nothing."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := getattr(import_module("petsc4py.PETSc"), name))
        return value


PETSc: Any = _OnFirstUse()
F = TypeVar("F", bound=Callable[..., Any])
_TURN = threading.RLock()


def in_turn(function: F) -> F:
    """PETSc cannot serve two threads at once, so their calls of all such functions take turns."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with _TURN:
            return function(*arguments, **named)

    return cast(F, call)


@in_turn
def start_petsc(comm: Comm = MPI.COMM_WORLD) -> None:
    """Unless it runs already. Starting is collective, and ranks outside `comm` may never come here."""
    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(comm=None if comm.size == MPI.COMM_WORLD.size else comm.Dup())


@contextmanager
def default_options(values: Mapping[str, object]) -> Iterator[None]:
    """Within the block these options hold, unless the user has set them."""
    options = PETSc.Options()
    ours = [name for name in values if not options.hasName(name)]
    for name in ours:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in ours:
            options.delValue(name)


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Let what a callback raises come out as it is. Later releases of petsc4py wrap it in an error of theirs."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__:
            cause = cause.__cause__
        raise cause from cause.__cause__


def use_direct_solver(pc: Any) -> bool:
    """Make a preconditioner a complete LU factorisation, if this PETSc has one for its ranks. Says if it has."""
    package = next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)
    if package is None and pc.getComm().size > 1:
        return False
    pc.setType("lu")
    pc.setFactorSolverType(package or "petsc")
    if package is None:  # it does not pivot
        pc.setFactorOrdering("nd", nzdiag=1e-10)
    return True
