"""A solver that knows nothing of parallel_adeim, and its System.

Two species on a ring of nodes, with one-sided couplings and a source in time:
u' = −c (u − u_left) + d (u_left − 2 u + u_right) − u w + s sin(7 t), w' = u w − w / 2, with w stored times `unit`.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from scipy.integrate import solve_ivp

from parallel_adeim import AdaptiveModel, System

DT, SETTINGS = 2e-3, {"adeim.startup_steps": 12, "adeim.basis_size": 6, "adeim.samples": 60}


def heun(rhs, q, t, dt):
    stage = q + dt * rhs(q, t)
    return (q + stage + dt * rhs(stage, t + dt)) / 2


class Ring:
    def __init__(self, comm=MPI.COMM_SELF, nodes=200, diffusion=8.0, unit=1.0, starved=False):
        """The split is uneven; if `starved`, rank 0 has no rows."""
        self.comm, self.count, self.diffusion, self.unit, self.speed = comm, 2 * nodes, diffusion, unit, nodes / 4
        shares = np.arange(comm.size) + (not starved or comm.size == 1)
        self.starts = 2 * (np.cumsum([0, *shares]) * nodes // shares.sum())
        self.mine = np.arange(*self.starts[comm.rank : comm.rank + 2])
        bump = np.exp(-(((np.arange(nodes) / nodes - 0.3) / 0.06) ** 2))
        self.initial = np.column_stack([bump + 0.1, unit * (0.3 + 0.2 * bump)]).ravel()
        rows = np.arange(self.count)
        entries = np.concatenate([[rows, rows ^ 1], *([rows[::2], (rows[::2] + d) % self.count] for d in (-2, 2))], 1)
        self.pattern = scipy.sparse.csr_matrix((np.ones(entries.shape[1]), tuple(entries)), (self.count,) * 2)
        #: The calls so far, as (function, rows).
        self.calls = []

    def rates(self, rows, read, t):
        u, w, is_u = read(rows & ~1), read(rows | 1) / self.unit, rows % 2 == 0
        left, right = (read(np.where(is_u, (rows + d) % self.count, rows)) for d in (-2, 2))
        moved = -self.speed * (u - left) + self.diffusion * (left - 2 * u + right)
        return np.where(is_u, moved - u * w + 0.1 * np.sin(7 * t), self.unit * (u * w - w / 2))

    def whole(self, q):
        return np.concatenate(self.comm.allgather(q))

    def rhs(self, q, t):
        self.calls.append(("rhs", q.size))
        return self.rates(self.mine, self.whole(q).take, t)

    def restrict(self, rows, columns):
        assert np.isin(rows, self.mine).all()

        def on_rows(values, t):
            self.calls.append(("chosen", columns.size))
            return self.rates(rows, lambda wanted: values[columns.searchsorted(wanted)], t)

        return on_rows

    def heun(self, q, t, dt):
        return heun(self.rhs, q, t, dt)

    def system(self, **changes):
        given = {"state": self.initial[self.mine], "rhs": self.rhs, "pattern": self.pattern, "restrict": self.restrict}
        return System(**given | {"variables": 2, "comm": self.comm} | changes)

    def exact(self, end, start=0.0):
        rows = np.arange(self.count)
        options = {"rtol": 1e-9, "atol": 1e-12 * np.tile([1, self.unit], self.count // 2), "t_eval": [end]}
        method = (
            {"method": "BDF", "jac_sparsity": self.pattern + scipy.sparse.eye(self.count)}
            if self.diffusion > 100
            else {}
        )
        return solve_ivp(lambda t, q: self.rates(rows, q.take, t), (start, end), self.initial, **options, **method).y[
            :, 0
        ]


def stepped(model, steps):
    for _ in range(steps):
        model.step()
    return model


def reduced(ring, steps, settings=None, dt=DT, **changes):
    """A closed model after so many steps."""
    with AdaptiveModel(ring.system(**changes), dt, SETTINGS | (settings or {}), check=False) as model:
        return stepped(model, steps)


class Pulse:
    """Linear elements for u_t + u_x = D u_xx on a ring, which is M du/dt = A u. Lumping M disperses the pulse."""

    def __init__(self, comm=MPI.COMM_SELF, nodes=400, diffusivity=2e-5):
        h = 1 / nodes
        same = scipy.sparse.eye(nodes, format="csr")
        ahead = scipy.sparse.csr_matrix(np.roll(np.eye(nodes), 1, axis=1))
        self.mass = h / 6 * (4 * same + ahead + ahead.T)
        self.lumped = h * same
        self.linear = (ahead.T - ahead) / 2 + diffusivity / h * (ahead + ahead.T - 2 * same)
        self.initial = np.exp(-(((np.arange(nodes) * h - 0.25) / 0.02) ** 2))
        self.comm = comm
        self.mine = np.array_split(np.arange(nodes), comm.size)[comm.rank]
        #: The rows of each evaluation so far.
        self.evaluated = []

    def rhs(self, q, t):
        self.evaluated.append(q.size)
        return self.linear[self.mine] @ np.concatenate(self.comm.allgather(q))

    def restrict(self, rows, columns):
        part = self.linear[rows][:, columns]

        def on_rows(values, t):
            self.evaluated.append(rows.size)
            return part @ values

        return on_rows

    def system(self, **changes):
        given = {"mass": self.mass, "comm": self.comm} | changes
        return System(self.initial[self.mine], self.rhs, self.linear, self.restrict, **given)

    def exact(self, t, mass=None):
        slope = np.linalg.solve((self.mass if mass is None else mass).toarray(), self.linear.toarray())
        return scipy.linalg.expm(t * slope) @ self.initial
