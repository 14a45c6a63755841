"""An obstacle: Mach 3 over a forward-facing step

The flux is split by Lax and Friedrichs, with minmod slopes. **Check.** The step's foot has the pitot pressure, 12.06.
"""

import matplotlib.pyplot as plt

from parallel_adeim import Problem, simulate


def split(q, i, j, side):  # the part of the flux towards the cell (i, j) that comes from one side of the face
    def value(n):
        a, b = side * i, side * j
        back, ahead = q[n, a, b] - q[n, a - i, b - j], q[n, a + i, b + j] - q[n, a, b]
        return q[n, a, b] + (0.5 - side) * max(min(back, ahead), min(max(back, ahead), 0.0))

    rho, mx, my, energy = value(0), value(1), value(2), value(3)
    u, p = (i * mx + j * my) / rho, 0.4 * energy - 0.2 * (mx**2 + my**2) / rho
    speed = u + (1 - 2 * side) * (abs(u) + (1.4 * p / rho) ** 0.5)
    return rho * speed, mx * speed + i * p, my * speed + j * p, energy * speed + p * u


class Step(Problem):
    variables, stencil_width = ("density", "momentum_x", "momentum_y", "energy"), 2
    domain, grid, end_time = ((0.0, 3.0), (0.0, 1.0)), (240, 80), 4.0

    def initial(self, x):
        return 1.4, 4.2, 0.0, 8.8

    def solid(self, x):
        return (x[0] > 0.6) & (x[1] < 0.2)

    def wall(self, q, axis, side, x, t):
        return (q[0], -q[1], q[2], q[3]) if axis == 0 else (q[0], q[1], -q[2], q[3])

    def boundary(self, q, axis, side, x, t):
        return self.wall(q, axis, side, x, t) if axis == 1 else q if side == 1 else self.initial(x)

    def flux(self, q, axis, x, h, t):
        f, g = split(q, 1 - axis, axis, 0), split(q, 1 - axis, axis, 1)
        return (f[0] + g[0]) / 2, (f[1] + g[1]) / 2, (f[2] + g[2]) / 2, (f[3] + g[3]) / 2


result = simulate(Step, {"run.tolerance": 1e-2, "output.probes": [[0.595, 0.0]]})
plt.subplots(figsize=(8, 3), subplot_kw={"facecolor": "0.7", "title": "density at t = 4"}, layout="constrained")
plt.colorbar(plt.imshow(result.field("density", -1), origin="lower", extent=(0, 3, 0, 1)), shrink=0.8)
plt.savefig("forward_step.png")
print(f"the pitot pressure: {(pitot := 0.4 * result.probe('energy')[-1, 0]):.3f}")
assert abs(pitot / 12.06 - 1) < 0.01
