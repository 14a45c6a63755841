"""Start PETSc. Import `PETSc` from here, so that MPI starts through mpi4py first."""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

__all__ = ["PETSc"]
