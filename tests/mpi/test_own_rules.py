"""A user's hooks on several ranks."""

import numpy as np
import pytest
from building import advanced, started, whole
from helpers import SMALL, distance
from systems import DT, SETTINGS, Ring, heun, stepped

from parallel_adeim import AdaptiveModel, InputError, RunError, qdeim, simulate, update_basis
from parallel_adeim.examples.own_rules import incremental_svd

pytestmark = pytest.mark.mpi
SHORT = SMALL | {"run.steps": 22, "run.dt": 5e-8, "adeim.basis_size": 4}


def lowest(basis, residual, state):
    return -state


@pytest.mark.parametrize("form", ["fast", "plain"])
@pytest.mark.parametrize(
    "hooks",
    [{"update": incremental_svd}, {"update": update_basis, "score_rows": lowest, "points": qdeim}, {"predictor": heun}],
    ids=["dense", "collective", "predictor"],
)
def test_own_rules_give_the_serial_run(comm, form, hooks):
    given = SHORT | {"adeim.form": form}
    serial, split = started(given, **hooks), started(given, comm=comm, **hooks)
    start = advanced(serial, 12).state().copy()
    assert (
        distance(whole(split.model, advanced(split, 20).state()) - start, advanced(serial, 20).state() - start) < 1e-5
    )
    assert split.fallback_steps == 0
    split.close()
    split.model.close()


def test_lspg_and_a_given_basis_give_the_serial_run(comm, folder):
    given = SHORT | {"adeim.projection": "lspg", "adeim.limit": False}
    start = advanced(started(given), 12).state()
    result = simulate(None, given, comm=comm, output=folder / "adeim")
    serial = advanced(started(given), 22)
    density = serial.model.values(serial.state(), "density")
    before = serial.model.values(start, "density")
    assert distance(result.field("density", -1).ravel() - before, density - before) < 1e-5
    static = SHORT | {"adeim.projection": "lspg", "run.method": "static", "static.projection": "odeim"}
    split = simulate(None, static, comm=comm, output=folder / "static", basis=result.basis())
    serial = advanced(started(static | {"static.basis_size": 4}, basis=result.basis()), 22)
    assert distance(split.field("density", -1).ravel(), serial.model.values(serial.state(), "density")) < 1e-8


def test_points_are_numbered_through_the_ranks_in_order(comm):
    stepper = advanced(started(SHORT | {"run.grid": "40x8"}, comm=comm, points=lambda *_: [1279, 3, 700, 41]), 14)
    natural = np.concatenate(comm.allgather(stepper.model.rows.ids))
    np.testing.assert_array_equal(stepper.adeim.sampler.points, natural[[1279, 3, 700, 41]])
    stepper.close()
    stepper.model.close()


def test_views_make_up_the_grid_and_one_rank_can_end_the_run(comm, folder):
    pressure, last = np.zeros((19, 26)), {}

    def observe(view):
        pressure[view.box] = view.field("pressure")
        if view.step == 17:
            last.update(gram=view.comm.allreduce(view.basis().T @ view.basis()), rows=view.rows[view.sample_rows])
        return view.step == 17 and comm.rank == comm.size - 1

    result = simulate(None, SHORT, comm=comm, output=folder / "run", observer=observe)
    np.testing.assert_array_equal(comm.allreduce(pressure), result.field("pressure", -1))
    np.testing.assert_allclose(last["gram"], np.eye(4), atol=1e-10)
    np.testing.assert_array_equal(np.sort(np.concatenate(comm.allgather(last["rows"]))) % 4, result.samples(-1)[1])
    assert result.step[-1] == 17 and result.summary["status"] == "finished"


@pytest.mark.parametrize(
    "name, error",
    [*((name, ValueError) for name in ("observer", "update", "score_rows", "points")), ("observer", SystemExit)],
)
def test_a_failure_on_one_rank_is_one_error_on_all(comm, folder, name, error):
    def hook(*given):
        if comm.rank == comm.size - 1:
            raise error("only here")
        return {"update": given[0], "score_rows": given[-1], "points": [0, 1, 2, 3]}.get(name)

    with pytest.raises(RunError, match=f"`{name}`.* raised {error.__name__}: only here") as caught:
        simulate(None, SHORT, comm=comm, output=folder / "run", **{name: hook})
    assert len(set(comm.allgather(str(caught.value)))) == 1


def test_ranks_that_disagree_are_told(folder, comm):
    if comm.size > 1:
        with pytest.raises(InputError, match="some ranks only"):
            simulate(None, SHORT, comm=comm, output=folder / "a", observer=print if comm.rank else None)
        with pytest.raises(RunError, match="other rows on other ranks"):
            simulate(None, SHORT, comm=comm, output=folder / "b", points=lambda v, comm: np.arange(4) + comm.rank)


def test_an_adaptive_model_with_a_rank_that_has_no_rows(comm):
    hooks = {"update": incremental_svd, "score_rows": lambda v, r, q: np.abs(r[:, -1]), "points": qdeim}
    ring = Ring(comm, starved=True)
    with AdaptiveModel(ring.system(), DT, SETTINGS, check=False, **hooks) as model:
        assert distance(ring.whole(stepped(model, 30).state()), ring.exact(30 * DT)) < 1e-2
        assert model.basis().shape == (ring.mine.size, 6) and comm.allreduce(model.sample_rows.size) == 60
