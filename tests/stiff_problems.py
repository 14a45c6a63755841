"""Stiff problems: conduction with jumps, and kinetics with trace species."""

import numpy as np

from parallel_adeim import Problem


class Grains(Problem):
    """A cube with cold faces is heated near one corner. It holds 27 balls that conduct a hundred times less."""

    contrast: float = 100.0

    variables, data_names, domain = ("u",), ("in_ball", "heating"), ((0.0, 1.0),) * 3
    grid, dt, end_time = (24, 24, 24), 0.01, 1.0

    def data(self):
        def in_ball(x):
            return 1.0 * (sum((along % (1 / 3) - 1 / 6) ** 2 for along in x) < 0.12**2)

        return in_ball, lambda x: 100.0 * (sum((along - 1 / 3) ** 2 for along in x) < 0.12**2)

    def initial(self, x):
        return 0.0

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def flux(self, q, axis, x, h, t):
        i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
        resistance = 1 + (self.contrast - 1) * (q[1, 0, 0, 0] + q[1, i, j, k]) / 2
        return (q[0, 0, 0, 0] - q[0, i, j, k]) / (resistance * h[axis])

    def rhs(self, q, x, h, t):
        return q[2, 0, 0, 0]


class Branching(Problem):
    """A radical multiplies while there is fuel, from a seed or from a weak source."""

    seed: float = 0.0
    initiation: float = 1e-16
    diffusivity: float = 10.0

    variables, domain, grid, dt, end_time = ("fuel", "radical"), ((0.0, 1.0),), (40,), 1e-3, 0.6

    def initial(self, x):
        return 1 + 0.1 * np.cos(np.pi * x[0]), self.seed * (1 + np.cos(2 * np.pi * x[0]) / 2)

    def flux(self, q, axis, x, h, t):
        return self.diffusivity * (q[0, 0] - q[0, 1]) / h[0], self.diffusivity * (q[1, 0] - q[1, 1]) / h[0]

    def rhs(self, q, x, h, t):
        burnt = (self.initiation + 100 * q[1, 0]) * q[0, 0]
        return -burnt, burnt - q[1, 0]


class Robertson(Problem):
    """Robertson's kinetics (1966) with diffusion. The middle species stays below 1e-4, and blows up if negative."""

    diffusivity: float = 1e-3

    variables, domain, grid, dt, end_time = ("a", "b", "c"), ((0.0, 1.0),), (40,), 1.0, 1000.0

    def initial(self, x):
        return 1 + x[0], 0.0, 0.0

    def flux(self, q, axis, x, h, t):
        rate = self.diffusivity / h[0]
        return rate * (q[0, 0] - q[0, 1]), rate * (q[1, 0] - q[1, 1]), rate * (q[2, 0] - q[2, 1])

    def rhs(self, q, x, h, t):
        net = 0.04 * q[0, 0] - 1e4 * q[1, 0] * q[2, 0]
        burnt = 3e7 * q[1, 0] ** 2
        return -net, net - burnt, burnt
