"""Studies that had no part in the design of ensembles. `scripts/benchmark --only ensemble-held-out` runs them."""

import math

import numpy as np

from parallel_adeim import Problem


class Plume(Problem):
    """c_t + ∇·(w c) = D Δc − k c² + s. A stack of some `height` smokes into a wind that grows and veers upwards."""

    wind: float = 0.6
    veer: float = 0.2
    diffusivity: float = 0.006
    height: float = 0.35
    decay: float = 1.0

    variables, domain, probes = ("smoke",), ((0.0, 1.0),) * 3, ((0.6, 0.5, 0.3),)
    grid, dt, end_time = (64, 64, 64), 2e-3, 1.5

    def initial(self, x):
        return 0.0

    def boundary(self, q, axis, side, x, t):
        return 0.0 if axis == 0 and side == 0 else q[0]

    def flux(self, q, axis, x, h, t):
        here = q[0, 0, 0, 0]
        there = q[0, int(axis == 0), int(axis == 1), int(axis == 2)]
        speed = (self.wind * (0.5 + x[2]), self.veer * x[2], 0.0)[axis]
        return speed * (here + there) / 2 - self.diffusivity * (there - here) / h[axis]

    def rhs(self, q, x, h, t):
        distance = (x[0] - 0.2) ** 2 + (x[1] - 0.45) ** 2 + (x[2] - self.height) ** 2
        return 10 * math.exp(-distance / 0.008) - self.decay * q[0, 0, 0, 0] ** 2


class Invasion(Problem):
    """u_t + v u_x = D Δu + 20 u (1 − u) (u − a). Nagumo's front spreads from a disc, by some twenty times its width."""

    threshold: float = 0.2
    diffusivity: float = 2e-3
    current: float = 0.02

    variables, domain, probes = ("u",), ((0.0, 1.0),) * 2, ((0.5, 0.7),)
    grid, dt, end_time = (256, 256), 2e-3, 3.0

    def initial(self, x):
        return 1 / (1 + np.exp((np.hypot(x[0] - 0.45, x[1] - 0.5) - 0.12) / 0.014))

    def flux(self, q, axis, x, h, t):
        here = q[0, 0, 0]
        there = q[0, 1 - axis, axis]
        return (1 - axis) * self.current * (here + there) / 2 - self.diffusivity * (there - here) / h[axis]

    def rhs(self, q, x, h, t):
        u = q[0, 0, 0]
        return 20 * u * (1 - u) * (u - self.threshold)


class Bloom(Problem):
    """Plankton grows logistically while a current with ten coefficients stirs it."""

    c0: float = 0.0
    c1: float = 0.0
    c2: float = 0.0
    c3: float = 0.0
    c4: float = 0.0
    c5: float = 0.0
    c6: float = 0.0
    c7: float = 0.0
    c8: float = 0.0
    c9: float = 0.0
    variables = ("plankton",)
    domain = ((0.0, 1.0), (0.0, 1.0))
    grid = (192, 192)
    dt = 2e-3
    end_time = 2.0

    def initial(self, x):
        return 0.02 + 0.5 * np.exp(-40 * ((x[0] - 0.35) ** 2 + (x[1] - 0.4) ** 2))

    def stream(self, x, y):
        """Polynomials that vanish on the walls."""
        a = 2 * x - 1
        b = 2 * y - 1
        low = self.c0 + self.c1 * a + self.c2 * b + self.c3 * a * a + self.c4 * a * b + self.c5 * b * b
        high = self.c6 * a * a * a + self.c7 * a * a * b + self.c8 * a * b * b + self.c9 * b * b * b
        return (1 - a * a) * (1 - b * b) * (0.1 + low + high)

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        dx, dy = j * h[0] / 2, i * h[1] / 2
        speed = (i - j) * (self.stream(x[0] + dx, x[1] + dy) - self.stream(x[0] - dx, x[1] - dy)) / h[1 - axis]
        here, there = q[0, 0, 0], q[0, i, j]
        return max(speed, 0.0) * here + min(speed, 0.0) * there + 1e-3 * (here - there) / h[axis]

    def rhs(self, q, x, h, t):
        return 1.5 * q[0, 0, 0] * (1 - q[0, 0, 0])
