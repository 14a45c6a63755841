"""Stretched axes, data, series, wide stencils and integrals together, against plain NumPy and on any ranks."""

import numpy as np
import pytest
from building import whole
from field_files import Slab, labelled, write_at_random
from helpers import assert_same_result, distance, thorough
from real_problems import Everything, InNumPy

from parallel_adeim import InputError, simulate, simulate_ensemble
from parallel_adeim.grid.model import GridModel
from parallel_adeim.grid.slabs import slab_depth

pytestmark = pytest.mark.mpi


@pytest.fixture
def problem(comm, folder):
    if comm.rank == 0:
        np.save(folder / "bed.npy", np.random.default_rng(0).normal(size=Everything.grid[::-1]))
    comm.Barrier()
    return Everything(bed=str(folder / "bed.npy"))


def final(result):
    return np.array([result.field(name, -1) for name in "ab"])


def test_the_kernels_are_the_formulas_and_norms_weigh_by_volume(comm):
    model, plain = GridModel(Everything(), Everything.grid, comm), InNumPy(Everything())

    def physical(vector):
        values = np.column_stack([model.values(vector, name) for name in "ab"])
        return np.moveaxis(whole(model, values.ravel()).reshape(14, 18, 2), -1, 0)

    state = model.initial_state() * (1 + 0.1 * model.rows.noise(0))
    q, rate, chosen = physical(state), model.rhs(state, 0.2), np.arange(0, state.size, 3)
    np.testing.assert_allclose(physical(rate), plain.rate(q, 0.2), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(model.restricted_rhs(state, 0.2, chosen), rate[chosen], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(comm.allreduce(model.integrals(state, 0.2)), plain.integrals(q, 0.2), rtol=1e-12)
    squares = np.sum((q / model.scales[:, None, None]) ** 2 * plain.wx * plain.wy) / 2 * 14 * 18
    assert model.rows.norm(state) ** 2 == pytest.approx(squares, rel=1e-12)
    model.close()


@pytest.mark.parametrize(
    "given, limit",
    [
        ({"run.method": "adeim"}, 1e-3),
        ({"run.tolerance": 1e-4}, 3e-4),
        thorough({"run.method": "full"}, 1e-4),
        thorough({"run.method": "explicit", "run.dt": 1e-3}, 1e-4),
    ],
)
def test_each_method_is_right_and_restarts_without_the_file(comm, folder, problem, given, limit):
    plain, given = InNumPy(problem), given | {"output.save_every": 50, "output.estimate_error": False}
    result = simulate(problem, given | {"run.steps": 200}, comm=comm, output=folder / "whole")
    assert max(map(distance, final(result), plain.at(0.2))) < limit and not result.summary["warnings"]
    integrals = [result.integral(name)[-1] for name in result.integrals]
    np.testing.assert_allclose(integrals, plain.integrals(final(result), 0.2), rtol=1e-11)
    column, line = result.edges["x"].searchsorted(1.8) - 1, result.edges["y"].searchsorted(1.9) - 1
    assert tuple(result.probe_positions[1]) == (plain.x[0][line, column], plain.x[1][line, column])
    assert result.probe("conductance")[-1, 1] == pytest.approx(0.05 * plain.porosity[line, column] ** 2)
    assert result.probe("b")[-1, 1] == pytest.approx(result.field("b", -1, line, column))

    simulate(problem, given | {"run.steps": 100}, comm=comm, output=folder / "split")
    if comm.rank == 0:
        (folder / "bed.npy").unlink()
    split = simulate(None, {"run.steps": 200}, comm=comm, restart=folder / "split")
    if "run.tolerance" in given:  # its steps depend on the end
        assert distance(final(split), final(result)) < limit
    else:
        assert_same_result(split, result)
        np.testing.assert_array_equal(split.integral("roughness"), result.integral("roughness"))


def test_a_static_basis_holds_its_training_run(comm, folder, problem):
    given = {"run.steps": 100, "output.save_every": 4, "output.estimate_error": False}
    full = simulate(problem, given | {"run.method": "full"}, comm=comm, output=folder / "full")
    given |= {"run.method": "static", "static.training": [str(full.folder)], "static.basis_size": 12}
    assert distance(final(simulate(problem, given, comm=comm, output=folder / "static")), final(full)) < 1e-4


@pytest.mark.parametrize("count", [3, thorough(120)], ids=["alone", "following"])
def test_an_ensemble_from_another_result(comm, folder, problem, count):
    first = simulate(problem, {"run.tolerance": 1e-2, "run.steps": 20}, comm=comm, output=folder / "first")
    given = {"run.initial": str(first.folder), "run.tolerance": 1e-3, "run.steps": 80, "output.save_every": 40}
    simulate_ensemble(problem, {"spread": np.linspace(0.03, 0.07, count)}, given, comm=comm, output=folder / "all")
    if comm.rank == 0:
        (first.folder / "solution.h5").rename(folder / "solution.h5")
    ensemble = simulate_ensemble(None, None, {"run.steps": 120}, comm=comm, restart=folder / "all")
    assert (ensemble.summary["members_run_alone"] == count) == (count == 3)
    number, start = count // 3, final(type(first)(folder))
    member, plain = ensemble.member(number), InNumPy(Everything(ensemble.parameters["spread"][number], bed=problem.bed))
    plain.start = start
    assert max(map(distance, final(member), plain.at(0.12))) < 3e-3
    np.testing.assert_allclose(member.field("conductance", -1), plain.problem.spread * plain.porosity**2)
    np.testing.assert_allclose(member.integral("mass")[-1], plain.integrals(final(member), 0.12)[0], rtol=1e-3)
    for name in ("b", "conductance"):
        fields = [ensemble.member(n).field(name, -1) for n in range(count)]
        np.testing.assert_allclose(ensemble.mean(name, -1), np.mean(fields, axis=0), rtol=1e-9)
        np.testing.assert_allclose(ensemble.std(name, -1), np.std(fields, axis=0), rtol=1e-6, atol=1e-9)
        cell = [member.edges[axis].searchsorted(x) - 1 for axis, x in zip("yx", (0.3, 1.1), strict=True)]
        assert member.probe(name)[-1, 0] == pytest.approx(member.field(name, -1, *cell))


@pytest.mark.thorough
def test_a_start_on_another_grid_is_interpolated_linearly(comm, folder):
    given = {"run.steps": 1, "run.method": "explicit", "output.estimate_error": False}
    old = simulate(Everything, given, comm=comm, output=folder / "old")
    for grid in ((40, 37), (9, 7), (740, 720)):
        assert (slab_depth(grid[::-1]) < grid[1]) == (grid[0] > 40)
        settings = given | {"run.grid": grid, "run.initial": str(old.folder)}
        new = simulate(Everything, settings, comm=comm, output=folder / str(grid[0]))
        lines = [np.interp(new.coordinates["x"], old.coordinates["x"], line) for line in old.field("a", -1)]
        exact = [np.interp(new.coordinates["y"], old.coordinates["y"], line, period=2) for line in np.transpose(lines)]
        np.testing.assert_allclose(new.field("a", 0), np.transpose(exact), rtol=1e-12)


def test_a_fault_in_a_file_reaches_all_ranks(comm, problem):
    if comm.rank == 0:
        np.save(problem.bed, np.where(np.arange(252).reshape(14, 18) == 13 * 18 + 5, np.nan, 0))
    comm.Barrier()
    with pytest.raises(InputError, match=r"bed\.npy, the file of height, holds nan at index \[13, 5\]"):
        GridModel(problem, problem.grid, comm)


@pytest.mark.parametrize("seed", range(3))
def test_a_netcdf_file_gives_the_run_of_the_plain_array(comm, folder, seed):
    place, error = comm.bcast(write_at_random(folder / "k.nc", seed) if comm.rank == 0 else None)
    if comm.rank == 0:
        np.save(folder / "k.npy", labelled().values)
    comm.Barrier()
    settings = {"run.method": "explicit", "output.estimate_error": False}
    ours = simulate(Slab(place), settings, comm=comm, output=folder / "ours")
    plain = simulate(Slab(str(folder / "k.npy")), settings, comm=comm, output=folder / "plain")
    np.testing.assert_allclose(ours.field("u"), plain.field("u"), rtol=error)
    np.testing.assert_allclose(ours.field("u", -1), np.exp(-0.2 * labelled().values), rtol=1e-3)
