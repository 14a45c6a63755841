r"""Real chemistry: a hydrogen flame

A flame runs into hydrogen and air at constant pressure, with Cantera's 29 reactions and mixture-averaged transport.
The coordinate is the mass $m = \int ρ \, dz$, which takes the flow out of the equations.

**Check.** The flame's speed is held against that of Cantera's `FreeFlame`, 2.331 m/s.
"""

import matplotlib.pyplot as plt
import numpy as np

from parallel_adeim import Mechanism, Problem, simulate

GAS, PRESSURE = Mechanism.load("h2o2.yaml"), 101325.0
FRESH = GAS.mass_fractions({"H2": 2, "O2": 1, "N2": 3.76})
STEAM = GAS.mass_fractions({"H2O": 2, "N2": 3.76})
T, DENSITY, MASS, CONDUCTIVITY, DIFFUSIVITIES = range(11, 16)  # they follow the enthalpy and the ten species


class Flame(Problem):
    variables, nonnegative = ("enthalpy", *GAS.species), GAS.species
    derived_names = ("T", "density", "molar_mass", "conductivity", *(f"D_{name}" for name in GAS.species))
    domain, grid, end_time, units = ((0.0, 1.5e-3),), (500,), 4e-4, {"x": "kg/m2", "T": "K"}

    def initial(self, x):
        burnt = (1 + np.tanh((x[0] - 1.3e-3) / 2e-5)) / 2
        return GAS.enthalpy(300.0, FRESH), *(np.outer(FRESH, 1 - burnt) + np.outer(STEAM, burnt))

    def derived(self, q):
        Y = GAS.read(q, 1)
        t = GAS.temperature_at_enthalpy(q[0], Y)
        mixture = t, GAS.density(t, PRESSURE, Y), GAS.molar_mass(Y), GAS.conductivity(t, Y)
        return *mixture, *GAS.diffusivities(t, PRESSURE, Y)

    def flux(self, q, axis, x, h, t):
        left, right = GAS.read(q, 1, 0), GAS.read(q, 1, 1)
        density, mass = (q[DENSITY, 0] + q[DENSITY, 1]) / 2, (q[MASS, 0] + q[MASS, 1]) / 2
        diffusivities = (GAS.read(q, DIFFUSIVITIES, 0) + GAS.read(q, DIFFUSIVITIES, 1)) / 2
        flows = density**2 / h[0] * diffusivities * (left * q[MASS, 0] - right * q[MASS, 1]) / mass
        flows -= flows.sum() * (left + right) / 2
        heat = density / h[0] * (q[CONDUCTIVITY, 0] + q[CONDUCTIVITY, 1]) / 2 * (q[T, 0] - q[T, 1])
        return heat + (flows * GAS.enthalpies((q[T, 0] + q[T, 1]) / 2)).sum(), *flows

    def rhs(self, q, x, h, t):
        return 0.0, *GAS.production_rates(q[T, 0], q[DENSITY, 0], GAS.read(q, 1, 0)) / q[DENSITY, 0]


result = simulate(Flame, {"run.tolerance": 1e-2})
density = result.field("density", -1)
fronts = [np.interp(1000.0, kelvin, result.coordinates["x"]) for kelvin in result.field("T")]
speed = (fronts[15] - fronts[20]) / (result.time[20] - result.time[15]) / density[0]
plt.semilogy(3e-3 * np.cumsum(1 / density), np.transpose([result.field(name, -1) for name in GAS.species[:8]]))
plt.gca().set(xlabel="z [mm]", ylabel="mass fraction", xlim=(0.2, 1.4), ylim=(1e-6, 1))
plt.legend(GAS.species[:8], loc="lower left")
plt.savefig("hydrogen_flame.png")
print(f"the flame's speed: {speed:.3f} m/s")
assert abs(speed / 2.331 - 1) < 0.01
