"""System and AdaptiveModel, as a user's program meets them."""

import numpy as np
import pytest
import scipy.sparse
from helpers import ROOT, distance, signal_error
from systems import DT, SETTINGS, Ring, reduced, stepped

from parallel_adeim import AdaptiveModel, InputError, RunError, System


@pytest.mark.parametrize(
    "settings, changes",
    [
        ({}, {}),
        ({}, {"time": 5.0}),
        ({}, {"scheme": "implicit-euler"}),
        ({"adeim.form": "plain", "adeim.points": "odeim"}, {}),
        ({"run.preset": "paper", "adeim.samples": 0.5}, {}),
    ],
)
def test_the_error_is_small_and_known(settings, changes):
    ring, start = Ring(), changes.get("time", 0.0)
    with AdaptiveModel(ring.system(scales=1.0, **changes), DT, SETTINGS | settings, check=False) as model:
        ours = [ring.initial, *(stepped(model, 30).state() for _ in range(5))]
    exact = [ring.initial, *(ring.exact(start + steps * DT, start) for steps in range(30, 151, 30))]
    error = signal_error(*np.reshape([ours, exact], (2, 6, -1, 2)))
    assert error < 1e-2 and model.estimated_error() == pytest.approx(error, rel=0.3)
    assert (model.time, model.steps, model.fallback_steps) == (start + 150 * DT, 150, 0)


def test_units_do_not_matter():
    unit = 2.0**-70
    plain, tiny = reduced(Ring(), 40), reduced(Ring(unit=unit), 40)
    np.testing.assert_array_equal(tiny.state() / np.tile([1, unit], 200), plain.state())
    by_row = reduced(Ring(unit=unit), 40, variables=1, scales=np.tile([1, unit / 2], 200))
    assert distance(by_row.state() / np.tile([1, unit], 200), plain.state()) < 1e-3


def test_a_zero_start():
    ring = Ring()
    ring.initial[:] = 0
    assert distance(reduced(ring, 100).state(), ring.exact(100 * DT)) < 1e-3


@pytest.mark.parametrize("estimated", [False, True])
def test_between_refreshes_no_call_touches_all_rows(estimated):
    ring = Ring(nodes=1000)
    settings = SETTINGS | {"adeim.refresh_every": 4, "output.estimate_error": estimated}
    with AdaptiveModel(ring.system(step=ring.heun), DT / 5, settings) as model:
        stepped(model, 13)
        for step in range(14, 80):
            ring.calls.clear()
            model.step()
            probes = model.state([3, -1])
            assert (max(rows for _, rows in ring.calls) < 500) == (step % 4 > 0)
            np.testing.assert_allclose(probes, model.state()[[3, -1]], rtol=1e-13)
    assert (model.estimated_error() is not None) == estimated


def test_a_wrong_answer_warns_unasked(caplog):
    ring = Ring()
    model = reduced(ring, 60, step=lambda q, t, dt: 1.01 * ring.heun(q, t, dt))
    assert distance(model.state(), ring.exact(60 * DT)) > 0.1
    assert "estimated error" in model.warnings[0] and caplog.text.count("estimated error") == 1


def test_an_exception_in_the_estimate_loses_only_the_estimate():
    ring, broken = Ring(), []
    with AdaptiveModel(
        ring.system(rhs=lambda q, t: broken.pop()() if broken else ring.rhs(q, t)), DT, SETTINGS
    ) as model:
        stepped(model, 20)
        broken.append(lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.estimated_error()
        stepped(model, 10)
    assert model.estimated_error() is None and "ZeroDivisionError" in model.warnings[0]
    np.testing.assert_array_equal(model.state(), reduced(ring, 30).state())


def test_a_sudden_source_is_met_by_the_own_step():
    ring, starts = Ring(), []
    rates = ring.rates
    ring.rates = lambda rows, read, t: rates(rows, read, t) + 300 * (t > 30.2 * DT) * (rows == 300)
    model = reduced(ring, 80, step=lambda q, t, dt: (starts.append(t), ring.heun(q, t, dt))[1])
    assert len(starts) == 12 + model.fallback_steps > 12
    assert distance(model.state(), ring.exact(80 * DT)) < 1e-2


def test_a_hopelessly_stiff_system_takes_implicit_steps():
    model = reduced(Ring(nodes=40, diffusion=1e7), 20, {"output.estimate_error": False})
    assert model.fallback_steps == 8


def test_functions_may_reuse_and_overwrite_arrays():
    ring, out = Ring(), np.empty(400)

    def rhs(q, t):
        out[:], q[:] = ring.rhs(q, t), np.nan
        return out

    np.testing.assert_array_equal(reduced(ring, 30, rhs=rhs).state(), reduced(ring, 30).state())


def test_a_blow_up_is_an_error_until_restored():
    system = System(np.linspace(1, 2, 50), lambda q, t: q * q, scipy.sparse.eye(50), lambda *_: lambda q, t: q * q)
    with AdaptiveModel(system, 0.01) as model:
        saved = model.checkpoint()
        with pytest.raises(RunError, match=r"step \d+ \(t = 0\.[45]"):
            stepped(model, 100)
        assert model.warnings
        for call in (model.step, model.state, model.estimated_error, model.checkpoint):
            with pytest.raises(RunError, match="has failed"):
                call()
        model.restore(saved)
        np.testing.assert_allclose(stepped(model, 10).state(), 1 / (1 / np.linspace(1, 2, 50) - 0.1), rtol=1e-4)


@pytest.mark.parametrize("stop", [0, 5, 12, 13, 20, 21])
@pytest.mark.parametrize("diffusion", [8.0, 600.0])
def test_a_restored_model_repeats_the_run(tmp_path, stop, diffusion):
    ring = Ring(nodes=80, diffusion=diffusion)
    with AdaptiveModel(ring.system(time=1.0), DT, SETTINGS, check=False) as first:
        saved, state = stepped(first, stop).checkpoint(), first.state()
        stepped(first, 30 - stop)
    np.savez(tmp_path / "saved", **saved)
    with AdaptiveModel(ring.system(state=3 * state), DT, check=False) as second:  # other scales, time and settings
        second.restore(np.load(tmp_path / "saved.npz"))
        stepped(second, 30 - stop)
    np.testing.assert_array_equal(second.state(), first.state())
    assert (second.time, second.estimated_error()) == (first.time, first.estimated_error())


@pytest.mark.parametrize(
    "version, defaults_then",
    [(2, {"adeim.refresh_every": 3, "adeim.predictor_steps": 2}), (3, {}), (4, {}), (5, {}), (6, {}), (7, {})],
)
def test_a_checkpoint_of_each_format_continues(version, defaults_then):
    with AdaptiveModel(Ring().system(), DT, check=False) as model:
        model.restore(np.load(ROOT / f"tests/fixtures/version{version}/adaptive_model.npz"))
        assert model.steps == 20
        assert distance(stepped(model, 10).state(), reduced(Ring(), 30, defaults_then).state()) < 5e-6


def test_a_wrong_checkpoint_changes_nothing():
    ring = Ring()
    with AdaptiveModel(ring.system(), DT, SETTINGS, check=False) as model:
        saved, name = stepped(model, 20).checkpoint(), "stepper.basis.column_1"
        for wrong, message in [
            (saved | {name: saved[name].astype(np.float32)}, f"{name} of the checkpoint has changed"),
            ({key: saved[key] for key in saved if key != name}, "not a whole checkpoint"),
            ({key: array if key == "record" else array[:99] for key, array in saved.items()}, "each of the rows"),
            (model.state(), "not a whole checkpoint"),
        ]:
            with pytest.raises(InputError, match=message):
                model.restore(wrong)
        np.testing.assert_array_equal(stepped(model, 10).state(), reduced(ring, 30).state())
    for system, dt, settings, message in [
        (ring.system(), DT / 2, {}, "has dt = 0.002"),
        (ring.system(), DT, {"adeim.basis_size": 5}, "adeim.basis_size = 6"),
        (Ring(nodes=50).system(), DT, {}, "400 rows"),
        (ring.system(pattern=ring.pattern @ ring.pattern), DT, {}, "another system"),
    ]:
        with AdaptiveModel(system, dt, settings, check=False) as model, pytest.raises(InputError, match=message):
            model.restore(saved)


@pytest.mark.parametrize("row, column", [(0, 398), (131, 130), (200, 202), (44, 45)])
def test_the_check_names_a_missing_entry(row, column):
    ring = Ring(unit=1e-12)
    ring.initial[::2] = 0  # where the product of the two species shows no coupling
    pattern = ring.pattern.tolil()
    pattern[row, column] = 0
    with pytest.raises(InputError, match=rf"lacks the entry \({row}, {column}\)"):
        ring.system(pattern=pattern).check()


@pytest.mark.parametrize(
    "restrict, message",
    [
        (lambda f, rows: lambda q, t: f(q, t) + 1e-5 * (rows == 77), "in row 77, where rhs gives"),
        (lambda f, rows: lambda q, t: f(q, 0.0), "where rhs gives"),
        (lambda f, rows: lambda q, t: q, "returned the shape"),
        (lambda f, rows: lambda q, t: q[10**6], "IndexError"),
        (lambda f, rows: None, "must return f"),
    ],
)
def test_the_check_finds_a_wrong_function_for_chosen_rows(restrict, message):
    ring = Ring()
    with pytest.raises(InputError, match=message):
        AdaptiveModel(ring.system(restrict=lambda rows, columns: restrict(ring.restrict(rows, columns), rows)), DT)


def test_the_check_finds_an_rhs_with_a_memory():
    ring = Ring()
    with pytest.raises(InputError, match="two values"):
        ring.system(rhs=lambda q, t: ring.rhs(q, t) + len(ring.calls)).check()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"state": np.ones((200, 2))}, "one axis"),
        ({"state": np.full(400, np.inf)}, "state is inf"),
        ({"state": np.ones(400, complex)}, "complex"),
        ({"rhs": lambda q, t: None}, "returned None"),
        ({"rhs": lambda q, t: q * np.nan}, "initial state is nan"),
        ({"restrict": None}, "restrict must be a function"),
        ({"pattern": np.eye(400)}, "SciPy sparse matrix or a PETSc Mat"),
        ({"pattern": scipy.sparse.eye(300)}, r"must be \(400, 400\)"),
        ({"scheme": "trbdf2"}, "Did you mean tr-bdf2"),
        ({"variables": 3}, "whole nodes"),
        ({"scales": [1, 0]}, "above 0"),
        ({"scales": [1, 2, 3]}, "scales has the shape"),
        ({"comm": 0}, "intracommunicator"),
    ],
)
def test_a_bad_system_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        Ring().system(**changes)


@pytest.mark.parametrize(
    "dt, settings, message",
    [
        (0, None, "dt = 0"),
        (np.nan, None, "finite"),
        (DT, {"basis_size": 4}, "Did you mean adeim.basis_size"),
        (DT, {"run.steps": 4}, "time loop"),
        (DT, {"adeim.samples": 401}, "400 rows"),
        (1.0, {"adeim.predictor_steps": 2}, "unstable"),
        (DT, [1], "dictionary"),
    ],
)
def test_bad_settings_are_named(dt, settings, message):
    with pytest.raises(InputError, match=message):
        AdaptiveModel(Ring().system(), dt, settings, check=False)
