"""Standard problems on which other solvers are measured too."""

import math

import numpy as np

from parallel_adeim import Problem


class Brusselator(Problem):
    """Three species diffuse between fixed ends, and the third relaxes in the time `lag`: SUNDIALS' stiff example."""

    feed: float = 0.6
    supply: float = 2.0
    diffusivity: float = 0.025
    lag: float = 1e-5

    variables, domain, grid, dt, end_time = ("u", "v", "w"), ((0.0, 1.0),), (200,), 0.01, 10.0

    def initial(self, x):
        return [rest + np.sin(np.pi * x[0]) / 10 for rest in (self.feed, self.supply / self.feed, self.supply)]

    def boundary(self, q, axis, side, x, t):
        return 2 * self.feed - q[0], 2 * self.supply / self.feed - q[1], 2 * self.supply - q[2]

    def rhs(self, q, x, h, t):
        def spread(n):
            return self.diffusivity / h[0] ** 2 * (q[n, -1] - 2 * q[n, 0] + q[n, 1])

        made, used = q[0, 0] ** 2 * q[1, 0], q[0, 0] * q[2, 0]
        return (
            spread(0) + self.feed - q[0, 0] + made - used,
            spread(1) + used - made,
            spread(2) + (self.supply - q[2, 0]) / self.lag - used,
        )


class GrayScott(Problem):
    """Spots grow from a seed on a periodic square: a stencil so cheap that memory sets the pace."""

    substrate_diffusivity: float = 2e-4
    catalyst_diffusivity: float = 5e-5
    feed: float = 0.042
    kill: float = 0.062

    variables, domain, periodic = ("substrate", "catalyst"), ((-1.25, 1.25),) * 2, True
    grid, dt, end_time = (50, 50), 0.8, 4000.0

    def initial(self, x):
        seed = np.exp(-50 * (x[0] ** 2 + x[1] ** 2)) + 1e-3
        return 1 - seed / 2, seed / 4

    def rhs(self, q, x, h, t):
        def spread(n):
            twice = 2 * q[n, 0, 0]
            return (q[n, -1, 0] + q[n, 1, 0] - twice) / h[0] ** 2 + (q[n, 0, -1] + q[n, 0, 1] - twice) / h[1] ** 2

        made = q[0, 0, 0] * q[1, 0, 0] ** 2
        return (
            self.substrate_diffusivity * spread(0) - made + self.feed * (1 - q[0, 0, 0]),
            self.catalyst_diffusivity * spread(1) + made - (self.feed + self.kill) * q[1, 0, 0],
        )


def _limited(q, n, cell):
    behind, ahead = q[n, cell] - q[n, cell - 1], q[n, cell + 1] - q[n, cell]
    return max(min(behind, ahead), min(max(behind, ahead), 0.0))


def _at_face(q, cell):
    """The conserved values, their fluxes and the fastest wave, on this cell's side of the face."""
    reach = 0.5 - cell
    rho, u = q[0, cell] + reach * _limited(q, 0, cell), q[3, cell] + reach * _limited(q, 3, cell)
    p = q[4, cell] + reach * _limited(q, 4, cell)
    energy = 2.5 * p + rho * u * u / 2
    return (rho, rho * u, energy), (rho * u, rho * u * u + p, (energy + p) * u), abs(u) + math.sqrt(1.4 * p / rho)


class ShockTube(Problem):
    """Toro's third test, a pressure ratio of 100,000, with minmod slopes and the Rusanov flux."""

    variables, derived_names = ("density", "momentum", "energy"), ("velocity", "pressure")
    domain, positive, stencil_width = ((0.0, 1.0),), ("density", "pressure"), 2
    grid, dt, end_time = (800,), 6e-6, 0.012

    def initial(self, x):
        return 1.0, 0.0, np.where(x[0] < 0.5, 2500.0, 0.025)

    def derived(self, q):
        return q[1] / q[0], 0.4 * q[2] - 0.2 * q[1] * q[1] / q[0]

    def flux(self, q, axis, x, h, t):
        (a, f, left), (b, g, right) = _at_face(q, 0), _at_face(q, 1)
        speed = max(left, right)

        def mixed(n):
            return (f[n] + g[n] + speed * (a[n] - b[n])) / 2

        return mixed(0), mixed(1), mixed(2)


def _curvature(q, i, j, h):
    twice = 2 * q[0, i, j]
    return (q[0, i - 1, j] + q[0, i + 1, j] - twice) / h[0] ** 2 + (q[0, i, j - 1] + q[0, i, j + 1] - twice) / h[1] ** 2


class Spinodal(Problem):
    """PFHub's benchmark 1a: a Cahn–Hilliard mixture separates on a periodic square."""

    mobility: float = 5.0

    variables, domain, periodic, stencil_width = ("c",), ((0.0, 200.0),) * 2, True, 2
    grid, dt, end_time = (100, 100), 0.1, 30.0

    def initial(self, x):
        def wave(along_x, along_y):
            return np.cos(along_x * x[0] + along_y * x[1])

        ripples = wave(0.105, 0) * wave(0, 0.11) + (wave(0.13, 0) * wave(0, 0.087)) ** 2
        return 0.5 + (ripples + wave(0.025, -0.15) * wave(0.07, -0.02)) / 100

    def rhs(self, q, x, h, t):
        def potential(i, j):
            away = q[0, i, j] - 0.5
            return 20 * away * (away * away - 0.04) - 2 * _curvature(q, i, j, h)

        twice = 2 * potential(0, 0)
        along_x, along_y = potential(-1, 0) + potential(1, 0) - twice, potential(0, -1) + potential(0, 1) - twice
        return self.mobility * (along_x / h[0] ** 2 + along_y / h[1] ** 2)

    def integrands(self, q, x, h, t):
        c, along_x, along_y = q[0, 0, 0], (q[0, 1, 0] - q[0, 0, 0]) / h[0], (q[0, 0, 1] - q[0, 0, 0]) / h[1]
        return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + along_x**2 + along_y**2
