"""Problems for the tests and the benchmarks of ensembles."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp

from parallel_adeim import Problem


class Channel(Problem):
    """u_t + v u_x = D u_xx + g u² − s + p(t) on a ring. It is stiff for a large D, blows up for a large g, and turns
    negative for a large s. Only `initial` reads the hump, and only `derived` the price.
    """

    speed: float = 0.3
    diffusivity: float = 0.002
    growth: float = 0.0
    sink: float = 0.0
    level: float = 1.0
    height: float = 1.0
    centre: float = 0.3
    length: float = 1.0
    price: float = 2.0
    humps: int = 1
    pulse: float = 0.0
    pulse_time: float = 0.4
    label: str = "plain"

    variables, derived_names, positive, periodic = ("u",), ("cost",), ("cost",), True
    grid, dt, end_time, probes = (192,), 2e-3, 1.0, ((0.5,), (0.8,))

    def __post_init__(self):
        if self.diffusivity < 0:
            raise ValueError("diffusivity must not be negative")

    @property
    def domain(self):
        return ((0.0, self.length),)

    def initial(self, x):
        return self.level + self.height * np.exp(
            3 * np.cos(2 * np.pi * self.humps * (x[0] / self.length - self.centre)) - 3
        )

    def derived(self, q):
        return self.price * q[0] ** 2 + 1 if q[0] > 0 else 1 + q[0]

    def source(self, x, t):
        return self.pulse * (1 + np.sin(2 * np.pi * x)) * (self.pulse_time < t < self.pulse_time + 0.02)

    def rhs(self, q, x, h, t):
        left, u, right = q[0, -1], q[0, 0], q[0, 1]
        pulse = self.pulse * (1 + math.sin(2 * math.pi * x[0])) if self.pulse_time < t < self.pulse_time + 0.02 else 0.0
        moved = self.diffusivity * (left - 2 * u + right) / h[0] ** 2 - self.speed * (right - left) / (2 * h[0])
        return moved + self.growth * u * u - self.sink + pulse

    def by_scipy(self, times, cells=192):
        """The same semi-discrete equations, shaped (times, cells)."""
        h = self.length / cells
        x = (np.arange(cells) + 0.5) * h
        up, down = np.roll(np.eye(cells), 1, 1), np.roll(np.eye(cells), -1, 1)
        matrix = self.diffusivity * (up + down - 2 * np.eye(cells)) / h**2 - self.speed * (up - down) / (2 * h)
        return solve_ivp(
            lambda t, u: matrix @ u + self.growth * u * u - self.sink + self.source(x, t),
            (0, times[-1]),
            self.initial([x]),
            "LSODA",
            times,
            jac=lambda t, u: matrix + np.diag(2 * self.growth * u),
            **{"rtol": 1e-8, "atol": 1e-10, "max_step": 0.005 if self.pulse else np.inf},
        ).y.T


class Plate(Problem):
    """A cold plate is heated at one edge and in one spot, and conducts better as it warms. It is stiff."""

    conductivity: float = 1.0
    power: float = 20.0
    edge: float = 0.5
    cooling: float = 2.0

    variables, domain = ("temperature",), ((0.0, 1.0), (0.0, 1.0))
    grid, dt, end_time = (64, 64), 2e-3, 1.0

    def initial(self, x):
        return 0.0

    def boundary(self, q, axis, side, x, t):
        return q[0] if axis else 2 * self.edge * (1 - side) - q[0]

    def flux(self, q, axis, x, h, t):
        a, b = q[0, 0, 0], q[0, 1 - axis, axis]
        return -self.conductivity * (1 + (a + b) ** 2 / 4) * (b - a) / h[axis]

    def rhs(self, q, x, h, t):
        return self.power * math.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.3) ** 2) / 0.02) - self.cooling * q[0, 0, 0]


class EightCookies(Problem):
    """The plate of Bäck, Nobile, Tamellini and Tempone. Each of its eight discs has a conductivity of its own."""

    k1: float = 0.1
    k2: float = 0.1
    k3: float = 0.1
    k4: float = 0.1
    k5: float = 0.1
    k6: float = 0.1
    k7: float = 0.1
    k8: float = 0.1

    variables, data_names, derived_names = ("u",), ("disc", "heating"), ("conductivity",)
    fields, integral_names = ("u",), ("in_the_middle",)
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (60, 60), 0.01, 1.0

    def data(self):
        def disc(x):
            column, row = (np.clip(np.round((along - 0.2) / 0.3), 0, 2) for along in x)
            is_inside = np.hypot(x[0] - 0.2 - 0.3 * column, x[1] - 0.2 - 0.3 * row) < 0.13
            return np.where(is_inside, column + 3 * row, 4)

        return disc, lambda x: 100.0 * (np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.1)

    def initial(self, x):
        return 0.0

    def derived(self, q):
        return (self.k1, self.k2, self.k3, self.k4, 1.0, self.k5, self.k6, self.k7, self.k8)[int(q[1])]

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def flux(self, q, axis, x, h, t):
        here, there = q[3, 0, 0], q[3, 1 - axis, axis]
        return (q[0, 0, 0] - q[0, 1 - axis, axis]) * 2 * here * there / ((here + there) * h[axis])

    def rhs(self, q, x, h, t):
        return q[2, 0, 0]

    def integrands(self, q, x, h, t):
        return q[0, 0, 0] * q[2, 0, 0] / 100


class Spill(Problem):
    """Marzouk, Najm and Rahn's source at an unknown place in a closed square, with nine sensors. It stops at 0.2."""

    east: float = 0.25
    north: float = 0.75

    variables, domain = ("u",), ((0.0, 1.0),) * 2
    grid, dt, end_time = (64, 64), 1e-3, 0.15
    probes = tuple(itertools.product((0.001, 0.501, 0.999), repeat=2))

    def initial(self, x):
        return 0.0

    def rhs(self, q, x, h, t):
        u = q[0, 0, 0]
        spread = (q[0, -1, 0] + q[0, 1, 0] - 2 * u) / h[0] ** 2 + (q[0, 0, -1] + q[0, 0, 1] - 2 * u) / h[1] ** 2
        return spread + (t < 0.2) * 25 / math.pi * math.exp(-50 * ((x[0] - self.east) ** 2 + (x[1] - self.north) ** 2))


class Layer(Problem):
    """Xiu and Karniadakis's viscous shock, whose resting place is supersensitive to an `excess` on the left."""

    excess: float = 0.05

    variables, domain, probes = ("u",), ((-1.0, 1.0),), ((0.8,),)
    grid, dt, end_time = (400,), 0.1, 100.0

    def initial(self, x):
        return self.excess * (1 - x[0]) / 2 - np.tanh(10 * x[0])

    def boundary(self, q, axis, side, x, t):
        return (-2.0 if side else 2 + 2 * self.excess) - q[0]

    def flux(self, q, axis, x, h, t):
        middle = (q[0, 0] + q[0, 1]) / 2
        return middle * middle / 2 + 0.05 * (q[0, 0] - q[0, 1]) / h[0]

    def by_scipy(self, times, cells=400):
        """The same semi-discrete equations, shaped (times, cells)."""
        h = 2 / cells

        def rate(t, u):
            u = np.r_[2 + 2 * self.excess - u[0], u, -2 - u[-1]]
            return -np.diff((u[1:] + u[:-1]) ** 2 / 8 - 0.05 * np.diff(u) / h) / h

        start = self.initial([(np.arange(cells) + 0.5) * h - 1])
        return solve_ivp(rate, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-11, lband=1, uband=1).y.T


def drawn(count, seed=0, **ranges):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in ranges.items()}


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


class Sound(Problem):
    """A pulse of linear sound in a periodic box, by differences of fourth order."""

    east: float = 0.5
    north: float = 0.5
    width: float = 0.06
    speed: float = 1.0

    variables, periodic, stencil_width = ("p", "u", "v"), True, 2
    domain, grid, dt, end_time = ((0.0, 1.0), (0.0, 1.0)), (256, 256), 1e-3, 0.3

    def initial(self, x):
        return np.exp(-((x[0] - self.east) ** 2 + (x[1] - self.north) ** 2) / self.width**2), 0.0, 0.0

    def slopes(self, q, v, h):
        along_x = (8 * (q[v, 1, 0] - q[v, -1, 0]) - (q[v, 2, 0] - q[v, -2, 0])) / (12 * h[0])
        along_y = (8 * (q[v, 0, 1] - q[v, 0, -1]) - (q[v, 0, 2] - q[v, 0, -2])) / (12 * h[1])
        return along_x, along_y

    def rhs(self, q, x, h, t):
        p_x, p_y = self.slopes(q, 0, h)
        return -self.speed * (self.slopes(q, 1, h)[0] + self.slopes(q, 2, h)[1]), -self.speed * p_x, -self.speed * p_y
