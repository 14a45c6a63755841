"""Start PETSc. Import `PETSc` from here, so that MPI starts through mpi4py first."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

__all__ = ["PETSc", "default_options"]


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
