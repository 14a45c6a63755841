"""Problems of kinds that the error estimate was not developed on. ``scripts/benchmark --only estimates`` runs them."""

import math

import numpy as np

from parallel_adeim import Problem


class Solitons(Problem):
    """Korteweg–de Vries, u_t + u u_x + δ² u_xxx = 0, in Zabusky and Kruskal's setting. Nothing damps an error."""

    delta: float = 0.022

    variables, domain, periodic, stencil_width = ("u",), ((0.0, 2.0),), True, 2
    grid, dt, end_time = (256,), 2e-3, 3.6

    def initial(self, x):
        return np.cos(np.pi * x[0])

    def rhs(self, q, x, h, t):
        steepening = (q[0, -1] + q[0, 0] + q[0, 1]) * (q[0, 1] - q[0, -1]) / (6 * h[0])
        third = (q[0, 2] - 2 * q[0, 1] + 2 * q[0, -1] - q[0, -2]) / (2 * h[0] ** 3)
        return -steepening - self.delta**2 * third


class Ignition(Problem):
    """A hot spot ignites a fuel after a long wait, through a short-lived radical. It is stiff only from then on."""

    activation: float = 18.0

    variables, domain, positive = ("fuel", "radical", "temperature"), ((0.0, 1.0),), ("temperature",)
    grid, dt, end_time = (200,), 5e-4, 0.27

    def initial(self, x):
        return 1.0, 0.0, 1 + 0.02 * np.exp(-((x[0] / 0.2) ** 2))

    def flux(self, q, axis, x, h, t):
        d = -0.02 / h[0]
        return d * (q[0, 1] - q[0, 0]), d * (q[1, 1] - q[1, 0]), d * (q[2, 1] - q[2, 0])

    def rhs(self, q, x, h, t):
        breaking = 0.2 * q[0, 0] * math.exp(self.activation * (1 - 1 / q[2, 0]))
        burning = 3e6 * q[1, 0] * abs(q[1, 0])
        return -breaking, breaking - burning, burning


class Blast(Problem):
    """A column of water collapses off the centre of a closed basin, and its bores cross after reflecting."""

    gravity: float = 9.81

    variables, domain, positive = ("depth", "flow_x", "flow_y"), ((0.0, 10.0), (0.0, 8.0)), ("depth",)
    grid, dt, end_time = (100, 80), 2e-3, 2.0

    def initial(self, x):
        return np.where((x[0] - 3.5) ** 2 + (x[1] - 3) ** 2 < 2, 4.0, 0.5), 0.0, 0.0

    def boundary(self, q, axis, side, x, t):
        return (q[0], -q[1], q[2]) if axis == 0 else (q[0], q[1], -q[2])

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        a, b = q[0, 0, 0], q[0, i, j]
        u, v = q[1 + axis, 0, 0] / a, q[1 + axis, i, j] / b
        speed = max(abs(u) + math.sqrt(self.gravity * a), abs(v) + math.sqrt(self.gravity * b))
        push = self.gravity * (a * a + b * b) / 2
        return (
            (a * u + b * v - speed * (b - a)) / 2,
            (q[1, 0, 0] * u + q[1, i, j] * v + i * push - speed * (q[1, i, j] - q[1, 0, 0])) / 2,
            (q[2, 0, 0] * u + q[2, i, j] * v + j * push - speed * (q[2, i, j] - q[2, 0, 0])) / 2,
        )


class Doping(Problem):
    """A laser pulse frees carriers in a film, which warm and strain it. In SI units, with no `scales`, the
    carriers grow from 0 to 1e23 and the strain from 0 to 1e-8, within picoseconds and nanometres.
    """

    variables, domain = ("carriers", "temperature", "strain"), ((0.0, 2e-7),)
    grid, dt, end_time = (120,), 2e-14, 2e-11

    def initial(self, x):
        return 0.0, 300.0, 0.0

    def flux(self, q, axis, x, h, t):
        return -2e-4 * (q[0, 1] - q[0, 0]) / h[0], -5e-5 * (q[1, 1] - q[1, 0]) / h[0], 0.0

    def rhs(self, q, x, h, t):
        light = 1e36 * math.exp(-x[0] / 2e-8 - ((t - 3e-12) / 2e-13) ** 2)
        recombination = 2e-12 * q[0, 0] ** 2
        return light - recombination, 1e-22 * recombination, (1e-9 * (q[1, 0] - 300) - q[2, 0]) / 1e-12
