"""A seeded family of problems with no, one, several or a continuum of steady states, and their ends by SciPy."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.integrate import solve_ivp

from parallel_adeim import Problem
from parallel_adeim.grid.model import GridModel

KINDS = ("heated", "logistic", "switch", "pattern", "epidemic", "vessel", "clock", "runaway", "film", "waves")
(HEATED, LOGISTIC, SWITCH, PATTERN, EPIDEMIC, VESSEL, CLOCK, RUNAWAY, FILM, WAVES) = range(len(KINDS))


class Pair(Problem):
    """Two species diffuse on an insulated line, and react. `a` and `b` lie between 0 and 1."""

    kind: int = 0
    a: float = 0.5
    b: float = 0.5
    diffusivity: float = 0.01
    speed: float = 1.0
    grid: tuple[int, ...] = (40,)

    variables = ("u", "v")
    domain = ((0.0, 1.0),)
    end_time = 1.0

    def initial(self, x):
        patch = np.exp(-(((x[0] - 0.3) / 0.1) ** 2))
        return {
            LOGISTIC: (10 ** (-8 * self.a) * patch, 1.0),
            SWITCH: (1 + (self.a - 0.5) * 10 ** (-6 * self.b) + 0 * patch, 1.0),
            PATTERN: (1 + 10 ** (-2 - 5 * self.a) * patch, 0.9),
            EPIDEMIC: (1.0, 10 ** (-1 - 6 * self.a) * patch),
            FILM: (0.2 + 2 * self.a * patch, 0.0),
        }.get(self.kind, (1 + patch, 0.5))

    def reactions(self, u, v, x):
        a = self.a
        b = self.b
        if self.kind == HEATED:  # half of them lose no heat
            return 10 ** (-6 * b) + np.cos(np.pi * x) - max(a - 0.5, 0.0) * u, u - v
        if self.kind == LOGISTIC:
            return u * (1 - u), 1 - v + b * u
        if self.kind == SWITCH:
            return 4 / (1 + v * v) - u, 4 / (1 + u * u) - v
        if self.kind == PATTERN:
            return 0.1 - u + u * u * v, 0.9 - u * u * v
        if self.kind == EPIDEMIC:
            return -(1.3 + 4 * b) * u * v, (1.3 + 4 * b) * u * v - v
        if self.kind == VESSEL:
            joined = 10 ** (3 * a) * (u * u - (0.1 + b) * v)
            return -2 * joined, joined
        if self.kind == CLOCK:  # the Brusselator, which oscillates for a > 0.5
            feed = 2 + (a - 0.5) + np.sign(a - 0.5) * 0.1
            return 1 - (feed + 1) * u + u * u * v, feed * u - u * u * v
        if self.kind == RUNAWAY:
            return (0.02 + 0.6 * a) * np.exp(u) - u, u - v
        if self.kind == FILM:
            return u * (u - 0.1 - 0.3 * b) * (1 - u), u - v * v * v
        return v - max(a - 0.3, 0.0) * u, 1 - u

    def rhs(self, q, x, h, t):
        of_u, of_v = self.reactions(q[0, 0], q[1, 0], x[0])
        spread = self.diffusivity / h[0] ** 2
        of_u += spread * ((q[0, -1] - q[0, 0]) + (q[0, 1] - q[0, 0]))
        of_v += spread * (40 if self.kind == PATTERN else 1) * ((q[1, -1] - q[1, 0]) + (q[1, 1] - q[1, 0]))
        return self.speed * of_u, self.speed * of_v


def by_radau(problem):
    """The end's variables, shaped (cells, 2), and their signals; None if the flow never settles."""
    model = GridModel(problem, problem.grid, MPI.COMM_SELF, [1.0, 1.0])
    near = sparse.kron(sparse.diags([1.0] * 3, [-1, 0, 1], problem.grid * 2), np.ones((2, 2)))
    states = [model.initial_state()]
    times = [0.0]
    try:
        for end in 100 * 4.0 ** np.arange(14) / problem.speed:
            steps = {"method": "Radau", "rtol": 1e-8, "atol": 1e-14, "jac_sparsity": near, "max_step": end / 100}
            found = solve_ivp(lambda t, q: model.rhs(q.copy(), t), (times[-1], end), states[-1], **steps)
            path = np.linalg.norm(np.diff(found.y), axis=0).sum()
            times += list(found.t[1:])
            states += list(found.y.T[1:])
            away = np.linalg.norm(np.array(states) - states[-1], axis=1)
            if found.success and path < (1e-7 if end < 1e9 / problem.speed else 1e-4) * away.max():
                return states[-1].reshape(-1, 2), np.linalg.norm(
                    np.reshape(np.subtract(states, states[0]), (len(states), -1, 2)), axis=1
                ).max(axis=0)
            winds = path > 20 * np.ptp(found.y, axis=1).max() * len(found.y) ** 0.5
            if not found.success or (winds and path > away.max() and end > 100 / problem.speed):
                return None
        return None
    finally:
        model.close()


def seeded(seed):
    random = np.random.default_rng([3, seed])
    a, b = random.random(2).tolist()
    kind = seed % len(KINDS)
    diffusivity = 10 ** random.uniform(-3.6, -3) if kind == PATTERN else 10 ** random.uniform(-3, 0)
    return Pair(kind, a, b, diffusivity, 10 ** random.uniform(-2, 2), (int(random.integers(30, 120)),))
