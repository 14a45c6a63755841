"""u_t + u_x = ν u_xx, with u = 0 at the inlet and u = 1 at the outlet, where a layer of width ν forms."""

from typing import Any

import numpy as np

from parallel_adeim import Problem


def steady(x: Any, viscosity: float) -> Any:
    """The exact state that a run settles to."""
    return np.exp((x - 1) / viscosity) * np.expm1(-x / viscosity) / np.expm1(-1 / viscosity)


class BoundaryLayer(Problem):
    viscosity: float = 0.01
    #: The first cell is about cosh(stretching) times as wide as the last.
    stretching: float = 4.0

    variables = ("u",)
    domain = ((0.0, 1.0),)
    grid = (64,)
    dt = 1e-3
    end_time = 3.0
    probes = ((0.99,),)

    def edges(self, axis: int, cells: int) -> Any:
        if not self.stretching:
            return None
        return 1 - np.sinh(self.stretching * np.linspace(1, 0, cells + 1)) / np.sinh(self.stretching)

    def initial(self, x: Any) -> Any:
        return x[0]

    def boundary(self, q: Any, axis: int, side: int, x: Any, t: float) -> Any:
        return 2 * side - q[0]

    def flux(self, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
        return (q[0, 0] + q[0, 1]) / 2 - self.viscosity * (q[0, 1] - q[0, 0]) / h[0]
