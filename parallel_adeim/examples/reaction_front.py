"""A bistable reaction–diffusion front (Nagumo): u_t = D u_xx + k u (1 − u)(u − a).

It is stiff: the default step is 250 times the largest stable explicit step.
"""

from typing import Any

import numpy as np

from parallel_adeim import Problem


class ReactionFront(Problem):
    diffusivity: float = 0.005
    rate: float = 100.0
    threshold: float = 0.25

    variables = ("u",)
    domain = ((0.0, 1.0),)
    grid = (5000,)
    dt = 1e-3
    end_time = 2.0

    def exact(self, x: Any, t: float) -> Any:
        """The travelling wave on an endless line."""
        width = np.sqrt(2 * self.diffusivity / self.rate)
        speed = width * self.rate * (0.5 - self.threshold)
        return 0.5 - 0.5 * np.tanh((x[0] - 0.25 - speed * t) / (2 * width))

    def initial(self, x: Any) -> Any:
        return self.exact(x, 0.0)

    def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
        u = q[0, 0]
        diffusion = self.diffusivity * (q[0, -1] - 2 * u + q[0, 1]) / h[0] ** 2
        return diffusion + self.rate * u * (1 - u) * (u - self.threshold)
