"""Problems whose steady states are known exactly, or that have none."""

import numpy as np
from scipy.optimize import brentq

from parallel_adeim import Problem


class Kirchhoff(Problem):
    """−∇·((1 + u²)∇u) = s, with cold edges. In w = u + u³/3 it is Poisson's equation, on the grid too."""

    peak: float = 20.0
    start: float = 0.0

    variables, data_names, derived_names, fields = ("u",), ("shape",), ("w",), ("u",)
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (30, 24), 0.01, 1.0

    def data(self):
        return (lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),)

    def initial(self, x):
        return self.start * np.cos(9 * x[0]) * np.sin(7 * x[1])

    def derived(self, q):
        return q[0] + q[0] ** 3 / 3

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def rhs(self, q, x, h, t):
        along_x = (q[2, -1, 0] - 2 * q[2, 0, 0] + q[2, 1, 0]) / h[0] ** 2
        along_y = (q[2, 0, -1] - 2 * q[2, 0, 0] + q[2, 0, 1]) / h[1] ** 2
        return along_x + along_y + 2 * np.pi**2 * self.peak * q[1, 0, 0]

    def exact(self, x, y):
        """On the grid with these centres, by Cardano's formula."""
        eigenvalue = sum((2 * len(axis) * np.sin(np.pi / (2 * len(axis)))) ** 2 for axis in (x, y))
        w = 2 * np.pi**2 * self.peak / eigenvalue * np.outer(np.sin(np.pi * y), np.sin(np.pi * x))
        return 2 * np.sinh(np.arcsinh(1.5 * w) / 3)


class Bratu(Problem):
    """u_t = u_xx + λ eᵘ with u = 0 at both ends. Above λ = 3.51 it has no steady state, and below it two."""

    heating: float = 3.4
    start: float = 0.0

    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (400,), 0.01, 1.0

    def initial(self, x):
        return self.start * np.sin(np.pi * x[0])

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def rhs(self, q, x, h, t):
        return (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2 + self.heating * np.exp(q[0, 0])

    def exact(self, x):
        """The stable one."""
        theta = brentq(lambda theta: theta - np.sqrt(2 * self.heating) * np.cosh(theta / 4), 0, 4.79)
        return -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))


class ClosedVessel(Problem):
    """2A ⇌ B diffuse in a closed box with stretched cells, which keeps the total of A + 2B unless it is fed."""

    feed: float = 0.0

    variables, nonnegative = ("a", "b"), ("a", "b")
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (40, 30), 0.01, 1.0

    def edges(self, axis, cells):
        return np.linspace(0, 1, cells + 1) ** 1.3 if axis == 0 else None

    def initial(self, x):
        return 3.0 * (x[0] < 0.4), x[1]

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        return (q[0, 0, 0] - q[0, i, j]) / h[axis], 0.1 * (q[1, 0, 0] - q[1, i, j]) / h[axis]

    def rhs(self, q, x, h, t):
        joined = 5 * (q[0, 0, 0] ** 2 - q[1, 0, 0])
        return self.feed - 2 * joined, joined


class Invasion(Problem):
    """Fisher's equation. u = `level` is steady too, but the flow leaves it for the next whole number above."""

    seed: float = 1e-12
    level: float = 0.0
    diffusivity: float = 10.0

    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (100,), 0.01, 1.0

    def scales(self):
        return (1.0,)

    def initial(self, x):
        return self.level + self.seed * (1 + np.cos(np.pi * x[0]))

    def rhs(self, q, x, h, t):
        u = q[0, 0] - self.level
        return self.diffusivity * ((q[0, -1] - q[0, 0]) + (q[0, 1] - q[0, 0])) / h[0] ** 2 + 1000 * u * (1 - u)
