"""System and AdaptiveModel on uneven splits, and on ranks without rows."""

import sys

import numpy as np
import pytest
from helpers import distance, signal_error
from mpi4py import MPI
from petsc4py import PETSc
from systems import DT, SETTINGS, Ring, reduced, stepped

from parallel_adeim import AdaptiveModel, InputError, RunError

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("starved", [False, True])
@pytest.mark.parametrize("own_step", [False, True])
def test_any_split_gives_the_serial_result(comm, starved, own_step):
    results, few = [], {"adeim.basis_size": 3}  # further modes of so smooth a start are round-off
    for ring in (Ring(comm, starved=starved), Ring()):
        model = reduced(ring, 45, few, pattern=ring.pattern[ring.mine], step=ring.heun if own_step else None)
        results.append((ring.whole(model.state()), model.estimated_error()))
    (split, estimate), (serial, _) = results
    error = signal_error(*(np.reshape([ring.initial, end], (2, -1, 2)) for end in (split, ring.exact(45 * DT))))
    assert distance(split, serial) < 1e-9 and error < 1e-3
    assert estimate == pytest.approx(error, rel=0.5) and model.fallback_steps == 0


@pytest.mark.parametrize("starved", [False, True])
def test_newton_colours_a_one_sided_petsc_pattern(comm, starved):
    ring = Ring(comm, nodes=60, diffusion=3e4, starved=starved)
    pattern = ring.pattern.tolil()
    pattern[np.arange(50), np.arange(50) + 37] = 1
    rows = pattern.tocsr()[ring.mine]
    csr, sizes = (rows.indptr, rows.indices, 0 * rows.data), [(ring.mine.size, ring.count)] * 2
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=MPI.Intracomm(comm))
    model = reduced(ring, 12, {"output.estimate_error": False}, pattern=matrix, comm=None)
    matrix.destroy()
    assert distance(ring.whole(model.state()), ring.exact(12 * DT)) < 1e-3
    assert len(ring.calls) < 12 * 150  # without a preconditioner it takes thousands


def test_the_check_names_a_missing_entry_between_ranks(comm):
    ring = Ring(comm, nodes=40, starved=True)
    ring.system().check()
    pattern = ring.pattern.tolil()
    pattern[78, 0] = 0
    with pytest.raises(InputError, match=r"lacks the entry \(78, 0\)"):
        AdaptiveModel(ring.system(pattern=pattern), DT)


def test_one_ranks_failure_is_raised_on_all(comm):
    ring, last = Ring(comm), comm.rank == comm.size - 1
    with pytest.raises(InputError, match="rhs returned the shape"):
        ring.system(rhs=lambda q, t: q[int(last) :])

    def restrict(rows, columns):
        return lambda values, t: 1 / 0 if last and t > 20 * DT else ring.restrict(rows, columns)(values, t)

    with pytest.raises(RunError, match=f"rank {comm.size - 1}: ZeroDivisionError"):
        reduced(ring, 30, restrict=restrict)


@pytest.mark.parametrize("after", [3, 20], ids=["inside SNES", "in reduced steps"])
@pytest.mark.parametrize(
    "spoil, kind, message",
    [
        (lambda rates: rates[1:], InputError, "rhs returned the shape"),
        (lambda rates: 1 / 0, RunError, "`rhs` on rank . raised ZeroDivisionError"),
        (lambda rates: sys.exit(), RunError, "`rhs` on rank . raised SystemExit"),
    ],
    ids=["shape", "exception", "exit"],
)
def test_an_rhs_that_fails_on_one_rank_in_mid_run_fails_on_all(after, spoil, kind, message):
    ring = Ring(MPI.COMM_WORLD)

    def rhs(q, t):
        rates = ring.rhs(q, t)
        return spoil(rates) if ring.comm.rank == 2 and t > after * DT else rates

    with pytest.raises(kind, match=message):
        reduced(ring, 40, rhs=rhs)


def test_so_do_an_own_step_and_the_function_for_chosen_rows():
    ring = Ring(MPI.COMM_WORLD)
    leaves = ring.comm.rank == 3

    def step(q, t, dt):
        new = ring.heun(q, t, dt)
        return sys.exit() if leaves and t > 0 else new

    with pytest.raises(RunError, match="`step` on rank 3 raised SystemExit"):
        reduced(ring, 5, step=step)
    with pytest.raises(RunError, match="rank 3: SystemExit"):
        reduced(ring, 30, restrict=lambda *rows: sys.exit() if leaves else ring.restrict(*rows))


def test_a_checkpoint_moves_to_another_split(comm):
    ring, alone = Ring(comm, starved=True), Ring()
    with AdaptiveModel(ring.system(), DT, SETTINGS, check=False) as model:
        saved = stepped(model, 20).checkpoint()
        end = stepped(model, 10).state()
        model.restore(saved)
        np.testing.assert_array_equal(stepped(model, 10).state(), end)
        if comm.size > 1:
            later = model.checkpoint()
            with pytest.raises(InputError, match="different checkpoints"):
                model.restore(later if comm.rank else saved)
    joined = {name: array if name == "record" else ring.whole(array) for name, array in saved.items()}
    with AdaptiveModel(alone.system(), DT, check=False) as model:
        model.restore(joined)
        assert distance(stepped(model, 10).state(), ring.whole(end)) < 1e-9
