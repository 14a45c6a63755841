"""Two streams of an ideal gas mix in a channel (Singh, Uy and Peherstorfer, section 4.2). SI units.

    ∂q/∂t + ∇·(F − F_v) = 0,    q = (ρ, ρ v_x, ρ v_y, ρ e),    p = (γ − 1)(ρ e − ρ |v|² / 2) = ρ R T

Cell-centred finite volumes with the Rusanov flux. Viscous terms at a face use the two-point normal
derivative, the four-point tangential derivative and the mean velocity. Ghost cells hold the boundary values
themselves: the inlet sets v and T, the outlet sets p, and the walls mirror. Whatever the parameters, the channel
starts full of the default cold stream.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal

import numpy as np

from .base import Problem

HEAT_CAPACITY = 1538.0
GAS_CONSTANT = 8.314 / 0.02132
GAMMA = HEAT_CAPACITY / (HEAT_CAPACITY - GAS_CONSTANT)
PRANDTL = 0.713
REST_PRESSURE = 1e6
COLD_TEMPERATURE = 300.0
COLD_SPEED = 100.0
LENGTH = 0.1
HEIGHT = 0.04
#: Steps in which a scheme of order two follows one period of the inlet pulse to within a percent.
_STEPS_A_PERIOD = 20
RHO, MX, MY, ENERGY, VX, VY, P, T, SOUND = range(9)


def conserved(vx: Any, vy: Any, pressure: Any, temperature: Any) -> Any:
    """q from velocity, pressure and temperature."""
    rho = pressure / (GAS_CONSTANT * temperature)
    return rho, rho * vx, rho * vy, pressure / (GAMMA - 1) + 0.5 * rho * (vx * vx + vy * vy)


class MixingLayer(Problem):
    """A fast, hot stream enters below a slow, cold one."""

    inlet_temperature: float = 1200.0
    inlet_speed: float = 400.0
    viscosity: float = 7.35e-4
    stresses: Literal["paper", "stokes"] = "paper"
    _: KW_ONLY
    cold_temperature: float = COLD_TEMPERATURE
    cold_speed: float = COLD_SPEED
    outlet_pressure: float = REST_PRESSURE
    #: The hot stream's speed is inlet_speed · (1 + amplitude · sin(2π · frequency · t + phase)).
    pulse_amplitude: float = 0.0
    pulse_phase: float = 0.0
    pulse_frequency: float = 16e3
    #: Cells at the walls are about this many times as high as those at the shear layer.
    clustering: float = 1.0

    variables = ("density", "momentum_x", "momentum_y", "energy")
    derived_names = ("velocity_x", "velocity_y", "pressure", "temperature", "sound_speed")
    fields = ("density", "velocity_x", "velocity_y", "pressure", "temperature")
    positive = ("density", "pressure")
    units = {
        **{"x": "m", "y": "m", "time": "s", "density": "kg/m³", "pressure": "Pa", "temperature": "K"},
        **{"velocity_x": "m/s", "velocity_y": "m/s", "energy": "J/m³"},
        **{"momentum_x": "kg/(m² s)", "momentum_y": "kg/(m² s)"},
    }
    domain = ((0.0, LENGTH), (0.0, HEIGHT))
    grid = (500, 500)
    dt = 1e-8
    end_time = 8e-5
    probes = ((0.025, 0.02),)
    adeim = {"basis_size": 6, "startup_steps": 100, "refresh_every": 4, "samples": 0.001, "balance": False}

    def __post_init__(self) -> None:
        for name in ("inlet_temperature", "cold_temperature"):
            if getattr(self, name) <= 0:
                raise ValueError(f"{name} is in kelvin and must be above 0")
        if self.viscosity < 0 or self.inlet_speed < 0:
            raise ValueError("viscosity and inlet_speed must not be negative")
        if self.cold_speed < 0 or self.outlet_pressure <= 0 or self.pulse_frequency <= 0:
            raise ValueError("cold_speed must not be negative, and outlet_pressure and pulse_frequency must be above 0")
        if abs(self.pulse_amplitude) > 1:
            raise ValueError("pulse_amplitude is a share of inlet_speed, and at most 1")
        if not 1 <= self.clustering <= 100:
            raise ValueError("clustering is a ratio of cells' heights, from 1 to 100")

    @property
    def conductivity(self) -> float:
        return self.viscosity * HEAT_CAPACITY / PRANDTL

    @property
    def stretch(self) -> float:
        """τ_xx = viscosity · (stretch ∂v_x/∂x + dilate ∂v_y/∂y)."""
        return 4 / 3 if self.stresses == "stokes" else 1 / 3

    @property
    def dilate(self) -> float:
        return -2 / 3 if self.stresses == "stokes" else 0.0

    def edges(self, axis: int, cells: int) -> Any:
        if axis == 0 or self.clustering == 1:
            return None
        steepness = math.acosh(self.clustering)
        return HEIGHT / 2 * (1 + np.sinh(steepness * np.linspace(-1, 1, cells + 1)) / math.sinh(steepness))

    def initial(self, x: Any) -> Any:
        return conserved(COLD_SPEED, 0.0, REST_PRESSURE, COLD_TEMPERATURE)

    def derived(self, q: Any) -> Any:
        volume = 1 / q[RHO]
        vx = q[MX] * volume
        vy = q[MY] * volume
        pressure = (GAMMA - 1) * (q[ENERGY] - 0.5 * (q[MX] * vx + q[MY] * vy))
        return vx, vy, pressure, pressure * volume / GAS_CONSTANT, math.sqrt(GAMMA * pressure * volume)

    def boundary(self, q: Any, axis: int, side: int, x: Any, t: float) -> Any:
        if axis == 1:
            return q[RHO], q[MX], -q[MY], q[ENERGY]
        vx = q[MX] / q[RHO]
        vy = q[MY] / q[RHO]
        pressure = (GAMMA - 1) * (q[ENERGY] - 0.5 * (q[MX] * vx + q[MY] * vy))
        if side == 1:
            return conserved(vx, vy, self.outlet_pressure, pressure / (GAS_CONSTANT * q[RHO]))
        if x[1] < 0.5 * HEIGHT * (1 - 1e-12):  # a cell centred on the divide is cold, whatever the round-off
            pulse = self.pulse_amplitude * math.sin(2 * math.pi * self.pulse_frequency * t + self.pulse_phase)
            return conserved(self.inlet_speed * (1 + pulse), 0.0, pressure, self.inlet_temperature)
        return conserved(self.cold_speed, 0.0, pressure, self.cold_temperature)

    def flux(self, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
        i, j = 1 - axis, axis  # the cell across the face; (j, i) points along the face
        vn = VX + axis
        vt = VY - axis
        mn = MX + axis
        mt = MY - axis
        left = q[vn, 0, 0]
        right = q[vn, i, j]
        speed = max(abs(left) + q[SOUND, 0, 0], abs(right) + q[SOUND, i, j])

        def both(v: int) -> float:
            return q[v, 0, 0] + q[v, i, j]

        def across(v: int) -> float:
            return q[v, i, j] - q[v, 0, 0]

        def along(v: int) -> float:
            return (q[v, j, i] - q[v, -j, -i]) + (q[v, 1, 1] - q[v, i - j, j - i])

        normal = self.viscosity / h[axis]
        tangential = self.viscosity / (4 * h[1 - axis])
        stress = (self.stretch * normal) * across(vn) + (self.dilate * tangential) * along(vt)
        shear = normal * across(vt) + tangential * along(vn)
        enthalpy = (q[ENERGY, 0, 0] + q[P, 0, 0]) * left + (q[ENERGY, i, j] + q[P, i, j]) * right
        mass = 0.5 * (both(mn) - speed * across(RHO))
        push = 0.5 * (q[mn, 0, 0] * left + q[mn, i, j] * right + both(P) - speed * across(mn)) - stress
        drag = 0.5 * (q[mt, 0, 0] * left + q[mt, i, j] * right - speed * across(mt)) - shear
        energy = 0.5 * (enthalpy - speed * across(ENERGY) - stress * both(vn) - shear * both(vt))
        energy -= (self.conductivity / h[axis]) * across(T)
        return (mass, push, drag, energy) if axis == 0 else (mass, drag, push, energy)

    def scales(self) -> Sequence[float]:
        rho = REST_PRESSURE / (GAS_CONSTANT * COLD_TEMPERATURE)
        return rho, 400 * rho, 400 * rho, REST_PRESSURE / (GAMMA - 1)

    def time_step(self, cells: Sequence[int]) -> float:
        """The step with the paper's CFL number, in the lowest cells."""
        edges = self.edges(1, cells[1])
        across = cells[1] / HEIGHT if edges is None else 1 / float(np.diff(edges).min())
        return self.dt * (500 / LENGTH + 500 / HEIGHT) / (cells[0] / LENGTH + across)

    def stable_step(self, h: Sequence[float]) -> float:
        """The limit for the inlet streams' waves and diffusion, less a margin for the hotter gas behind shocks.

        Bisection puts the true limit at 0.98 of the streams' on 100×100 cells and at 0.86 on 500×500.
        """
        hottest = max(self.inlet_temperature, self.cold_temperature, COLD_TEMPERATURE)
        fastest = max(self.inlet_speed * (1 + abs(self.pulse_amplitude)), self.cold_speed, COLD_SPEED)
        sound = math.sqrt(GAMMA * GAS_CONSTANT * hottest)
        diffusivity = GAMMA / PRANDTL * self.viscosity * GAS_CONSTANT * hottest / REST_PRESSURE
        waves = (fastest + sound) / h[0] + sound / h[1]
        return 0.82 / (waves + 2 * diffusivity * (h[0] ** -2 + h[1] ** -2))

    def shortest_event(self) -> float:
        return 1 / (_STEPS_A_PERIOD * self.pulse_frequency) if self.pulse_amplitude else math.inf
