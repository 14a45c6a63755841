"""Problems whose compiled methods raise."""

import numpy as np

from parallel_adeim import Problem


class Guarded(Problem):
    """A decay that refuses, near the right end, values below `least` and times between `start` and `stop`."""

    rate: float = 1.0
    least: float = 0.0
    start: float = 9.0
    stop: float = 9.0

    variables = ("u",)
    domain = ((0.0, 1.0),)
    grid = (32,)
    dt = 0.01
    end_time = 1.0

    def initial(self, x):
        return 1.0

    def decay(self, u, x, t):
        if x[0] > 0.95 and (u < self.least or self.start < t < self.stop):
            raise ValueError("outside the table")
        return -self.rate * u

    def rhs(self, q, x, h, t):
        return self.decay(q[0, 0], x, t)


class WideGuarded(Guarded):
    """Large enough for explicit stages on planes."""

    least = 0.5
    domain = ((0.0, 1.0), (0.0, 1.0))
    grid = (130, 128)

    def rhs(self, q, x, h, t):
        return self.decay(q[0, 0, 0], x, t)


class Oven(Problem):
    """Its losses are listed for each 10 degrees up to 110, which a power above 100 takes it beyond."""

    power: float = 115.0
    loss: np.ndarray = np.linspace(0, 100, 11)

    variables = ("T",)
    domain = ((0.0, 1.0),)
    grid = (20,)
    dt = 0.01
    end_time = 5.0

    def initial(self, x):
        return 20 + x[0]

    def lost(self, place):
        below = int(place)
        return self.loss[below] + (place - below) * 10

    def rhs(self, q, x, h, t):
        return self.power - self.lost(q[0, 0] / 10)
