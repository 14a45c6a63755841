"""A tracer in a periodic box, carried by a wind and fed by a source that varies in time.

c_t + v·∇c = s cos(2π t), with third-order upwind fluxes, whose stencil is two cells wide.
"""

from typing import Any

import numpy as np

from parallel_adeim import Problem

WIND = (1.0, 0.5, 0.25)


class Transport3D(Problem):
    source: float = 0.5

    variables = ("tracer",)
    domain = ((0.0, 1.0), (0.0, 1.0), (0.0, 1.0))
    periodic = True
    stencil_width = 2
    grid = (64, 48, 40)
    dt = 0.002
    end_time = 2.0

    def exact(self, x: Any, t: float) -> Any:
        blob = sum(np.cos(2 * np.pi * (x[axis] - 0.5 - WIND[axis] * t)) - 1 for axis in range(3))
        return np.exp(blob) + self.source * np.sin(2 * np.pi * t) / (2 * np.pi)

    def initial(self, x: Any) -> Any:
        return self.exact(x, 0.0)

    def flux(self, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
        i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
        return WIND[axis] * (-q[0, -i, -j, -k] + 5 * q[0, 0, 0, 0] + 2 * q[0, i, j, k]) / 6

    def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
        return self.source * np.cos(2 * np.pi * t)
