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


class Seabed(Problem):
    """η_t + ∇·(H u) = 0 and u_t + ∇η = ν Δu. A long wave crosses a depth H that is 1 plus ten harmonics."""

    a0: float = 0.0
    a1: float = 0.0
    a2: float = 0.0
    a3: float = 0.0
    a4: float = 0.0
    a5: float = 0.0
    a6: float = 0.0
    a7: float = 0.0
    a8: float = 0.0
    a9: float = 0.0

    variables, periodic, probes = ("elevation", "u", "v"), True, ((0.8, 0.5),)
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (192, 192), 1e-3, 0.5

    def initial(self, x):
        return np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.015), 0.0, 0.0

    def scales(self):
        return 1.0, 1.0, 1.0

    def depth(self, x):
        east = 2 * math.pi * x[0]
        north = 2 * math.pi * x[1]
        c, s, cc, ss = math.cos(east), math.sin(east), math.cos(north), math.sin(north)
        along = self.a0 * c + self.a1 * s + self.a2 * cc + self.a3 * ss + self.a4 * c * s + self.a5 * cc * ss
        return 1 + along + self.a6 * c * cc + self.a7 * c * ss + self.a8 * s * cc + self.a9 * s * ss

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        level = (q[0, 0, 0] + q[0, i, j]) / 2
        speed = (q[1 + axis, 0, 0] + q[1 + axis, i, j]) / 2
        friction = 1e-3 / h[axis]
        along_x = i * level - friction * (q[1, i, j] - q[1, 0, 0])
        along_y = j * level - friction * (q[2, i, j] - q[2, 0, 0])
        return self.depth(x) * speed, along_x, along_y
