import numpy as np
import pytest
from building import advanced, final_state, started, whole
from helpers import EXAMPLES, SMALL, distance
from mpi4py import MPI

from parallel_adeim.adeim.reduced_model import ReducedModel
from parallel_adeim.adeim.reduced_solver import fitted
from parallel_adeim.grid.model import GridModel
from parallel_adeim.kernels.mpi import COLLECTIVES, comm_handle
from parallel_adeim.linalg.routes import Route
from parallel_adeim.problems.loader import load_problem
from parallel_adeim.problems.mixing_layer import MixingLayer

pytestmark = pytest.mark.mpi
GRIDS = {
    "mixing-layer": (13, 9),
    "detonation": (23,),
    EXAMPLES["transport"]: (7, 6, 5),
    EXAMPLES["burgers"]: (9,),
}


def rough(model):
    return model.initial_state() * (1 + 0.05 * model.rows.noise(3)) + 0.01 * model.rows.noise(4)


@pytest.mark.parametrize("name", GRIDS)
def test_sampled_equals_full_on_every_row(comm, name):
    model, serial = (GridModel(load_problem(name), GRIDS[name], ranks) for ranks in (comm, MPI.COMM_SELF))
    state, expected = rough(model), serial.rhs(rough(serial), 0.3)
    close = {"rtol": 0, "atol": 1e-12 * np.abs(expected).max()}
    np.testing.assert_allclose(whole(model, model.rhs(state, 0.3)), expected, **close)
    ids = model.rows.ids
    for chosen in (ids >= 0, ids % 7 == 3, ids == 5):  # the last leaves most ranks without samples
        rates = model.restricted_rhs(state, 0.3, np.flatnonzero(chosen))
        np.testing.assert_allclose(rates, expected[ids[chosen]], **close)
    model.close()


def test_one_sample_mesh_serves_many_parameter_sets(comm):
    models = [GridModel(MixingLayer(inlet_temperature=value), (9, 7), comm) for value in (700, 1200)]
    state, chosen = rough(models[0]), np.flatnonzero(models[0].rows.ids % 5 == 3)
    mesh = models[0].sample_mesh(chosen)
    fetched, expected = mesh.fetch(state[None])[0], [model.rhs(state, 0.0) for model in models]
    assert models[0].rows.norm(expected[0] - expected[1]) > 0.01 * models[0].rows.norm(expected[0])
    for model, full in zip(models, expected, strict=True):
        rates = mesh.route.back(model.sampled_rhs(mesh).rates(fetched, 0.0))
        np.testing.assert_allclose(rates, full[chosen], rtol=0, atol=1e-12 * model.rows.norm(full))
        model.close()


def test_clustered_samples_are_dealt_evenly(comm):
    model = GridModel(load_problem("mixing-layer"), (40, 40), comm)
    mesh = model.sample_mesh(np.flatnonzero(model.rows.ids < 50))
    counts = comm.allgather(mesh.places.size)
    assert sum(counts) == 50 and np.abs(np.array(counts) - 50 / comm.size).max() <= 4  # rows of one cell
    assert mesh.size <= 4 * 3 * 16  # the stencils of at most 14 cells in a line
    model.close()


def test_ranks_get_the_same_work_though_their_items_differ(comm):
    count, each = (0, 0) if comm.rank == 1 else (60 * (comm.rank + 1), 1 + 3 * (comm.rank == 0))
    route = Route(comm_handle(comm))
    route.deal(count, count * each)
    work = comm.allgather(route.forward(np.full(count, each)).sum())
    assert sum(work) == comm.allreduce(count * each) and max(work) - min(work) <= 8
    np.testing.assert_array_equal(route.back(route.forward(np.arange(count))), np.arange(count))


def test_natural_numbering_is_the_dmdas(comm):
    model = GridModel(load_problem(EXAMPLES["transport"]), (7, 6, 5), comm)
    dmda = model.grid.dmda
    ours, natural = dmda.createGlobalVec(), dmda.createNaturalVec()
    ours.array[:] = model.rows.ids
    dmda.globalToNatural(ours, natural)
    np.testing.assert_array_equal(natural.array, np.arange(*natural.getOwnershipRange()))
    for item in (ours, natural, dmda):
        item.destroy()


@pytest.mark.parametrize(
    "given",
    [
        {"run.method": "full", "run.grid": "31x22"},
        {"run.method": "explicit", "run.grid": "31x22"},
        {"run.method": "full", "run.grid": "31x22", "run.dt": 4e-6, "solver.tolerance": 1e-12},
        {
            "run.method": "full",
            "problem.name": "detonation",
            "run.grid": 101,
            "solver.type": "newton",
            "solver.tolerance": 1e-12,
        },
    ],
    ids=["implicit", "explicit", "stiff", "periodic-newton"],
)
def test_full_models_do_not_depend_on_the_ranks(comm, given):
    steps = 4 if "run.dt" in given else 40
    np.testing.assert_allclose(final_state(given, steps, comm=comm), final_state(given, steps), rtol=0, atol=1e-9)


VARIANTS = {
    "default": {},
    "paper": {"run.preset": "paper"},
    "lookback": {"adeim.strategy": "lookback", "adeim.recover": False},
    "remark-3": {"adeim.predictor": "reduced", "adeim.points": "odeim"},
    "extrapolate": {"adeim.fill": "extrapolate", "adeim.window_rank": 6},
    "chebyshev": {"adeim.predictor": "chebyshev", "adeim.predictor_steps": 4, "adeim.samples": 40},
    "relaxed": {"adeim.predictor": "relaxed", "adeim.sampling": "leverage"},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_fast_form_equals_plain_form_over_a_refresh_cycle(comm, variant):
    given = SMALL | {"adeim.basis_size": 4, "run.dt": 5e-7, "adeim.recover": False} | VARIANTS[variant]
    fast, plain = started(given, comm=comm), started(given | {"adeim.form": "plain"})
    for step in range(13, 22):
        advanced(fast, step), advanced(plain, step)
        np.testing.assert_array_equal(fast.adeim.sampler.points, plain.adeim.sampler.points)
        samples = np.concatenate(comm.allgather(fast.model.rows.ids[fast.sample_rows()]))
        np.testing.assert_array_equal(np.sort(samples), plain.sample_rows())
        assert distance(whole(fast.model, fast.state()), plain.state()) < 1e-10
    assert fast.fallback_steps == plain.fallback_steps == 0
    fast.close()
    fast.model.close()


def test_a_tuned_run_equals_its_plain_form_on_one_rank(comm):
    given = {
        "problem.name": "detonation",
        "run.grid": 96,
        "run.dt": 2e-4,
        "adeim.startup_steps": 8,
        "adeim.basis_size": 4,
    }
    fast, plain = advanced(started(given, comm=comm), 36), advanced(started(given | {"adeim.form": "plain"}), 36)
    assert fast.is_compiled and not plain.is_compiled and fast.fallback_steps == 0
    assert fast.report()["adeim"]["mean_refresh_every"] == plain.report()["adeim"]["mean_refresh_every"] > 1
    assert distance(whole(fast.model, fast.state()), plain.state()) < 1e-8
    fast.close()
    fast.model.close()


def test_a_step_of_the_default_job_takes_at_most_eight_collectives(comm):
    stepper = advanced(started({"run.grid": "100x100"}, comm=comm), 120)
    before = stepper.model.rows.handle[COLLECTIVES]
    advanced(stepper, 200)
    assert stepper.is_compiled and 4 < (stepper.model.rows.handle[COLLECTIVES] - before) / 80 <= 8
    stepper.close()
    stepper.model.close()


@pytest.mark.parametrize("variant", ["default", "remark-3", "relaxed"])
def test_single_columns_round_the_change_and_not_the_state(comm, variant):
    given = (
        SMALL
        | {"adeim.basis_size": 4}
        | VARIANTS[variant]
        | {"run.grid": "182x182", "run.dt": 2e-9, "adeim.samples": 0.03}
    )
    fast, plain = started(given, comm=comm), started(given | {"adeim.form": "plain"})
    start = advanced(plain, 12).state().copy()
    state, expected = whole(fast.model, advanced(fast, 21).state()), advanced(plain, 21).state()
    assert fast.checkpoint().tall["basis/column_1"].dtype == np.float32 and fast.fallback_steps == 0
    assert distance(state, expected) < min(1e-8, 2e-5 * distance(start, expected))
    fast.close()
    fast.model.close()


@pytest.mark.parametrize("condition", [1.0, 30.0, 1e6])
def test_the_fit_on_sampled_rows_is_least_squares_at_any_condition(comm, condition):
    model, random = GridModel(load_problem("mixing-layer"), (12, 12), comm), np.random.default_rng(0)
    mesh = model.sample_mesh(np.arange(0, model.rows.size, 3))
    basis = np.linalg.qr(random.normal(size=(4, 4)))[0] * np.geomspace(1, condition, 4) @ random.normal(size=(4, 576))
    weights = 1.0 + np.arange(mesh.places.size) % 3
    reduced = ReducedModel(model, model.sampled_rhs(mesh), mesh.fetch(basis[:, model.rows.ids]), weights, 1e-9)
    values = np.cos(np.outer([1.0, 2.0], model.rows.ids[::3])).T.copy()
    values = mesh.route.forward(values).T.copy()
    sampled, heavy, all_values = (np.hstack(comm.allgather(a)) for a in (reduced.fit.vectors, weights, values))
    expected = (np.linalg.pinv((sampled * heavy).T) * heavy) @ all_values.T
    for _ in ("while it is factored", "afterwards"):
        np.testing.assert_allclose(fitted(reduced.fit, values).T, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    model.close()
