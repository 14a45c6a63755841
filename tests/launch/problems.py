"""Problems that misbehave, for the tests of the commands."""

from mpi4py import MPI

from parallel_adeim.problems.mixing_layer import MixingLayer


class FailsOnOneRank(MixingLayer):
    rank: int = 0

    def stable_step(self, h):
        if self.rank in (MPI.COMM_WORLD.rank, -1):
            raise ZeroDivisionError("a fault in the user's code")
        return super().stable_step(h)
