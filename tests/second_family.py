"""A second seeded family, with other physics: scalar shocks, fronts, excitable media, dispersion and porous flow.

Its time steps reach from a tenth of the explicit limit to far above it, and a third of its problems take implicit Euler
steps. Units, zeros and the solution by SciPy are as in `seeded_problems.py`.
"""

import dataclasses
import math

import numpy as np
from seeded_problems import FRAMES, Disguised, InAPlane, OnALine, by_scipy, true_error

__all__ = ["seeded", "true_error"]


class Varied(Disguised):
    steps: int = 1000

    def time_step(self, cells):
        return self.end_time / self.steps


class Burgers(Varied):
    """A bump steepens into a shock of a few cells or of many, and carries a dye that fades."""

    peclet: float = 1.0
    fading: float = 1.0

    periodic = True

    @staticmethod
    def drawn(random, log_uniform):
        return {"peclet": log_uniform(0.1, 2), "fading": log_uniform(0.1, 10)}

    def start(self, bump):
        return 0.5 + self.height * bump, bump, 0.0

    def flux(self, q, axis, x, h, t):
        def across(v):
            left = self.plain(q, v, 0, 0)
            right = self.plain(q, v, 1 - axis, axis)
            carried = self.plain(q, 0, 0, 0) * left + self.plain(q, 0, 1 - axis, axis) * right
            return carried / 4 - (right - left) / self.peclet

        return self.in_units(across(0), across(1), 0.0)

    def rhs(self, q, x, h, t):
        faded = self.fading * self.plain(q, 1, 0, 0)
        return self.in_units(0.0, -faded, faded)


class Fronts(Varied):
    """A population invades empty land in a wind, and uses up a nutrient. Its edge is unstable, as Fisher's is."""

    growth: float = 10.0
    threshold: float = 0.0
    wind: float = 0.0

    @staticmethod
    def drawn(random, log_uniform):
        threshold = random.uniform(0.05, 0.3) * random.integers(2)
        return {"growth": log_uniform(5, 60), "threshold": threshold, "wind": random.uniform(0, 0.3)}

    def start(self, bump):
        return bump * (bump > 0.05), 1.0, 0.0

    def rhs(self, q, x, h, t):
        u = self.plain(q, 0, 0, 0)
        diffusivity = 0.02 / self.growth
        born = self.growth * u * (1 - u) * (u - self.threshold if self.threshold else 1.0)
        blown = self.wind * (u - self.plain(q, 0, -1, 0)) / h[0]
        eaten = u * self.plain(q, 1, 0, 0)
        return self.in_units(
            diffusivity * self.laplacian(q, 0, h) - blown + born,
            30 * diffusivity * self.laplacian(q, 1, h) - eaten,
            eaten - self.plain(q, 2, 0, 0),
        )


class Nerves(Varied):
    """FitzHugh and Nagumo's pulses, with a current that swells and fades within a few steps."""

    speed: float = 100.0
    recovery: float = 5.0
    current: float = 0.0
    brevity: float = 2.0

    @staticmethod
    def drawn(random, log_uniform):
        stimulus = {"current": log_uniform(0.01, 0.3) * random.integers(2), "brevity": log_uniform(1, 10)}
        return {"speed": log_uniform(20, 150), "recovery": log_uniform(0.3, 3)} | stimulus

    def start(self, bump):
        return bump, 0.0, 0.0

    def rhs(self, q, x, h, t):
        u = self.plain(q, 0, 0, 0)
        v = self.plain(q, 1, 0, 0)
        duration = self.brevity * self.end_time / self.steps
        shape = math.exp(-(((t - 0.61 * self.end_time) / duration) ** 2) - ((x[0] - 0.85) / 0.05) ** 2)
        excited = self.speed * (u * (1 - u) * (u - 0.1) - v) + self.current * shape / duration
        return self.in_units(
            0.1 / self.speed * self.laplacian(q, 0, h) + excited,
            self.recovery * (u - 2 * v) / 4,
            u * u,
        )


class Dispersion(Varied):
    """The nonlinear Schrödinger equation, whose eigenvalues are imaginary, with a detector."""

    dispersion: float = 1e-3
    repulsion: float = 1.0
    wind: float = 0.0

    periodic = True
    is_stiff = False

    @staticmethod
    def drawn(random, log_uniform):
        return {"dispersion": log_uniform(3e-4, 1e-2), "repulsion": log_uniform(0.3, 10), "wind": random.uniform(0, 1)}

    def start(self, bump):
        return self.height * bump, 0.0, 0.0

    def rhs(self, q, x, h, t):
        real = self.plain(q, 0, 0, 0)
        imaginary = self.plain(q, 1, 0, 0)
        density = real * real + imaginary * imaginary
        turning = self.repulsion * density
        return self.in_units(
            turning * imaginary - self.dispersion * self.laplacian(q, 1, h) - self.wind * self.slope(q, 0, 1, 0, h[0]),
            self.dispersion * self.laplacian(q, 0, h) - turning * real - self.wind * self.slope(q, 1, 1, 0, h[0]),
            density,
        )


class Seepage(Varied):
    """Water soaks into dry soil, whose diffusivity vanishes there, and gravity pulls it along."""

    diffusivity: float = 0.1
    gravity: float = 0.0

    periodic = True

    @staticmethod
    def drawn(random, log_uniform):
        return {"diffusivity": log_uniform(3e-3, 0.3), "gravity": log_uniform(0.1, 2) * random.integers(2)}

    def start(self, bump):
        return 0.05 + 0.9 * (bump > 0.5), 0.0, 1.0

    def flux(self, q, axis, x, h, t):
        left = self.plain(q, 0, 0, 0)
        right = self.plain(q, 0, 1 - axis, axis)
        falling = self.gravity * left * left / (left * left + (1 - left) ** 2) * (axis == 0)
        return self.in_units(falling - self.diffusivity * (right**3 - left**3) / h[axis], 0.0, 0.0)


KINDS = [
    type(f"{physics.__name__}{space.__name__}{order}", (space, physics), {"__module__": __name__, "scheme": scheme})
    for order, scheme in ((2, "tr-bdf2"), (1, "implicit-euler"))
    for space in (OnALine, InAPlane)
    for physics in (Burgers, Fronts, Nerves, Dispersion, Seepage)
]
globals().update({kind.__name__: kind for kind in KINDS})


def seeded(seed):
    """A problem, its plain variables at the default frames, and their signals."""
    random = np.random.default_rng([2, seed])

    def log_uniform(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kind = KINDS[seed % 10 + 10 * (seed % 30 >= 20)]
    grid = (int(log_uniform(200, 2000)),) if len(kind.domain) == 1 else tuple(random.integers(24, 48, 2).tolist())
    shape = {"grid": grid, "width": random.uniform(0.04, 0.12), "height": log_uniform(0.2, 1)}
    clock = {"end_time": log_uniform(0.3, 1), "steps": FRAMES * int(log_uniform(15, 100))}
    plain = kind(**clock, **shape, **kind.drawn(random, log_uniform))
    exact = by_scipy(plain, np.linspace(0, plain.end_time, FRAMES + 1), plain.end_time / plain.steps)
    signals = np.linalg.norm(exact - exact[0], axis=1).max(axis=0)
    units = 10 ** random.uniform(-6, 6, 3)
    zeros = signals / math.sqrt(math.prod(grid)) * 10 ** random.uniform(0, 3, 3) * random.integers(-1, 2, 3)
    return dataclasses.replace(plain, unit=tuple(units), zero=tuple(units * zeros)), exact, signals
