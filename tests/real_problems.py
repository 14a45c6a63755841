"""A problem with all that users bring, and the same equations in plain NumPy."""

import numpy as np
from scipy.integrate import solve_ivp

from parallel_adeim import Problem, Series

INFLOW = (0.0, 0.1, 0.25, 0.3), (1.0, 1.5, 0.8, 1.0)


def porosity(x):
    return 1 + 0.3 * np.sin(4 * x[0]) * np.cos(np.pi * x[1])


class Everything(Problem):
    """Two species spread and react. Both axes are stretched, and y is periodic. One datum may come from a file."""

    spread: float = 0.05
    rates: tuple[float, float] = (1.0, 0.5)
    mixing: np.ndarray = np.array([[-1.0, 0.5], [1.0, -0.5]])
    bed: str = ""

    variables, data_names, derived_names = ("a", "b"), ("porosity", "height"), ("conductance",)
    integral_names, units = ("mass", "roughness"), {"x": "m", "mass": "kg", "height": "m"}
    domain, periodic, stencil_width = ((1.0, 2.0), (0.0, 2.0)), (False, True), 3
    grid, dt, end_time, probes = (18, 14), 1e-3, 0.4, ((1.1, 0.3), (1.8, 1.9))
    inflow = Series(*INFLOW)

    def edges(self, axis, cells):
        even = np.linspace(0, 1, cells + 1)
        return (
            1 + (even + even**2) / 2 if axis == 0 else 2 * even + 0.2 * np.sin(2 * np.pi * even + 1) - 0.2 * np.sin(1)
        )

    def data(self):
        return porosity, self.bed or (lambda x: x[0] - x[0].mean() + np.sin(np.pi * x[1]))

    def initial(self, x):
        return 1 + 0.5 * np.cos(np.pi * x[1]), 20 * x[0]

    def conductance(self, porosity):
        return self.spread * porosity**2

    def derived(self, q):
        return [self.conductance(q[2])]

    def boundary(self, q, axis, side, x, t):
        return np.array([2 * self.inflow(t) - q[0] + x[0] * q[3] / 10, q[1] + side * np.sin(np.pi * x[1])])

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        mean = (q[4, 0, 0] + q[4, i, j]) / 2 * (1 + h[1 - axis]) * (1.2 + np.sin(np.pi * x[axis]) / 5)
        return mean * (q[0, 0, 0] - q[0, i, j]) / h[axis], mean * (q[1, 0, 0] - q[1, i, j]) / h[axis]

    def rhs(self, q, x, h, t):
        out = np.empty(2)
        for v in range(2):
            out[v] = self.rates[v] * (self.mixing[v, 0] * q[0, 0, 0] + self.mixing[v, 1] * q[1, 0, 0] / 20)
        out[0] += q[3, -3, 3] * q[0, 3, -2] * h[0] * x[1]
        return out

    def integrands(self, q, x, h, t):
        return q[2, 0, 0] * q[0, 0, 0], x[0] * ((q[1, 1, 0] - q[1, -1, 0]) / h[0]) ** 2 + t


class InNumPy:
    """Arrays are shaped (…, ny, nx), in physical units."""

    def __init__(self, problem, cells=Everything.grid):
        self.problem, (self.ex, self.ey) = problem, (problem.edges(axis, cells[axis]) for axis in range(2))
        self.x = np.meshgrid((self.ex[1:] + self.ex[:-1]) / 2, (self.ey[1:] + self.ey[:-1]) / 2)
        self.wx, self.wy = np.diff(self.ex), np.diff(self.ey)[:, None]
        self.porosity, self.height = (
            porosity(self.x),
            np.load(problem.bed) if problem.bed else problem.data()[1](self.x),
        )
        self.start = np.array(problem.initial(self.x))

    @staticmethod
    def padded(values):
        return np.pad(np.pad(values, ((0, 0), (3, 3)), "symmetric"), ((3, 3), (0, 0)), "wrap")

    def with_ghosts(self, q, t):
        a, b, x, y, height = map(self.padded, (*q, *self.x, self.height))
        for side, ghosts in enumerate((np.s_[:, :3], np.s_[:, -3:])):
            a[ghosts] = 2 * np.interp(t, *INFLOW) - a[ghosts] + (2 * (1 + side) - x[ghosts]) * height[ghosts] / 10
            b[ghosts] += side * np.sin(np.pi * y[ghosts])
        return np.array([a, b])

    def rate(self, q, t):
        problem, all_q, k = self.problem, self.with_ghosts(q, t), self.padded(self.problem.spread * self.porosity**2)
        wx, wy = np.pad(self.wx, 1, "edge"), np.pad(self.wy, ((1, 1), (0, 0)), "wrap")
        along_x = (k[3:-3, 2:-3] + k[3:-3, 3:-2]) * (1 + self.wy) * (1.2 + np.sin(np.pi * self.ex) / 5)
        along_y = (k[2:-3, 3:-3] + k[3:-2, 3:-3]) * (1 + self.wx) * (1.2 + np.sin(np.pi * self.ey[:, None]) / 5)
        rate = np.diff(along_x * np.diff(all_q[:, 3:-3, 2:-2]) / (wx[1:] + wx[:-1])) / self.wx
        rate += np.diff(along_y * np.diff(all_q[:, 2:-2, 3:-3], axis=1) / (wy[1:] + wy[:-1]), axis=1) / self.wy
        rate += np.tensordot(np.c_[problem.rates].reshape(2, 1) * problem.mixing / (1, 20), q, 1)
        rate[0] += self.padded(self.height)[6:, :-6] * all_q[0, 1:-5, 6:] * self.wx * self.x[1]
        return rate

    def integrals(self, q, t):
        b = self.with_ghosts(q, t)[1, 3:-3]
        densities = self.porosity * q[0], self.x[0] * ((b[:, 4:-2] - b[:, 2:-4]) / self.wx) ** 2 + t
        return [np.sum(density * self.wx * self.wy) for density in densities]

    def at(self, t):
        def flat(t, q):
            return self.rate(q.reshape(self.start.shape), t).ravel()

        return solve_ivp(flat, (0, t), self.start.ravel(), rtol=1e-8, atol=1e-9).y[:, -1].reshape(self.start.shape)
