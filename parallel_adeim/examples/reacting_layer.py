"""Hydrogen with nitrogen ignites beside hot air, in a shear layer that is periodic along x. It needs Cantera.

The gas is compressible, with the reactions and the mixture-averaged transport of h2o2.yaml. The stress is μ∇u.
A face has the velocity and the pressure of the acoustic Riemann problem, and takes all else from upwind.
"""

from typing import Any

import numpy as np

from parallel_adeim import Mechanism, Problem

GAS = Mechanism.load("h2o2.yaml")
FUEL = GAS.mass_fractions({"H2": 1, "N2": 1})
AIR = GAS.mass_fractions({"O2": 1, "N2": 3.76})
MOMENTUM, ENERGY, SPECIES = 0, 2, 3
VELOCITY = SPECIES + len(GAS.species)
DENSITY, T, PRESSURE, MASS, VISCOSITY, CONDUCTIVITY, DIFFUSIVITIES = range(VELOCITY + 2, VELOCITY + 9)
D_NAMES = [f"D_{name}" for name in GAS.species]


class ReactingLayer(Problem):
    fuel_temperature: float = 600.0
    air_temperature: float = 1800.0
    shear: float = 200.0

    variables = ("momentum_x", "momentum_y", "energy", *GAS.species)  # each for a unit of volume
    nonnegative = GAS.species
    derived_names = ("u", "v", "density", "T", "pressure", "molar_mass", "viscosity", "conductivity", *D_NAMES)
    fields = ("T", "pressure", "OH", "H2O")
    positive = ("T",)
    domain = ((0.0, 4e-3), (-8e-3, 8e-3))
    periodic = (True, False)
    grid = (64, 256)
    dt = 2e-8
    end_time = 2e-5

    def initial(self, x: Any) -> Any:
        air = (1 + np.tanh((x[1] - 2e-4 * np.sin(2 * np.pi * x[0] / 4e-3)) / 2e-4)) / 2
        Y = np.multiply.outer(FUEL, 1 - air) + np.multiply.outer(AIR, air)
        kelvin = self.fuel_temperature + air * (self.air_temperature - self.fuel_temperature)
        density = GAS.density(kelvin, 101325.0, Y)
        u = self.shear * (0.5 - air)
        return density * u, 0.0, density * (GAS.energy(kelvin, Y) + u**2 / 2), *(density * Y)

    def derived(self, q: Any) -> Any:
        density = GAS.read(q, SPECIES).sum()
        Y = GAS.read(q, SPECIES) / density
        u = q[MOMENTUM] / density
        v = q[MOMENTUM + 1] / density
        kelvin = GAS.temperature(q[ENERGY] / density - (u**2 + v**2) / 2, Y)
        pressure = GAS.pressure(kelvin, density, Y)
        transport = GAS.viscosity(kelvin, Y), GAS.conductivity(kelvin, Y), *GAS.diffusivities(kelvin, pressure, Y)
        return u, v, density, kelvin, pressure, GAS.molar_mass(Y), *transport

    def flux(self, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
        i, j = 1 - axis, axis

        def mean(n: int) -> Any:
            return (q[n, 0, 0] + q[n, i, j]) / 2

        def jump(n: int) -> Any:
            return q[n, i, j] - q[n, 0, 0]

        impedance = np.sqrt(1.4 * mean(PRESSURE) * mean(DENSITY))
        speed = mean(VELOCITY + axis) - jump(PRESSURE) / (2 * impedance)
        pressure = mean(PRESSURE) - impedance * jump(VELOCITY + axis) / 2
        a, b = (0, 0) if speed > 0 else (i, j)
        stress_x = mean(VISCOSITY) * jump(VELOCITY) / h[axis]
        stress_y = mean(VISCOSITY) * jump(VELOCITY + 1) / h[axis]

        left = GAS.read(q, SPECIES, 0, 0) / q[DENSITY, 0, 0]
        right = GAS.read(q, SPECIES, i, j) / q[DENSITY, i, j]
        diffusivities = (GAS.read(q, DIFFUSIVITIES, 0, 0) + GAS.read(q, DIFFUSIVITIES, i, j)) / 2
        flows = mean(DENSITY) / (mean(MASS) * h[axis]) * diffusivities * (left * q[MASS, 0, 0] - right * q[MASS, i, j])
        flows -= flows.sum() * (left if flows.sum() < 0 else right)
        heat = (flows * GAS.enthalpies(mean(T))).sum() - mean(CONDUCTIVITY) * jump(T) / h[axis]
        work = pressure * speed - stress_x * mean(VELOCITY) - stress_y * mean(VELOCITY + 1)
        along_x = speed * q[MOMENTUM, a, b] + i * pressure - stress_x
        along_y = speed * q[MOMENTUM + 1, a, b] + j * pressure - stress_y
        return along_x, along_y, speed * q[ENERGY, a, b] + work + heat, *(speed * GAS.read(q, SPECIES, a, b) + flows)

    def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
        density = q[DENSITY, 0, 0]
        return 0.0, 0.0, 0.0, *GAS.production_rates(q[T, 0, 0], density, GAS.read(q, SPECIES, 0, 0) / density)
