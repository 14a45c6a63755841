"""Rotating detonation waves on a ring (Singh, Uy and Peherstorfer, section 4.1). No units.

    ∂η/∂t = −η ∂η/∂x + ν ∂²η/∂x² + (1 − λ) ω(η) − ε η,      ω = exp((η − 1.1) / 0.3)
    ∂λ/∂t =            ν ∂²λ/∂x² + (1 − λ) ω(η) − β(η) λ,   β = μ / (1 + exp(r (η − 0.5)))

First-order upwind advection and central diffusion on the points x_i = 2π i / M.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .base import Problem

INTENSITY = 0
PROGRESS = 1
IGNITION = 1.1
ACTIVATION = 0.3
INJECTION_CUTOFF = 0.5
#: The paper's ADEIM settings, for ``--preset paper``. Otherwise a run chooses its own.
PAPER_SETTINGS = {"basis_size": 9, "startup_steps": 500, "refresh_every": 3, "samples": 0.5, "predictor_steps": 5}


def burgers_flux(left: float, right: float) -> float:
    """Godunov's flux of η²/2."""
    return 0.5 * max(max(left, 0.0) ** 2, min(right, 0.0) ** 2)


class Detonation(Problem):
    """One pulse steepens into a wave, which spawns others as `injection` (μ) allows."""

    injection: float = 3.5
    injection_steepness: float = 5.0
    viscosity: float = 0.01
    loss: float = 0.11
    advection: Literal["advective", "flux"] = "advective"

    variables = ("intensity", "progress")
    domain = ((0.0, 2 * math.pi),)
    periodic = True
    centring = 0.0
    grid = (1024,)
    dt = 1e-3
    end_time = 50.0
    scheme = "implicit-euler"
    probes = ((math.pi / 2,),)

    def __post_init__(self) -> None:
        if min(self.injection, self.viscosity, self.loss) < 0:
            raise ValueError("injection, viscosity and loss must not be negative")

    @property
    def flux_form(self) -> bool:
        return self.advection == "flux"

    def initial(self, x: Any) -> Any:
        return 1.5 / np.cosh(x[0] - 1) ** 20, 0.0

    def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
        left = q[INTENSITY, -1]
        eta = q[INTENSITY, 0]
        right = q[INTENSITY, 1]
        burnt = q[PROGRESS, 0]
        if self.flux_form:
            advection = burgers_flux(eta, right) - burgers_flux(left, eta)
        else:
            advection = eta * (eta - left if eta >= 0 else right - eta)
        release = (1 - burnt) * math.exp((eta - IGNITION) / ACTIVATION)
        refill = self.injection / (1 + math.exp(self.injection_steepness * (eta - INJECTION_CUTOFF)))
        diffusion = self.viscosity / h[0] ** 2
        return (
            diffusion * (left - 2 * eta + right) - advection / h[0] + release - self.loss * eta,
            diffusion * (q[PROGRESS, -1] - 2 * burnt + q[PROGRESS, 1]) + release - refill * burnt,
        )

    def scales(self) -> Sequence[float]:
        return 1.0, 1.0

    def time_step(self, cells: Sequence[int]) -> float:
        return self.dt

    def stable_step(self, h: Sequence[float]) -> float:
        """The limit of diffusion, advection and reaction at the intensity that waves hold over many cells."""
        peak = 2.9 if self.flux_form else 2.2
        reaction = math.exp((peak - IGNITION) / ACTIVATION) + self.injection
        return 1 / (2 * self.viscosity / h[0] ** 2 + peak / h[0] + reaction / 2)
