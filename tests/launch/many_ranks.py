"""Our own collectives on more ranks than one group holds, against MPI's and SciPy's. Run it under mpiexec."""

import numpy as np
import scipy.linalg
from mpi4py import MPI

from parallel_adeim import qdeim
from parallel_adeim.kernels.mpi import MESSAGES, comm_handle
from parallel_adeim.linalg.routes import Route, group_count

comm = MPI.COMM_WORLD
route = Route(handle := comm_handle(comm))
random = np.random.default_rng(comm.rank)
for density in (0, 0.2, 1):
    sent = random.integers(1, 5, comm.size) * (random.random(comm.size) < density)
    route.address(sent)
    senders = route.forward(np.full(sent.sum(), comm.rank))
    assert np.bincount(senders, minlength=comm.size).tolist() == comm.alltoall(sent.tolist())

count = 900 * (comm.rank == 1)
route.deal(count, count)
before = handle[MESSAGES]
held = np.array(comm.allgather(route.forward(np.arange(count)).size))
helpers = np.arange(1, comm.size, group_count(comm.size))
assert 1 < helpers.size < comm.size and held[helpers].sum() == 900 and np.ptp(held[helpers]) <= 1
assert handle[MESSAGES] - before == (helpers.size - 1) * (comm.rank == 1)

basis = np.linalg.qr(np.random.default_rng(0).normal(size=(7 * comm.size, 5)))[0]
pivots = scipy.linalg.qr(basis.T, pivoting=True)[2][:5]
mirrored = np.vstack([basis, basis])  # every row ties with one on a later rank
assert qdeim(np.array_split(mirrored, comm.size)[comm.rank], comm).tolist() == pivots.tolist()
print("agreed")
