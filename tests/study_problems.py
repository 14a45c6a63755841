"""Studies whose members differ in their data."""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.integrate import trapezoid
from scipy.optimize import brentq

from parallel_adeim import Problem


def heat_by_cosines(start, source, diffusivity, decay, times):
    """u_t = D Δu − r u + s on the cells of a closed unit square, exactly: (times, ny, nx)."""
    along = [(2 * n * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 for n in start.shape]
    rate = np.maximum(diffusivity * np.add.outer(*along) + decay, 1e-200)
    change = np.expm1(-rate * np.reshape(times, (-1, 1, 1)))
    # Only the change is transformed, or round-off would swamp the tails of the start.
    return start + idctn((dctn(start) - dctn(source) / rate) * change, axes=(1, 2))


class Hotplate(Problem):
    """A warm spot spreads and cools, on a plate whose heating is a random field."""

    diffusivity: float = 0.02
    decay: float = 1.0
    xi: np.ndarray = np.zeros(3)

    variables, data_names, derived_names, integral_names = ("u",), ("heating",), ("work",), ("heat",)
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (48, 40), 0.01, 0.8
    probes, units = ((0.31, 0.61), (0.8, 0.21), (0.51, 0.51)), {"u": "K"}

    def heating(self, x):
        waves = np.cos(np.pi * x[0]), np.cos(2 * np.pi * x[1]), np.cos(3 * np.pi * x[0]) * np.cos(np.pi * x[1])
        return np.exp(np.tensordot(self.xi, waves, 1))

    def data(self):
        return (self.heating,)

    def initial(self, x):
        return 3 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.01)

    def derived(self, q):
        return q[0] * q[1]

    def flux(self, q, axis, x, h, t):
        return self.diffusivity * (q[0, 0, 0] - q[0, 1 - axis, axis]) / h[axis]

    def rhs(self, q, x, h, t):
        return q[1, 0, 0] - self.decay * q[0, 0, 0]

    def integrands(self, q, x, h, t):
        return q[0, 0, 0]

    def exact(self, x, times):
        u = heat_by_cosines(self.initial(x), self.heating(x), self.diffusivity, self.decay, times)
        return {"u": u, "work": u * self.heating(x), "heat": u.mean(axis=(1, 2))}


def exact_outputs(problem, stored):
    """One member's columns of outputs.csv, on the cells of a stored ensemble. Means are over its records."""
    x, y = stored.coordinates.values()
    time = np.union1d(stored.probe_time, np.linspace(0, stored.time[-1], 161))
    is_record = np.isin(time, stored.probe_time)
    series = {}
    for name, values in problem.exact(np.meshgrid(x, y), time).items():
        if values.ndim == 1:
            series[name] = values
            continue
        for probe, (east, north) in enumerate(stored.probe_positions):
            series[f"{name}_probe{probe}"] = values[:, abs(y - north).argmin(), abs(x - east).argmin()]
    found = {}
    for name, values in series.items():
        mean = trapezoid(values[is_record], time[is_record]) / time[-1]
        found |= {f"{name}_last": values[-1], f"{name}_min": values.min(), f"{name}_max": values.max()}
        found[f"{name}_mean"] = mean
    return found


def exact_table(kind, members, stored):
    rows = [
        exact_outputs(kind(**dict(zip(members, row, strict=True))), stored)
        for row in zip(*members.values(), strict=True)
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def hotplates(count, seed=0):
    random = np.random.default_rng(seed)
    return {
        "diffusivity": 0.01 * 4 ** random.random(count),
        "decay": random.uniform(0.5, 2, count),
        "xi": random.normal(0, 0.3, (count, 3)),
    }


def _exponential_modes(count, length):
    """Frequencies and variances in the Karhunen–Loève series of exp(−|x − y| / length) on the unit interval."""

    def condition(w):
        return np.sin(w) * ((length * w) ** 2 - 1) - np.cos(w) * 2 * length * w

    frequencies = np.array([brentq(condition, (n + 1e-6) * np.pi, (n + 1) * np.pi) for n in range(count)])
    return frequencies, 2 * length / (1 + (length * frequencies) ** 2)


class Aquifer(Problem):
    """Darcy flow from the left edge to the right one. The permeability's logarithm is a random field of 64 terms."""

    xi: np.ndarray = np.zeros(64)

    variables, data_names, correlation = ("head",), ("permeability",), 0.3
    domain, grid, dt, end_time = ((0.0, 1.0),) * 2, (256, 256), 0.002, 0.2
    frequencies, variances = _exponential_modes(64, correlation)
    terms = np.divmod(np.argsort(-np.outer(variances, variances), axis=None, kind="stable")[:64], 64)

    def mode(self, number, along):
        slope = self.correlation * self.frequencies[number]
        angle = self.frequencies[number] * along
        norm = (slope**2 + 1) / 2 + self.correlation
        return (np.sin(angle) + slope * np.cos(angle)) * np.sqrt(self.variances[number] / norm)

    def permeability(self, x):
        terms = zip(self.xi, *self.terms, strict=True)
        return np.exp(sum(weight * self.mode(i, x[0]) * self.mode(j, x[1]) for weight, i, j in terms))

    def data(self):
        return (self.permeability,)

    def initial(self, x):
        return 0.0

    def boundary(self, q, axis, side, x, t):
        return q[0] if axis else 2.0 - 2 * side - q[0]

    def flux(self, q, axis, x, h, t):
        here, there = q[1, 0, 0], q[1, 1 - axis, axis]
        return (q[0, 0, 0] - q[0, 1 - axis, axis]) * 2 * here * there / ((here + there) * h[axis])
