"""When a job stops before its time limit, and when it is not to be requeued. The clock is the test's."""

import h5py
import pytest
from helpers import SMALL
from mpi4py import MPI

from parallel_adeim import RunError, open_result, simulate
from parallel_adeim.core.settings import Settings
from parallel_adeim.simulation import stopping
from parallel_adeim.simulation.single_run import SingleRun
from parallel_adeim.simulation.stopping import Allocation, Ending, StopCheck

GB = 1e9


def stopping_time(monkeypatch, slot, ending):
    """Of a 60 s job whose steps take 0.1 s."""
    now = [0.0]
    monkeypatch.setattr(stopping, "monotonic", lambda: now[0])
    settings = Settings()
    settings.run.max_wall_time = 60.0
    check = StopCheck(MPI.COMM_SELF, 0.0, settings, slot, ending, 32)
    while True:
        now[0] += 0.1
        if (decisions := check.poll()) and decisions.stop:
            return now[0]


@pytest.mark.parametrize(
    "slot, owed, expected",
    [
        (Allocation(GB, 2.0), 0, 56.8 - 2 * 3),
        (Allocation(GB, 2.0), 4, 56.8 - 2 * 7),
        (Allocation(1e4, 0.5), 0, 56.8 - 2 * 15.5),
    ],
    ids=["a measured rate", "an estimate to catch up", "too small a write to tell"],
)
def test_the_reserve_is_twice_what_the_real_size_takes(monkeypatch, slot, owed, expected):
    ending = Ending(lambda: 20 * GB, lambda: 1.5 * GB, lambda: owed)
    assert stopping_time(monkeypatch, slot, ending) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("steps", [3, 19])
def test_the_real_size_is_that_of_the_files(tmp_path, monkeypatch, steps):
    sizes = []

    def measured(self, checkpoint=SingleRun._checkpoint):
        sizes.append((self._ending().exact_bytes(), self._ending().most_bytes()))
        checkpoint(self)

    monkeypatch.setattr(SingleRun, "_checkpoint", measured)
    result = simulate(None, SMALL | {"run.steps": steps, "output.estimate_error": True}, output=tmp_path)
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        items = []
        file["tall"].visititems(lambda _, item: items.append(getattr(item, "nbytes", 0)))
    frame = sum(result.field(name, -1).nbytes for name in {*result.fields, *result.variables})
    assert sizes[-1][0] == sum(items) + frame < sizes[-1][1]
    assert Allocation.before(tmp_path / "summary.json").written_bytes == sum(items)


def test_a_requeued_job_with_no_time_to_work_fails_and_loses_nothing(tmp_path, monkeypatch):
    limit = {"run.max_wall_time": 1e-3}
    assert simulate(None, SMALL | limit, output=tmp_path).summary["status"] == "stopped"
    assert simulate(None, limit, restart=tmp_path).summary["steps"] == 2
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with pytest.raises(RunError, match="could work for only.*step 3 is sound.*longer time limit"):
        simulate(None, limit, restart=tmp_path)
    assert open_result(tmp_path).summary["status"] == "failed"
    assert simulate(None, {"run.max_wall_time": 1, "run.steps": 10**6}, restart=tmp_path).summary["status"] == "stopped"


def test_so_does_one_that_stops_where_the_last_did(monkeypatch):
    monkeypatch.setenv("SLURM_RESTART_COUNT", "4")
    slot = Allocation(stopped_at="3 full runs, 2/11 frames")
    assert "no further" in slot.stall("3 full runs, 2/11 frames", 50, 60)
    assert slot.stall("3 full runs, 3/11 frames", 50, 60) is None
