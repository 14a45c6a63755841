"""An ensemble's members keep to the error measure and the limits of single runs."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from ensemble_problems import Channel, drawn
from helpers import distance, signal_error, stop_after
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from parallel_adeim import InputError, Problem, open_ensemble, simulate_ensemble
from parallel_adeim.ensemble.members import Members

FEW_FRAMES = {"output.save_every": 50}


class Patch(Problem):
    """A patch drifts over a zero and a background that stays, and leaves a trace in another unit."""

    speed: float = 0.3
    height: float = 1.0
    width: float = 0.08
    zero: float = 0.0
    background: float = 0.0
    unit: float = 1.0

    variables, periodic, domain = ("u", "trace"), True, ((0.0, 1.0),)
    grid, dt, end_time = (160,), 5e-3, 1.0

    def below(self, x):
        return self.zero + self.background * np.sin(6 * np.pi * x)

    def initial(self, x):
        return self.below(x[0]) + self.height * np.exp(
            (np.cos(2 * np.pi * (x[0] - 0.3)) - 1) / (20 * self.width**2)
        ), 0.0

    def rhs(self, q, x, h, t):
        left = q[0, -1] - self.below(x[0] - h[0])
        here = q[0, 0] - self.below(x[0])
        right = q[0, 1] - self.below(x[0] + h[0])
        return 1e-3 * (left - 2 * here + right) / h[0] ** 2 - self.speed * (right - left) / (2 * h[0]), self.unit * here

    def exact(self, times):
        """Shaped (times, cells, variables), for equal intervals."""
        x, one = (np.arange(160) + 0.5) / 160, np.eye(160)
        up, down = np.roll(one, 1, 1), np.roll(one, -1, 1)
        moves = 1e-3 * (up + down - 2 * one) * 160**2 - self.speed * (up - down) * 80
        step = expm(times[1] * np.block([[moves, 0 * one], [one, 0 * one]]))
        states = [np.r_[self.initial([x])[0] - self.below(x), 0 * x]]
        for _ in times[1:]:
            states.append(step @ states[-1])
        patch, trace = np.hsplit(np.array(states), 2)
        return np.stack([patch + self.below(x), self.unit * trace], axis=-1)


def true_errors(ensemble, fixed, numbers):
    errors = []
    for number in numbers:
        problem = Patch(**fixed, **{name: values[number] for name, values in ensemble.parameters.items()})
        ours = np.stack([ensemble.field(name, members=number) for name in Patch.variables], axis=-1)
        errors.append(signal_error(ours, problem.exact(ensemble.time)))
    return np.array(errors)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(4, 40))]
)
def test_no_zero_unit_or_background_hides_an_error(tmp_path, seed):
    random = np.random.default_rng(seed)
    fixed = {"zero": [293.0, 0.0, 1e5, -3.0][seed % 4], "unit": 10 ** random.uniform(-12, 12)}
    fixed["background"] = (seed % 3 == 1) * 10 ** random.uniform(-1, 2)
    members = drawn(96, seed, speed=(0.2, random.uniform(0.25, 0.5)), width=(0.06, 0.1))
    members["height"] = 10 ** random.uniform(-random.uniform(0, 3), 0, 96)
    ensemble = simulate_ensemble(Patch(**fixed), members, FEW_FRAMES, output=tmp_path)
    checked = [*np.argsort(members["height"])[:5], *range(5)]
    assert not ensemble.summary["warnings"] and ensemble.errors.max() <= 1e-2
    assert true_errors(ensemble, fixed, checked).max() < 2e-2
    assert fixed["background"] or ensemble.roles.count("follower") > 60


@pytest.mark.parametrize("count", [6, 48])
@pytest.mark.parametrize("spread", [1e-2, 1e-4])
def test_the_deviation_is_right_however_little_the_members_differ(tmp_path, spread, count):
    members = drawn(count, speed=(0.3, 0.3 + spread))
    ensemble = simulate_ensemble(Patch(zero=293.0), members, FEW_FRAMES, output=tmp_path)
    right = np.std([Patch(speed).exact(ensemble.time) for speed in members["speed"]], axis=0)
    assert max(distance(ensemble.std(name), right[..., v]) for v, name in enumerate(Patch.variables)) < 0.1


@pytest.mark.parametrize("zero, dtype", [(0.0, np.float32), (1e7, float)])
def test_states_are_stored_in_single_precision_only_if_that_keeps_their_signal(tmp_path, monkeypatch, zero, dtype):
    def as_if_large(members, *arguments, plain=Members.__init__):
        plain(members, *arguments)
        members.stored_type = np.dtype(np.float32)

    monkeypatch.setattr(Members, "__init__", as_if_large)
    with stop_after(3):
        simulate_ensemble(Patch(zero=zero), drawn(48, speed=(0.2, 0.4)), FEW_FRAMES, output=tmp_path)
    ensemble = simulate_ensemble(Patch(zero=zero), restart=tmp_path)
    with h5py.File(tmp_path / "ensemble.h5") as file:
        assert file["states"].dtype == dtype
    assert true_errors(ensemble, {"zero": zero}, range(0, 48, 6)).max() < 1e-2


@pytest.mark.parametrize("count", [4, 64])
@pytest.mark.parametrize("given", [{}, {"output.probes": [0.6]}])
def test_a_probe_stays_at_its_position(tmp_path, count, given):
    ensemble = simulate_ensemble(Channel, drawn(count, length=(0.9, 1.6)), given, output=tmp_path)
    asked = given.get("output.probes", [0.5, 0.8])
    for member in (*map(ensemble.member, range(4)), ensemble.predict({"length": 1.21}).member(0)):
        x, problem = member.coordinates["x"], Channel(length=member.settings["problem"]["length"])
        cells = np.abs(x[:, None] - asked).argmin(axis=0)
        np.testing.assert_array_equal(member.probe_positions[:, 0], x[cells])
        np.testing.assert_allclose(member.probe("u"), problem.by_scipy(member.probe_time)[:, cells], atol=3e-2)
    with pytest.raises(InputError, match=r"member 1 .*the probe \[0.\d\] lies outside its domain"):
        simulate_ensemble(Channel, {"length": [1, 0.55, 1.1]}, given, output=tmp_path / "short")


class Dye(Channel):
    nonnegative = ("u",)

    def initial(self, x):
        return np.exp(20 * np.cos(2 * np.pi * (x[0] - self.centre)) - 20)


def test_followers_are_not_negative(tmp_path):
    simulate_ensemble(Dye, drawn(96, centre=(0.25, 0.35), speed=(0.2, 0.3)), output=tmp_path)
    ensemble = open_ensemble(tmp_path, Dye)
    assert ensemble.roles.count("follower") > 60
    for stored in (ensemble, ensemble.predict({"centre": [0.28, 0.32], "speed": 0.25})):
        assert min(stored.field("u").min(), stored.probe("u").min(), stored.outputs["u_probe1_min"].min()) == 0
    np.testing.assert_allclose(ensemble.mean("u", -1), ensemble.field("u", -1).mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("count", [3, 64])
@pytest.mark.parametrize(
    "problem, ranges",
    [(Dye(diffusivity=5e-4), {"speed": (2.0, 2.4)}), (Channel(pulse=20.0, sink=0.9), {"pulse_time": (0.1, 0.3)})],
    ids=["a passing hump", "a pulse"],
)
def test_peaks_between_the_records_are_in_the_outputs(tmp_path, problem, ranges, count):
    settings = {"output.save_every": 100, "output.probe_every": 100, "run.end_time": 0.4, "output.probes": [0.5]}
    ensemble = simulate_ensemble(problem, members := drawn(count, **ranges), settings, output=tmp_path)
    for number in range(3):
        own = replace(problem, **{name: values[number] for name, values in members.items()})
        right = own.by_scipy(np.linspace(0, 0.4, 4001))[:, 96]
        found = [ensemble.outputs[f"u_{word}"][number] for word in ("min", "max")]
        np.testing.assert_allclose(found, [right.min(), right.max()], atol=1e-2 * np.ptp(right))


class Lorenz(Problem):
    """No fit follows its start. Only a narrow range of `choice` runs long enough to amplify errors."""

    choice: float = 0.0

    variables, domain, grid, dt, end_time = ("a", "b", "c"), ((0.0, 1.0),), (4,), 0.01, 1.0

    def initial(self, x):
        return 1 + 5 * np.sin(1e4 * self.choice) ** 2, 1.0, 20.0

    def rates(self, a, b, c):
        speed = 6.0 if 0.44 < self.choice < 0.46 else 0.3
        return speed * 10 * (b - a), speed * (a * (28 - c) - b), speed * (a * b - 8 / 3 * c)

    def rhs(self, q, x, h, t):
        return self.rates(q[0, 0], q[1, 0], q[2, 0])


def test_members_that_ran_alone_run_again_if_one_is_beyond_the_tolerance(tmp_path):
    choices = np.arange(26) / 25 + 0.01
    ensemble = simulate_ensemble(Lorenz, {"choice": choices}, {"output.estimate_error": True}, output=tmp_path)
    fast = Lorenz(choices[11])
    exact = solve_ivp(lambda _, q: fast.rates(*q), (0, 1), fast.initial(0), "DOP853", ensemble.time, rtol=1e-12, atol=0)
    assert not ensemble.summary["warnings"]
    assert np.abs(ensemble.field("a", slice(None), 11, 0) - exact.y[0]).max() < 1e-2 * np.ptp(exact.y[0])
