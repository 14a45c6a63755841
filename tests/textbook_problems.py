"""With those of `peer_problems.py`, the problems on which ADEIM's own choice of settings was developed."""

import math

import numpy as np
from peer_problems import GrayScott

from parallel_adeim import Problem


def _laplacian(q, n, h):
    twice = 2 * q[n, 0, 0]
    return (q[n, -1, 0] + q[n, 1, 0] - twice) / h[0] ** 2 + (q[n, 0, -1] + q[n, 0, 1] - twice) / h[1] ** 2


class SquareSeed(GrayScott):
    """The pattern that grows from a square amplifies any error that breaks its symmetry."""

    def initial(self, x):
        seed = 1.0 * (np.maximum(abs(x[0]), abs(x[1])) < 0.1)
        return 1 - seed / 2, seed / 4


class Kuramoto(Problem):
    """u_t + u u_x + u_xx + u_xxxx = 0 in Kassam and Trefethen's setting, which turns chaotic."""

    variables, domain, periodic, stencil_width = ("u",), ((0.0, 32 * math.pi),), True, 2
    grid, dt, end_time = (256,), 0.05, 150.0

    def initial(self, x):
        return np.cos(x[0] / 16) + np.sin(x[0] / 8) / 2

    def flux(self, q, axis, x, h, t):
        jump = q[0, 1] - q[0, 0]
        third = q[0, 2] - q[0, -1] - 3 * jump
        return (q[0, 0] ** 2 + q[0, 1] ** 2) / 4 + jump / h[0] + third / h[0] ** 3


class Flame(Problem):
    """Buffoni and Willcox's premixed hydrogen flame, blown through an 18 by 9 mm box. In cgs units."""

    frequency: float = 5e12
    activation: float = 5.5e3

    variables, domain = ("hydrogen", "oxygen", "water", "temperature"), ((0.0, 1.8), (0.0, 0.9))
    grid, dt, end_time = (72, 36), 1e-4, 0.06

    def initial(self, x):
        return 0.0, 0.0, 0.0, 300.0

    def scales(self):
        return 0.0282, 0.2259, 0.25, 2000.0

    def boundary(self, q, axis, side, x, t):
        if axis or side:
            return q[0], q[1], q[2], q[3]
        jet = 2.0 if abs(x[1] - 0.45) < 0.15 else 0.0
        return 0.0282 * jet - q[0], 0.2259 * jet - q[1], -q[2], 600.0 + 650.0 * jet - q[3]

    def rhs(self, q, x, h, t):
        def carried(n):
            return 2 * _laplacian(q, n, h) + 25 * (q[n, -1, 0] - q[n, 1, 0]) / h[0]

        meetings = (1.39e-3 * q[0, 0, 0] / 2.016) ** 2 * q[1, 0, 0] / 31.9
        moles = self.frequency * meetings * math.exp(-self.activation / 8.314 / q[3, 0, 0])
        return (
            carried(0) - 4.032 * moles,
            carried(1) - 31.9 * moles,
            carried(2) + 36 * moles,
            carried(3) + 352800 * moles,
        )


class Cookies(Problem):
    """A plate, heated in its middle, holds eight poorly conducting discs (Bäck, Nobile, Tamellini and Tempone)."""

    disc_conductivity: float = 0.1

    variables, data_names, domain = ("u",), ("in_disc", "heating"), ((0.0, 1.0),) * 2
    grid, dt, end_time = (60, 60), 0.01, 1.0

    def data(self):
        def in_disc(x):
            along_x, along_y = abs(x[0] - 0.5), abs(x[1] - 0.5)
            centres = ((0.3, 0.0), (0.0, 0.3), (0.3, 0.3))
            return sum(1.0 * (np.hypot(along_x - a, along_y - b) < 0.13) for a, b in centres)

        return in_disc, lambda x: 100.0 * (np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.1)

    def initial(self, x):
        return 0.0

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def flux(self, q, axis, x, h, t):
        resistance = 1 + (1 / self.disc_conductivity - 1) * (q[1, 0, 0] + q[1, 1 - axis, axis]) / 2
        return (q[0, 0, 0] - q[0, 1 - axis, axis]) / (resistance * h[axis])

    def rhs(self, q, x, h, t):
        return q[2, 0, 0]


class Hump(Problem):
    """Burgers' equations in the plane at a Reynolds number of 10,000: a hump steepens into a curved shock."""

    height: float = 0.8
    spread: float = 1.0

    variables, domain = ("u", "v"), ((-3.0, 3.0),) * 2
    grid, dt, end_time = (200, 200), 0.01, 2.0

    def initial(self, x):
        hump = self.height * np.exp(-(x[0] ** 2 + x[1] ** 2) / self.spread)
        return hump, hump

    def boundary(self, q, axis, side, x, t):
        return -q[0], -q[1]

    def rhs(self, q, x, h, t):
        def rate(n):
            upwind = q[0, 0, 0] * (q[n, -1, 0] - q[n, 0, 0]) / h[0] + q[1, 0, 0] * (q[n, 0, -1] - q[n, 0, 0]) / h[1]
            return upwind + _laplacian(q, n, h) / 10_000

        return rate(0), rate(1)


class Switch(Problem):
    """A rod rests until a heater comes on."""

    start: float = 0.4321

    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (24,), 0.005, 1.0

    def initial(self, x):
        return 0.0

    def flux(self, q, axis, x, h, t):
        return (q[0, 0] - q[0, 1]) / (10 * h[0])

    def rhs(self, q, x, h, t):
        return 1.0 * (t > self.start)
