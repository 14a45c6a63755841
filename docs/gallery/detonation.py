"""A rotating detonation

This is the paper's first problem: a pulse on a ring steepens into a detonation wave, which spawns a second. ADEIM
chooses its own settings, and follows both with a basis of five vectors.

**Check.** The implicit full model, which ADEIM stands in for, runs alongside (`output.track_error`). Both share a
large error from the paper's time step, of which the run warns.
"""

import matplotlib.pyplot as plt

from parallel_adeim import simulate

result = simulate("detonation", {"run.method": "adeim", "output.save_every": 100, "output.track_error": True})

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
figure.colorbar(axes.pcolormesh(result.time, result.coordinates["x"], result.field("intensity").T), label="intensity")
axes.set(xlabel="t", ylabel="position on the ring")
figure.savefig("detonation.png", dpi=80)

error = result.summary["error"]["relative"]["intensity"]
print(f"relative error over all steps: {error:.1e}")
assert error < 5e-3
