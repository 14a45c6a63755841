r"""Three dimensions: a puff in a shear wind

A wind that grows with height, $v_x = S z$, tilts a puff of smoke while it diffuses. Three axes need nothing new:
`q` takes one more offset, and fields are shaped (nz, ny, nx).

**Check.** A Gaussian stays one in a linear wind, and its covariance has a closed form.
"""

import matplotlib.pyplot as plt
import numpy as np

from parallel_adeim import Problem, simulate

SHEAR = 1.5
DIFFUSIVITY = 0.004
VARIANCE = 0.015  # at the start


def exact(x, t):
    tilt = SHEAR * t
    spread = 2 * DIFFUSIVITY * t
    covariance = (VARIANCE + spread) * np.eye(3)
    covariance[0, 0] += tilt**2 * (VARIANCE + spread / 3)
    covariance[0, 2] = covariance[2, 0] = tilt * (VARIANCE + spread / 2)
    square = np.einsum("i...,ij,j...->...", x, np.linalg.inv(covariance), x)
    return np.exp(-square / 2) * np.sqrt(VARIANCE**3 / np.linalg.det(covariance))


class Puff(Problem):
    variables = ("smoke",)
    domain = ((-1.2, 1.2), (-0.6, 0.6), (-0.6, 0.6))
    grid = (128, 64, 64)
    dt = 4e-3
    end_time = 1.0

    def initial(self, x):
        return exact(x, 0.0)

    def flux(self, q, axis, x, h, t):
        here = q[0, 0, 0, 0]
        there = q[0, int(axis == 0), int(axis == 1), int(axis == 2)]
        wind = SHEAR * x[2] if axis == 0 else 0.0
        return wind * (here + there) / 2 - DIFFUSIVITY * (there - here) / h[axis]


result = simulate(Puff, {"output.save_every": 125})
x, y, z = (result.coordinates[axis] for axis in "xyz")
smoke = result.field("smoke", -1)

figure, (side, top) = plt.subplots(2, sharex=True, figsize=(6, 5), layout="constrained")
side.pcolormesh(x, z, smoke[:, len(y) // 2], vmin=0, vmax=smoke.max())
figure.colorbar(top.pcolormesh(x, y, smoke[len(z) // 2], vmin=0, vmax=smoke.max()), ax=[side, top], label="smoke")
side.set(ylabel="z", aspect="equal", title="from the side, at y = 0")
top.set(xlabel="x", ylabel="y", aspect="equal", title="from above, at z = 0")
figure.savefig("puff_in_3d.png")

expected = exact(np.meshgrid(z, y, x, indexing="ij")[::-1], result.time[-1])
error = np.linalg.norm(smoke - expected) / np.linalg.norm(expected)
print(f"relative error: {error:.1e}")
assert error < 1e-2
