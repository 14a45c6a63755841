"""Stiff kinetics with a trace species

Robertson's three reactions have rates from 0.04 to 3e7, and the middle species never passes 4e-5. Here each of eight
cells is a separate vessel with its own amount of fuel. The run turns to implicit steps by itself. The middle species
is held to the tolerance by its own size.

**Check.** SciPy's Radau solver gives the same curves for one vessel.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from parallel_adeim import Problem, simulate


def rates(a, b, c):
    made = 0.04 * a - 1e4 * b * c
    used = 3e7 * b * b
    return -made, made - used, used


class Robertson(Problem):
    variables = ("a", "b", "c")
    nonnegative = variables
    domain = ((0.0, 1.0),)
    grid = (8,)
    dt = 0.05
    end_time = 1000.0

    def initial(self, x):
        return 0.5 + x[0], 0.0, 0.0

    def rhs(self, q, x, h, t):
        return rates(q[0, 0], q[1, 0], q[2, 0])


result = simulate(Robertson, {"run.tolerance": 1e-4})
t = result.probe_time
ours = np.array([result.probe(name)[:, 0] for name in result.variables])
theirs = solve_ivp(lambda _, y: rates(*y), t[[0, -1]], ours[:, 0], "Radau", t, rtol=1e-9, atol=1e-14).y

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, factor, own, other in zip(("a", "b × 10⁴", "c"), (1, 1e4, 1), ours, theirs, strict=True):
    axes.semilogx(t[1:], factor * own[1:], "o", markevery=0.04, label=label)
    axes.semilogx(t[1:], factor * other[1:], "k-", linewidth=1)
axes.set(xlabel="t", ylabel="concentration", title="lines are SciPy's")
axes.legend()
figure.savefig("stiff_kinetics.png")

error = np.max(np.abs(ours - theirs).max(axis=1) / theirs.max(axis=1))
print(f"largest error of a species, over its peak: {error:.1e}")
assert error < 1e-3
