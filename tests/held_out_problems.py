"""Problems that were written after ADEIM's own choice of settings was fixed, to try it on.

The scroll wave then led to one change, the careful predictor. The vortices were written after that.
"""

import math

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

from parallel_adeim import Problem, System


class Schroedinger(Problem):
    """i ψ_t + ψ_xx / 2 + |ψ|² ψ = 0. Two solitons of unequal height pass through each other."""

    variables, domain, periodic = ("real", "imaginary"), ((-30.0, 30.0),), True
    grid, dt, end_time = (2048,), 4e-3, 12.0

    def initial(self, x):
        def soliton(height, place, speed):
            return height * np.exp(1j * speed * x[0]) / np.cosh(height * (x[0] - place))

        wave = soliton(1.0, -8.0, 1.0) + soliton(1.5, 8.0, -1.5)
        return wave.real, wave.imag

    def rhs(self, q, x, h, t):
        def turning(n):
            density = q[0, 0] ** 2 + q[1, 0] ** 2
            return (q[n, -1] - 2 * q[n, 0] + q[n, 1]) / (2 * h[0] ** 2) + density * q[n, 0]

        return -turning(1), turning(0)


class ReactingShock(Problem):
    """A hot, dense driver sends a shock into a gas that burns by one Arrhenius step. Euler's equations, by Rusanov."""

    heat: float = 25.0
    activation: float = 20.0

    variables, derived_names = ("density", "momentum", "energy", "fuel"), ("velocity", "pressure")
    domain, positive = ((0.0, 40.0),), ("density", "pressure")
    grid, dt, end_time = (1500,), 1e-3, 4.0

    def initial(self, x):
        is_driver = x[0] < 4
        density, fuel = np.where(is_driver, 3.0, 1.0), np.where(is_driver, 0.0, 1.0)
        return density, 0.0, np.where(is_driver, 80.0, 1.0) / 0.2 + self.heat * fuel, fuel

    def scales(self):
        return 3.0, 15.0, 200.0, 3.0

    def derived(self, q):
        return q[1] / q[0], 0.2 * (q[2] - q[1] ** 2 / (2 * q[0]) - self.heat * q[3])

    def boundary(self, q, axis, side, x, t):
        return q[0], -q[1], q[2], q[3]

    def flux(self, q, axis, x, h, t):
        def fastest(cell):
            return abs(q[4, cell]) + math.sqrt(1.2 * q[5, cell] / q[0, cell])

        def carried(n):
            return (q[n, 0] * q[4, 0] + q[n, 1] * q[4, 1] + max(fastest(0), fastest(1)) * (q[n, 0] - q[n, 1])) / 2

        push, work = (q[5, 0] + q[5, 1]) / 2, (q[5, 0] * q[4, 0] + q[5, 1] * q[4, 1]) / 2
        return carried(0), carried(1) + push, carried(2) + work, carried(3)

    def rhs(self, q, x, h, t):
        return 0.0, 0.0, 0.0, -200 * q[3, 0] * math.exp(-self.activation * q[0, 0] / q[5, 0])


class ScrollWave(Problem):
    """Barkley's excitable medium in a cube, where a twisted sheet rolls up."""

    variables, domain = ("excitation", "recovery"), ((0.0, 20.0),) * 3
    grid, dt, end_time = (48, 48, 48), 0.01, 8.0

    def initial(self, x):
        front = np.tanh(2 * (x[1] - 10 - 2 * np.sin(x[2] / 4)))
        return (1 + front) / 2, (1 - np.tanh(x[0] - 10)) / 5

    def scales(self):
        return 1.0, 1.0

    def flux(self, q, axis, x, h, t):
        return (q[0, 0, 0, 0] - q[0, int(axis == 0), int(axis == 1), int(axis == 2)]) / h[axis], 0.0

    def rhs(self, q, x, h, t):
        u, v = q[0, 0, 0, 0], q[1, 0, 0, 0]
        return 25 * u * (1 - u) * (u - (v + 0.06) / 0.75), u - v


class Coarsening:
    """Allen and Cahn's u_t = 0.0004 Δu + u − u³ on a disc of linear triangles with a lumped mass, as a `System`."""

    dt, steps = 0.02, 1000

    def __init__(self, nodes=20_000):
        number = np.arange(nodes) + 0.5
        points = np.sqrt(number / nodes) * np.exp(1j * np.pi * (3 - 5**0.5) * number)  # a sunflower's seeds
        corners = Delaunay(np.column_stack([points.real, points.imag])).simplices
        sides = points[np.roll(corners, 1, axis=1)] - points[np.roll(corners, -1, axis=1)]
        areas = abs((sides[:, 0].conj() * sides[:, 1]).imag) / 2
        entries = (sides[:, :, None].conj() * sides[:, None, :]).real / (4 * areas[:, None, None])
        places = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        stiffness = scipy.sparse.csr_matrix((entries.ravel(), places))
        masses = np.bincount(corners.ravel(), np.repeat(areas / 3, 3))
        self.linear = (scipy.sparse.diags(-4e-4 / masses) @ stiffness).tocsr()
        self.initial = 0.1 * np.sin(9 * points.real + 2 * np.cos(7 * points.imag)) * np.cos(8 * points.imag) + 0.02

    def system(self):
        def restrict(rows, columns):
            part, centres = self.linear[rows][:, columns], columns.searchsorted(rows)
            return lambda values, t: part @ values + values[centres] - values[centres] ** 3

        return System(self.initial, lambda q, t: self.linear @ q + q - q * q * q, self.linear, restrict, scales=1.0)


class Vortices(Problem):
    """Taylor and Green's vortices in a periodic cube of isothermal, viscous gas at Mach 0.3, by central fluxes."""

    viscosity: float = 0.02

    variables, domain, periodic = ("density", "flow_x", "flow_y", "flow_z"), ((0.0, 2 * math.pi),) * 3, True
    grid, dt, end_time, positive = (40, 40, 40), 0.01, 6.0, ("density",)

    def initial(self, x):
        swirl = np.cos(x[2])
        return 1.0, np.sin(x[0]) * np.cos(x[1]) * swirl, -np.cos(x[0]) * np.sin(x[1]) * swirl, 0.0

    def scales(self):
        return 1.0, 1.0, 1.0, 1.0

    def flux(self, q, axis, x, h, t):
        i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
        near, far = q[0, 0, 0, 0], q[0, i, j, k]
        mass, pressure = (q[1 + axis, 0, 0, 0] + q[1 + axis, i, j, k]) / 2, (near + far) / (2 * 0.3**2)

        def carried(n):
            here, there = q[n, 0, 0, 0] / near, q[n, i, j, k] / far
            return mass * (here + there) / 2 + self.viscosity * (here - there) / h[axis]

        return mass, carried(1) + i * pressure, carried(2) + j * pressure, carried(3) + k * pressure
