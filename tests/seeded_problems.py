"""A seeded family of problems in 1-D and 2-D, each with its solution by SciPy on the same cells.

Every problem is written for plain values of about 1. Its variables are `zero + unit · plain`, so that a run sees any
unit from 1e-12 to 1e12, and a zero of up to 1e5 signals.
"""

import dataclasses
import math

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.integrate import solve_ivp

from parallel_adeim import Problem
from parallel_adeim.grid.model import GridModel

FRAMES = 20


class Disguised(Problem):
    zero: tuple[float, ...] = (0.0, 0.0, 0.0)
    unit: tuple[float, ...] = (1.0, 1.0, 1.0)
    grid: tuple[int, ...] = (100,)
    end_time: float = 1.0
    width: float = 0.1
    height: float = 1.0

    variables = ("a", "b", "c")
    is_stiff = True

    def initial(self, x):
        bump = np.exp(-sum((along - 0.4) ** 2 for along in x) / self.width**2)
        return [zero + unit * plain for zero, unit, plain in zip(self.zero, self.unit, self.start(bump), strict=True)]

    def plain(self, q, v, i, j):
        return (self.at(q, v, i, j) - self.zero[v]) / self.unit[v]

    def in_units(self, a, b, c):
        return a * self.unit[0], b * self.unit[1], c * self.unit[2]

    def laplacian(self, q, v, h):
        twice = 2 * self.plain(q, v, 0, 0)
        along = (self.plain(q, v, -1, 0) - twice + self.plain(q, v, 1, 0)) / h[0] ** 2
        return along + (self.plain(q, v, 0, -1) - twice + self.plain(q, v, 0, 1)) / h[-1] ** 2

    def slope(self, q, v, i, j, h):
        return (self.plain(q, v, i, j) - self.plain(q, v, -i, -j)) / (2 * h)


class OnALine:
    domain = ((0.0, 1.0),)

    def at(self, q, v, i, j):
        return q[v, i]


class InAPlane:
    domain = ((0.0, 1.0), (0.0, 1.0))

    def at(self, q, v, i, j):
        return q[v, i, j]


class Waves(Disguised):
    """Sound from rest, in a wind, with a loudspeaker."""

    speed: float = 1.0
    wind: float = 0.0
    viscosity: float = 0.0
    loudness: float = 0.0
    pitch: float = 10.0

    periodic = True
    is_stiff = False

    @staticmethod
    def drawn(random, log_uniform):
        return {
            "speed": log_uniform(0.3, 4),
            "wind": random.uniform(-0.5, 0.5),
            "viscosity": log_uniform(1e-5, 3e-3) * random.integers(2),
            "loudness": log_uniform(0.1, 30) * random.integers(2),
            "pitch": log_uniform(3, 100),
        }

    def start(self, bump):
        return self.height * bump, 0.0, 0.0

    def carried(self, q, v, h):
        return self.viscosity * self.laplacian(q, v, h) - self.wind * self.slope(q, v, 1, 0, h[0])

    def rhs(self, q, x, h, t):
        source = self.loudness * math.sin(self.pitch * t) * math.exp(-(((x[0] - 0.7) / self.width) ** 2))
        divergence = self.slope(q, 1, 1, 0, h[0]) + self.slope(q, 2, 0, 1, h[-1])
        return self.in_units(
            self.carried(q, 0, h) - self.speed * divergence + source,
            self.carried(q, 1, h) - self.speed * self.slope(q, 0, 1, 0, h[0]),
            self.carried(q, 2, h) - self.speed * self.slope(q, 0, 0, 1, h[-1]),
        )


class Shocks(Disguised):
    """A dam breaks in shallow water."""

    gravity: float = 1.0
    current: float = 0.0

    periodic = True
    is_stiff = False

    @staticmethod
    def drawn(random, log_uniform):
        return {"gravity": log_uniform(0.05, 2), "current": random.uniform(-1, 1) * random.integers(2)}

    def start(self, bump):
        depth = 1 + 3 * self.height * (bump > 0.2)
        return depth, self.current * depth, 0.0

    def side(self, q, axis, i, j):
        depth = self.plain(q, 0, i, j)
        speed = self.plain(q, 1 + axis, i, j) / depth
        push = self.gravity * depth * depth / 2
        along = self.plain(q, 1, i, j) * speed + push * (axis == 0)
        across = self.plain(q, 2, i, j) * speed + push * (axis == 1)
        return depth * speed, along, across, abs(speed) + math.sqrt(self.gravity * depth)

    def flux(self, q, axis, x, h, t):
        left = self.side(q, axis, 0, 0)
        right = self.side(q, axis, 1 - axis, axis)

        def rusanov(v):
            jump = self.plain(q, v, 1 - axis, axis) - self.plain(q, v, 0, 0)
            return (left[v] + right[v] - max(left[3], right[3]) * jump) / 2

        return self.in_units(rusanov(0), rusanov(1), rusanov(2))


class Diffusion(Disguised):
    """A warm patch spreads, and gives off a gas that settles. A heater may come on for a while."""

    diffusivity: float = 0.1
    nonlinearity: float = 0.0
    wind: float = 0.0
    settling: float = 1.0
    heat: float = 0.0
    on: float = 0.5
    duration: float = 0.1

    @staticmethod
    def drawn(random, log_uniform):
        return {
            "diffusivity": log_uniform(1e-3, 10),
            "nonlinearity": random.uniform(0, 2),
            "wind": log_uniform(0.1, 3) * random.integers(2),
            "settling": log_uniform(0.1, 1e3),
            "heat": log_uniform(0.1, 3) * random.integers(2),
            "on": random.uniform(0.05, 0.4),
            "duration": log_uniform(1e-6, 0.1),
        }

    @property
    def switches(self):
        return self.on, self.on + self.duration

    def start(self, bump):
        return self.height * (bump > 0.3), 0.0, 0.0

    def rhs(self, q, x, h, t):
        warmth = self.plain(q, 0, 0, 0)
        gas = self.plain(q, 1, 0, 0)
        heater = self.heat / self.duration if abs(x[0] - 0.8) < 0.07 and self.on <= t < self.on + self.duration else 0.0
        blown = self.wind * (gas - self.plain(q, 1, -1, 0)) / h[0]
        return self.in_units(
            self.diffusivity * (1 + self.nonlinearity * warmth * warmth) * self.laplacian(q, 0, h) + heater,
            self.diffusivity / 10 * self.laplacian(q, 1, h) - blown + warmth * warmth - self.settling * gas,
            self.settling * gas,
        )


class Reactions(Disguised):
    """Robertson's kinetics with other rates, and diffusion."""

    slow: float = 0.04
    middle: float = 1e4
    fast: float = 3e7
    diffusivity: float = 1e-3

    @staticmethod
    def drawn(random, log_uniform):
        rates = {"slow": log_uniform(0.3, 30), "middle": log_uniform(1e2, 1e6), "fast": log_uniform(1e4, 1e10)}
        return rates | {"diffusivity": log_uniform(1e-5, 1)}

    def start(self, bump):
        return 0.2 + self.height * bump, 0.0, 0.0

    def rhs(self, q, x, h, t):
        a = self.plain(q, 0, 0, 0)
        b = self.plain(q, 1, 0, 0)
        first = self.slow * a - self.middle * b * self.plain(q, 2, 0, 0)
        second = self.fast * b * b
        return self.in_units(
            self.diffusivity * self.laplacian(q, 0, h) - first,
            self.diffusivity * self.laplacian(q, 1, h) + first - second,
            self.diffusivity * self.laplacian(q, 2, h) + second,
        )


class Ignition(Disguised):
    """A radical multiplies from a weak source, faster where it is warm, until it burns the fuel."""

    initiation: float = 1e-10
    delay: float = 0.5
    release: float = 1.0
    loss: float = 1.0
    diffusivity: float = 1e-3

    @staticmethod
    def drawn(random, log_uniform):
        chain = {"initiation": log_uniform(1e-24, 1e-3), "delay": random.uniform(0.15, 0.45)}
        return chain | {
            "release": random.uniform(0, 4),
            "loss": log_uniform(1, 30),
            "diffusivity": log_uniform(1e-4, 1),
        }

    def start(self, bump):
        return 1.0, 0.0, 0.3 * self.height * bump

    def rhs(self, q, x, h, t):
        fuel = self.plain(q, 0, 0, 0)
        radical = self.plain(q, 1, 0, 0)
        branching = (self.loss - math.log(self.initiation) / self.delay) * math.exp(self.plain(q, 2, 0, 0))
        burning = fuel * (self.initiation + branching * radical)
        return self.in_units(
            self.diffusivity * self.laplacian(q, 0, h) - burning,
            self.diffusivity * self.laplacian(q, 1, h) + burning - self.loss * radical,
            self.diffusivity * self.laplacian(q, 2, h) + self.release * burning,
        )


KINDS = [
    type(f"{physics.__name__}{space.__name__}", (space, physics), {"__module__": __name__})
    for space in (OnALine, InAPlane)
    for physics in (Waves, Shocks, Diffusion, Reactions, Ignition)
]
globals().update({kind.__name__: kind for kind in KINDS})


def by_scipy(problem, times, longest_step=np.inf):
    """The variables at these times, shaped (times, cells, variables)."""
    model = GridModel(problem, problem.grid, MPI.COMM_SELF, [1.0] * 3)
    near = sparse.eye(1)
    for cells in problem.grid:
        offsets = [-1, 0, 1, 1 - cells, cells - 1][: 5 if problem.periodic else 3]
        near = sparse.kronsum(near, sparse.diags([1.0] * len(offsets), offsets, (cells, cells)))
    method = {"method": "BDF", "jac_sparsity": sparse.kron(near, np.ones((3, 3)))} if problem.is_stiff else {}
    least = np.array([1e-12, 1e-12 * min(getattr(problem, "initiation", 1), 1e-3), 1e-12])
    accuracy = {"method": "DOP853", "rtol": 1e-10, "atol": np.tile(least, model.rows.cell_count)} | method
    states = [state := model.initial_state()]
    ends = [0.0, *getattr(problem, "switches", ()), times[-1]]
    for start, end in zip(ends, ends[1:], strict=False):
        inside = np.nextafter(start, end), np.nextafter(end, start)
        wanted = times[(times > start) & (times <= end)]
        found = solve_ivp(
            lambda t, q, inside=inside: model.rhs(q.copy(), np.clip(t, *inside)),
            (start, end),
            state,
            max_step=longest_step,
            t_eval=np.union1d(wanted, end),
            **accuracy,
        )
        assert found.success, found.message
        states += list(found.y.T[: wanted.size])
        state = found.y[:, -1]
    model.close()
    return np.reshape(states, (len(times), -1, 3))


def seeded(seed):
    """A problem, its plain variables at the default frames, and their signals."""
    random = np.random.default_rng(seed)

    def log_uniform(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kind = KINDS[seed % len(KINDS)]
    grid = (int(log_uniform(60, 1200)),) if len(kind.domain) == 1 else tuple(random.integers(16, 36, 2).tolist())
    shape = {"grid": grid, "width": random.uniform(0.05, 0.2), "height": log_uniform(0.03, 1)}
    plain = kind(end_time=log_uniform(0.5, 3), **shape, **kind.drawn(random, log_uniform))
    exact = by_scipy(plain, np.linspace(0, plain.end_time, 10 * FRAMES + 1))
    signals = np.linalg.norm(exact - exact[0], axis=1).max(axis=0)
    units = 10 ** random.uniform(-12, 12, 3)
    zeros = signals / math.sqrt(math.prod(grid)) * 10 ** random.uniform(0, 5, 3) * random.integers(-1, 2, 3)
    if isinstance(plain, Ignition):  # a zero must leave digits for the first radicals
        zeros[1] = np.clip(zeros[1], -1e8 * plain.initiation, 1e8 * plain.initiation)
    return dataclasses.replace(plain, unit=tuple(units), zero=tuple(units * zeros)), exact[::10], signals


def true_error(result, problem, exact, signals):
    """That of the worst variable in the worst frame, over its signal."""
    ours = np.stack([result.field(name).reshape(len(exact), -1) for name in problem.variables], axis=-1)
    differences = np.linalg.norm((ours - problem.zero) / problem.unit - exact, axis=1).max(axis=0)
    return float(np.divide(differences, signals, out=differences, where=signals > 0).max())
