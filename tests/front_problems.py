"""Problems whose detail is confined to a small part of a large grid, and some that hide it from coarse cells."""

import math

import numpy as np
from peer_problems import ShockTube

from parallel_adeim import Problem


def _at_face(q, n, i, j, side):
    """Value `n` on one side of the face towards (i, j), with a minmod slope."""
    a, b = side * i, side * j
    behind, ahead = q[n, a, b] - q[n, a - i, b - j], q[n, a + i, b + j] - q[n, a, b]
    return q[n, a, b] + (0.5 - side) * max(min(behind, ahead), min(max(behind, ahead), 0.0))


class DamBreak(Problem):
    """A round column of water collapses between walls. Shallow water with g = 1, MUSCL and the Rusanov flux."""

    depth: float = 2.0
    variables, positive, stencil_width = ("depth", "flow_x", "flow_y"), ("depth",), 2
    domain, grid, end_time = ((-2.5, 2.5),) * 2, (1000, 1000), 1.0

    def initial(self, x):
        return np.where(np.hypot(*x) < 0.5, self.depth, 1.0), 0.0, 0.0

    def boundary(self, q, axis, side, x, t):
        return (q[0], -q[1], q[2]) if axis == 0 else (q[0], q[1], -q[2])

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis

        def on(side):
            depth = _at_face(q, 0, i, j, side)
            normal, along = _at_face(q, 1 + axis, i, j, side), _at_face(q, 2 - axis, i, j, side)
            u = normal / depth
            fluxes = normal, normal * u + depth * depth / 2, along * u
            return (depth, normal, along), fluxes, abs(u) + math.sqrt(depth)

        (a, f, left), (b, g, right) = on(0), on(1)

        def mixed(n):
            return (f[n] + g[n] + max(left, right) * (a[n] - b[n])) / 2

        return (mixed(0), mixed(1), mixed(2)) if axis == 0 else (mixed(0), mixed(2), mixed(1))


class BlastWave(Problem):
    """A disc of gas at ten times the pressure bursts between walls. Euler's equations, MUSCL and the Rusanov flux."""

    variables, derived_names = ("density", "momentum_x", "momentum_y", "energy"), ("u", "v", "pressure")
    positive, stencil_width = ("density", "pressure"), 2
    domain, grid, end_time = ((0.0, 1.0),) * 2, (1000, 1000), 0.15

    def initial(self, x):
        return 1.0, 0.0, 0.0, np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1, 25.0, 2.5)

    def derived(self, q):
        u, v = q[1] / q[0], q[2] / q[0]
        return u, v, 0.4 * q[3] - 0.2 * (q[1] * u + q[2] * v)

    def boundary(self, q, axis, side, x, t):
        return (q[0], -q[1], q[2], q[3]) if axis == 0 else (q[0], q[1], -q[2], q[3])

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis

        def on(side):
            rho, p = _at_face(q, 0, i, j, side), _at_face(q, 6, i, j, side)
            u, w = _at_face(q, 4 + axis, i, j, side), _at_face(q, 5 - axis, i, j, side)
            energy = 2.5 * p + rho * (u * u + w * w) / 2
            fluxes = rho * u, rho * u * u + p, rho * u * w, (energy + p) * u
            return (rho, rho * u, rho * w, energy), fluxes, abs(u) + math.sqrt(1.4 * p / rho)

        (a, f, left), (b, g, right) = on(0), on(1)

        def mixed(n):
            return (f[n] + g[n] + max(left, right) * (a[n] - b[n])) / 2

        return (mixed(0), mixed(1), mixed(2), mixed(3)) if axis == 0 else (mixed(0), mixed(2), mixed(1), mixed(3))


class Sod(ShockTube):
    """Sod's shock tube."""

    dt, end_time = None, 0.2

    def initial(self, x):
        return np.where(x[0] < 0.5, 1.0, 0.125), 0.0, np.where(x[0] < 0.5, 2.5, 0.25)


class SteepeningBall(Problem):
    """Burgers' equation along the diagonal of a periodic cube, from a smooth ball."""

    variables, domain, periodic, grid, end_time = ("u",), ((0.0, 1.0),) * 3, True, (256,) * 3, 0.5

    def initial(self, x):
        return np.maximum(1 - sum((each - 0.3) ** 2 for each in x) / 0.15**2, 0.0) ** 4

    def flux(self, q, axis, x, h, t):
        left, right = q[0, 0, 0, 0], q[0, int(axis == 0), int(axis == 1), int(axis == 2)]
        return (left * left + right * right) / 4 - max(abs(left), abs(right)) * (right - left) / 2


class Traps(Problem):
    """A front crosses a line, and one thing that coarse cells cannot see is switched on in the calm beyond it."""

    #: A source in one cell from t = 0.3 on, and one that comes on wherever u is high.
    late_source: float = 0.0
    triggered_source: float = 0.0
    #: The flow is so much slower in a layer of two cells.
    slow_layer: float = 0.0
    #: A faint ripple grows at this rate.
    growth: float = 0.0
    #: Heat enters through the far wall, by a ghost cell that knows the spacing.
    wall_slope: float = 0.0
    #: The inverse of the front's width.
    steepness: float = 500.0
    variables, domain, grid, end_time = ("u",), ((0.0, 1.0),), (1999,), 0.5

    def initial(self, x):
        ripple = 1e-7 * np.exp(-(((x[0] - 0.85) / 0.004) ** 2)) * np.sin(1500 * (x[0] - 0.85))
        return (1 - np.tanh(self.steepness * (x[0] - 0.1))) / 2 + ripple * (self.growth > 0)

    def boundary(self, q, axis, side, x, t):
        return q[0] + side * self.wall_slope / 1999

    def flux(self, q, axis, x, h, t):
        speed = (1 - self.slow_layer * (abs(x[0] - 0.4003) < h[0])) * (x[0] < 0.75)
        return speed * q[0, 0] - (1e-5 + 1e-3 * (self.wall_slope > 0)) * (q[0, 1] - q[0, 0]) / h[0]

    def rhs(self, q, x, h, t):
        late = self.late_source * (t > 0.3) * (abs(x[0] - 0.9137) < h[0] / 2)
        triggered = self.triggered_source * (q[0, 0] > 0.9) * (abs(x[0] - 0.3137) < h[0] / 2) * (t > 0.35)
        return late + triggered + self.growth * (x[0] > 0.76) * q[0, 0] * (1 - q[0, 0] ** 2)


class Mixed(Problem):
    """Fluxes and a stencil that read corners, data, derived values, the place and the time, on a stretched axis."""

    stretch: float = 0.5
    variables, data_names, derived_names = ("a", "b"), ("speed", "label"), ("product",)
    domain, periodic, stencil_width, grid, end_time = ((0.0, 1.0),) * 2, (True, False), 2, (131, 100), 0.1

    def edges(self, axis, cells):
        even = np.linspace(0, 1, cells + 1)
        return even + self.stretch * np.sin(2 * np.pi * even) / (2 * np.pi) if axis else None

    def data(self):
        return lambda x: 2 + np.sin(2 * np.pi * x[0]) / 2, lambda x: 1000.0 + (np.hypot(x[0] - 0.7, x[1] - 0.7) < 0.05)

    def initial(self, x):
        return 1 + np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2) / 0.01), 30 + np.cos(np.pi * x[1])

    def derived(self, q):
        return q[0] * q[1]

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        carried = q[2, 0, 0] * q[0, 0, 0] if axis == 0 else 0.0
        return carried - 1e-3 * (q[0, i, j] - q[0, 0, 0]) / h[axis], -1e-3 * (q[1, i, j] - q[1, 0, 0]) / h[axis]

    def rhs(self, q, x, h, t):
        twisted = (q[1, 2, 1] - q[1, -2, 1] - q[1, 2, -1] + q[1, -2, -1]) / (8 * h[0] * h[1])
        return 0.0, 1e-4 * twisted + q[4, 0, 0] / 30 + t * x[1] + (q[3, 0, 0] == 1001)


class Inflow(Problem):
    """A slot in a wall opens late, far from the only front."""

    variables, domain, grid, end_time = ("u",), ((0.0, 1.0),) * 2, (200, 167), 0.4

    def initial(self, x):
        return np.hypot(x[0] - 0.5, x[1] - 0.2) < 0.05

    def boundary(self, q, axis, side, x, t):
        return 3.0 * (abs(x[1] - 0.803) < 0.004) * math.exp(-(((t - 0.25) / 0.02) ** 2)) if axis + side == 0 else q[0]

    def flux(self, q, axis, x, h, t):
        return q[0, 0, 0] * (axis == 0)


class Shelf(Problem):
    """A long wave runs from a hump of water onto a shelf, whose depth is data. Fourth order, with damping."""

    variables, data_names, stencil_width = ("height", "u", "v"), ("depth",), 2
    domain, grid, end_time = ((0.0, 4.0),) * 2, (1500, 1500), 0.8

    def data(self):
        return (lambda x: 0.6 - 0.4 * np.tanh(3 * (x[0] - 2.3 + 0.1 * np.sin(2 * x[1]))),)

    def initial(self, x):
        return np.exp(-((x[0] - 1.8) ** 2 + (x[1] - 2.0) ** 2) / 0.03**2), 0.0, 0.0

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis

        def at_face(n):
            return (7 * (q[n, 0, 0] + q[n, i, j]) - q[n, -i, -j] - q[n, 2 * i, 2 * j]) / 12

        def damping(n):
            return (q[n, 2 * i, 2 * j] - 3 * (q[n, i, j] - q[n, 0, 0]) - q[n, -i, -j]) / 24

        return at_face(3) * at_face(1 + axis) + damping(0), i * at_face(0) + damping(1), j * at_face(0) + damping(2)


class Spills(Problem):
    """A river carries one spill from the start, and a second from a pipe that opens halfway through."""

    variables, nonnegative = ("concentration",), ("concentration",)
    domain, grid, end_time = ((0.0, 3.0), (0.0, 1.0)), (2400, 800), 1.5

    def initial(self, x):
        return np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.05

    def flux(self, q, axis, x, h, t):
        carried = 4 * x[1] * (1 - x[1]) * q[0, 0, 0] if axis == 0 else 0.0
        return carried - 1e-4 * (q[0, 1 - axis, axis] - q[0, 0, 0]) / h[axis]

    def rhs(self, q, x, h, t):
        return 200.0 * (t > 0.75) * ((x[0] - 0.8) ** 2 + (x[1] - 0.7) ** 2 < 0.004**2)


class Pier(DamBreak):
    """The bore of a dam break meets a round pier."""

    grid, wall = (800, 800), DamBreak.boundary

    def solid(self, x):
        return np.hypot(x[0] - 1.1, x[1] - 0.2) < 0.2
