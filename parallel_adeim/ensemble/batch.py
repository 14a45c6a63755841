"""Many members on one rank as one system, so that a compiled call and a decision of the controller serve them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import TINY, Array
from ..core.petsc import PETSc
from ..grid.model import GridModel
from ..grid.patches import Patches, of_member
from ..kernels.cache import kernel
from ..kernels.pointers import call_kernel
from ..linalg.rows import Rows
from ..model.base import Model

#: The rows of a batch. Its vectors fit the second-level cache, and f on them costs ten times its call.
_ROWS = 1 << 15
#: Fewer members gain too little to give up steps of their own.
_FEWEST = 4


def batch_size(model: GridModel) -> int:
    count = _ROWS // model.rows.count
    return count if count >= _FEWEST and model.comm.size == 1 else 1


class BatchEntry(NamedTuple):
    """What a batch keeps of a member's model."""

    constants: Array
    extras: Array
    stated_step: float | None
    break_times: Array

    @classmethod
    def of(cls, model: GridModel, tick: float, end: float) -> "BatchEntry":
        return cls(model.constants, model.patches.extras, model.stated_step(), model.break_times(tick, end))


@kernel
def _combine_each(
    address: int, vectors: Any, weights: Any, t: float, patches: Patches, extras: Array, constants: Array
) -> float:
    state, base, out = vectors
    size = state.size // len(constants)
    change = 0.0
    for n in range(len(constants)):
        first = n * size
        end = (n + 1) * size
        own = state[first:end]
        its = of_member(patches, extras, n)
        arguments = (own, base[first:end], out[first:end], weights, t, own, its, constants[n])
        part, has_raised = call_kernel(address, arguments)
        if has_raised:  # the batch then goes on in halves, until that member is alone
            out.fill(np.nan)
            return np.nan
        change += part
    return change


class Batch(Model):
    """A state holds the members' states one after the other, each over a size of its own. So small members count as
    much as large ones. All take the same steps, and the worst of them decides each.
    """

    def __init__(self, one: GridModel, count: int) -> None:
        super().__init__(Rows(one.comm, np.arange(count * one.rows.size), one.rows.variables), one.scheme)
        self.describe_as(one)
        self.systems = count
        self._one = one
        self._break_times = np.zeros(0)
        self.sizes = np.ones((count, 1))

    def adopt(self, members: Sequence[BatchEntry], states: Array, t: float, tick: float) -> Array:
        """Returns the batch's state, from those of these members at `t`."""
        self.constants = constants = np.array([member.constants for member in members])
        are_alike = all(member.extras is members[0].extras for member in members)
        self.extras = np.array([member.extras for member in members[: 1 if are_alike else None]])
        self._break_times = np.unique(np.concatenate([member.break_times for member in members]))
        steps = [member.stated_step for member in members]
        self._stated_step = None if None in steps else min(step or 0.0 for step in steps)
        rates = self.rhs(states.ravel(), t).reshape(states.shape)
        sizes = np.nan_to_num(np.linalg.norm(states, axis=1) + tick * np.linalg.norm(rates, axis=1), posinf=0)
        self.sizes = np.where(sizes > 0, sizes / max(sizes.max(), TINY), 1.0)[:, None]
        self.constants = self._one.kernels.rescaled(constants, self.sizes)
        return self.state_of(states)

    def state_of(self, states: Array) -> Array:
        """The inverse of `states`."""
        return np.ravel(states / self.sizes)

    def states(self, state: Array) -> Array:
        """A row a member, as `adopt` takes them."""
        states: Array = state.reshape(self.systems, -1) * self.sizes
        return states

    def combine_rhs(
        self,
        state: Array,
        t: float,
        out: Array,
        rate: float,
        same: float = 0.0,
        base: Array | None = None,
        of_base: float = 1.0,
    ) -> float:
        self._evaluations[0] += 1
        vectors = (state, state if base is None else base, out)
        weights = (0.0 if base is None else float(of_base), float(same), float(rate))
        one = self._one
        return float(
            _combine_each(one.kernel_address, vectors, weights, float(t), one.patches, self.extras, self.constants)
        )

    def negligible(self) -> Array:
        negligible: Array = self._one.negligible() / self.sizes
        return negligible

    def cell_weights(self) -> Array:
        return self._one.cell_weights()

    def stated_step(self) -> float | None:
        return self._stated_step

    def break_times(self, tick: float, end: float) -> Array:
        return self._break_times

    def fault(self, state: Array) -> str | None:
        return None if np.isfinite(state).all() else "a value is not finite"

    def new_dm(self) -> Any:
        vector = PETSc.Vec().createSeq(self.rows.size, comm=PETSc.COMM_SELF)
        dm = PETSc.DMShell().create(PETSc.COMM_SELF)
        dm.setGlobalVector(vector)
        dm.setCreateMatrix(lambda _: self._matrix())
        vector.destroy()
        return dm

    def _matrix(self) -> Any:
        """One member's couplings, repeated along the diagonal."""
        own = self._one.grid.dmda.createMat()
        offsets, columns, _ = own.getValuesCSR()
        own.destroy()
        pattern = sparse.csr_array((np.ones(columns.size), columns, offsets))
        whole = sparse.kron(sparse.identity(self.systems), pattern.tocoo(), "coo").tocsr()
        csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
        return PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=PETSc.COMM_SELF)
