"""Which rows of the state each row of a user's f reads."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..core.arrays import Array, Comm
from ..core.collective import on_each
from ..core.errors import InputError
from ..core.petsc import PETSc
from ..model.sample_mesh import SampleMesh


def own_rows(name: str, matrix: Any, first: int, end: int, count: int) -> sparse.csr_array:
    """Rows `first` to `end`, out of `count`, of the matrix that a user gave under this name."""
    if isinstance(matrix, PETSc.Mat):
        if not (matrix.handle and matrix.isAssembled()):
            raise InputError(f"{name} is a PETSc Mat that has not been assembled.")
        if "aij" not in (kind := matrix.getType()) or "sbaij" in kind:
            raise InputError(f"{name} is a PETSc Mat of type {kind}, which does not list its entries. Use aij.")
        low, high = matrix.getOwnershipRange()
        columns = matrix.getSize()[1]
        if (low, high, columns) != (first, end, count):
            raise InputError(
                f"{name} holds rows {low} to {high - 1} of {columns} columns, where the state has rows {first} to "
                f"{end - 1} of {count}."
            )
        return sparse.csr_array(matrix.getValuesCSR()[::-1], (end - first, count))
    if not hasattr(matrix, "tocsr"):
        raise InputError(f"{name} must be a SciPy sparse matrix or a PETSc Mat, not {type(matrix).__name__}.")
    if matrix.shape not in ((end - first, count), (count, count)):
        other = f" or {(count, count)}" if end - first < count else ""
        raise InputError(
            f"{name} has the shape {matrix.shape}. This rank has {end - first} of the state's {count} rows, so it "
            f"must be {(end - first, count)}{other}."
        )
    rows = sparse.csr_array(matrix.tocsr())
    return rows[first:end] if rows.shape[0] == count else rows


class Pattern:
    """This rank's rows in CSR form, with the diagonal. A stored entry counts even if its value is zero."""

    def __init__(self, matrix: Any, size: int, comm: Comm) -> None:
        """This rank has `size` rows. Collective."""
        #: Each rank's first row, and the number of all rows.
        self.starts = np.cumsum([0, *comm.allgather(size)])
        self.size = size
        self.first = int(self.starts[comm.rank])
        self.count = int(self.starts[-1])
        given = on_each(comm, lambda: own_rows("pattern", matrix, self.first, self.first + size, self.count))
        local = np.arange(size)
        stored = np.repeat(local, np.diff(given.indptr)) * self.count + given.indices
        rows, self.columns = np.divmod(np.union1d(stored, local * (self.count + 1) + self.first), self.count)
        self.offsets = rows.searchsorted(np.arange(size + 1))

    def entry_rows(self) -> Array:
        """The local row of each entry of `columns`."""
        return np.repeat(np.arange(self.size), np.diff(self.offsets))

    def read_by(self, chosen: Array) -> Array:
        """The ascending numbers of all rows that these local rows read."""
        lengths = self.offsets[chosen + 1] - self.offsets[chosen]
        entries = np.repeat(self.offsets[chosen + 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
        return np.unique(self.columns[entries])

    def symmetric_matrix(self, comm: Comm) -> Any:
        """A PETSc Mat with these entries and their mirror images, without which its parallel colouring is wrong."""
        csr = self.offsets.astype(PETSc.IntType), self.columns.astype(PETSc.IntType), np.ones(self.columns.size)
        matrix = PETSc.Mat().createAIJ([(self.size, self.count)] * 2, csr=csr, comm=MPI.Intracomm(comm))
        mirrored = matrix.transpose(PETSc.Mat())
        matrix.axpy(1.0, mirrored, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        mirrored.destroy()
        return matrix


class PatternMesh(SampleMesh):
    """Each chosen row is evaluated by its owner, since only that rank may have its coefficients.

    `rows` and `columns` hold the ascending numbers of the sampled rows and of the mesh rows.
    """

    def __init__(self, pattern: Pattern, owned: Array, handle: Array) -> None:
        super().__init__(handle, 1)
        self.rows = owned + pattern.first
        self.columns = pattern.read_by(owned)
        owner = pattern.starts.searchsorted(self.columns, "right") - 1
        self.route.keep(owned.size)
        self.fetcher.choose(owner, self.columns - pattern.starts[owner])
        self._list_rows(owned, self.columns.searchsorted(self.rows))
