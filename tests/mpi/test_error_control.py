"""What one rank's cells do reaches all ranks."""

import pytest
from helpers import assert_same_result
from mpi4py import MPI
from raising_problems import Guarded

from parallel_adeim import RunError, simulate

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("method", ["tolerance", "explicit", "full", "adeim"])
def test_an_exception_on_one_rank_ends_all_with_its_text(comm, folder, method):
    with pytest.raises(RunError, match="ValueError: outside the table"):
        simulate(Guarded(least=0.5), {"run.method": method}, output=folder, comm=comm)


def test_records_inside_steps_are_those_of_one_rank(comm, folder, tmp_path):
    settings = {"run.dt": 1e-3, "output.probes": [[0.1], [0.9]]}
    alone = simulate(Guarded, settings, output=tmp_path / "alone", comm=MPI.COMM_SELF)
    assert_same_result(simulate(Guarded, settings, output=folder / "split", comm=comm), alone, 1e-9)
