"""The time loop of single runs and of ensembles: progress, checkpoints, stopping and the summary."""

import json
import platform
import shlex
from abc import ABC, abstractmethod
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from time import monotonic, perf_counter
from typing import Any

import h5py
import mpi4py
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..core.checkpoint import FORMAT_VERSION, Checkpoint
from ..core.collective import on_root
from ..core.errors import InputError, RunError
from ..core.memory import peak_memory
from ..core.petsc import PETSc
from ..core.stack import mpi_library
from ..core.timing import Phases
from ..grid.trials import compilation_warnings, problem_warnings
from ..io.checkpoint import write_checkpoint
from ..io.result import read_json, with_checksum
from ..io.safe_writes import write_whole
from .prepare import Plan
from .progress import Progress, clock
from .stopping import WALL_TIME, Allocation, Ending, StopCheck


def library_versions() -> dict[str, str]:
    return {
        "parallel_adeim": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "numba": metadata.version("numba"),
        "mpi": mpi_library(),
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
    }


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    record = with_checksum({"format_version": FORMAT_VERSION, **summary, "versions": library_versions()})
    write_whole(path, json.dumps(record, indent=2).encode() + b"\n", shared=True)


def mark_failed(path: Path, error: BaseException) -> None:
    """Note a failure in the summary as it stands. Any rank may call this alone, since rank 0 may never hear of it."""
    summary: dict[str, Any] = {"warnings": [], "estimated_error": None}
    with suppress(OSError, InputError):
        summary = read_json(path, "")
    reason = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
    with suppress(OSError, RunError):
        write_summary(path, summary | {"status": "failed", "reason": reason})


class Job(ABC):
    """Takes a plan to its end or to a stop. All methods but `_show` are collective.

    `began` is the `monotonic` time at which this run started, and `job_began` that of the job whose time is limited.
    """

    #: The most calls of `_advance` between two looks at the clock and the signals.
    _LONGEST_STRIDE = 32

    def __init__(self, plan: Plan, began: float, job_began: float, verbose: bool) -> None:
        self._plan = plan
        self._began = began
        self._job_began = job_began
        self._settings = plan.settings
        self._model = plan.model
        self._comm = plan.model.comm
        self._progress = Progress(self._comm.rank == 0, verbose, plan.folder)
        self._phases = Phases()
        self._earlier_seconds = 0.0
        self._is_saved = False
        self._warnings = [
            *plan.warnings,
            *problem_warnings(plan.model, plan.settings),
            *compilation_warnings(plan.model),
        ]
        self._is_continued = plan.checkpoint is not None
        self._slot = on_root(self._comm, lambda: Allocation.before(plan.destination.summary))
        plan.model.memory.tell = self._progress.warn

    @property
    @abstractmethod
    def _step(self) -> int:
        """The steps so far, by which ``--checkpoint-every`` counts."""

    @property
    @abstractmethod
    def _is_done(self) -> bool: ...

    @abstractmethod
    def _title(self) -> str:
        """What is run, for the opening line."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _restore(self, saved: Checkpoint) -> None: ...

    @abstractmethod
    def _advance(self) -> None:
        """Do a short piece of the work."""

    @abstractmethod
    def _show(self) -> None:
        """Tell `_progress` how far the work has come."""

    @abstractmethod
    def _flush(self) -> None:
        """Write the records that wait."""

    @abstractmethod
    def _saved(self) -> Checkpoint: ...

    @abstractmethod
    def _ending(self) -> Ending: ...

    @abstractmethod
    def _close(self) -> None:
        """Complete the files, after the last checkpoint."""

    @abstractmethod
    def _report(self, status: str) -> dict[str, Any]:
        """Entries for the summary, with `steps` and `warnings`."""

    @abstractmethod
    def _outcome(self, seconds: str) -> str:
        """For the closing line, between "Finished" and the folder."""

    def _progress_made(self) -> str:
        return f"step {self._step}"

    def _position(self) -> str:
        """It differs after any progress."""
        return self._progress_made()

    def _failure(self, error: RunError) -> str:
        """Leave the files in order after this error, and return its message."""
        return str(error)

    def run(self) -> dict[str, Any]:
        """Returns the summary. Raises RunError, after noting it in the summary, if the run fails."""
        folder = self._plan.folder
        try:
            with np.errstate(all="ignore"):  # the steppers find and name what is not finite
                self._begin()
                started = monotonic()
                stop = self._loop()
                worked = monotonic() - started
                self._checkpoint()
                self._close()
        except RunError as error:
            message = self._failure(error)
            with suppress(RunError):
                self._summarise("failed", message)
            raise RunError(message) from error.__cause__
        if stop:
            self._refuse_stall(stop, worked)
        summary = self._summarise("stopped" if stop else "finished", stop)
        for warning in summary["warnings"][len(self._warnings) :]:
            self._progress.warn(warning)
        if drift := summary.get("drift"):
            self._progress.say("Drift of conserved totals: " + ", ".join(f"{n} {d:.1e}" for n, d in drift.items()))
        if stop:
            restart = f"--restart {shlex.quote(str(folder))}"
            self._progress.say(f"Stopped at {self._progress_made()} by {stop}. Continue with {restart}")
        else:
            self._progress.say(f"Finished {self._outcome(clock(summary['wall_seconds']))}: {folder}")
        return summary

    def _refuse_stall(self, stop: str, worked: float) -> None:
        """A job script requeues after a stop, so one that would repeat itself for ever has to be a failure."""
        stall = self._comm.bcast(self._slot.stall(self._position(), worked, monotonic() - self._job_began))
        self._slot.stopped_at = self._position()
        if stall and self._is_continued and stop in (WALL_TIME, "SIGUSR1"):
            self._summarise("stopped", stop)
            raise RunError(
                f"This requeued job {stall}. Its checkpoint at {self._progress_made()} is sound. Submit it again with "
                "a longer time limit."
            )

    def _note_write(self, size: float, seconds: float) -> None:
        self._slot.written_bytes = size
        self._slot.write_seconds = self._comm.allreduce(seconds, MPI.MAX)

    def _begin(self) -> None:
        plan = self._plan
        run = self._settings.run
        for note in plan.notes:
            self._progress.say(note)
        for warning in self._warnings:
            self._progress.warn(warning)
        extent = "to the steady state" if run.steady else f"{run.steps} steps of {run.dt:.4g}"
        self._progress.say(
            f"{self._settings.problem['name']}, {'x'.join(map(str, run.grid))}, {self._title()}: {extent} "
            f"on {self._comm.size} rank(s), into {plan.folder}"
        )
        if (saved := plan.checkpoint) is None:
            self._start()
        else:
            self._restore(saved)
            self._earlier_seconds = saved.small["seconds"]
            self._is_saved = True
            plan.checkpoint = None
            self._phases.seconds.update(saved.small["phases"])
            self._progress.say(f"Continuing from {self._progress_made()}.")
        self._summarise("running")

    def _loop(self) -> str | None:
        """Returns why it stopped early, if it did."""
        every = self._settings.output.checkpoint_every
        stop_check = StopCheck(
            self._comm, self._job_began, self._settings, self._slot, self._ending(), self._LONGEST_STRIDE
        )
        while not self._is_done:
            before = self._step
            self._is_saved = False
            self._advance()
            decisions = stop_check.poll()
            if decisions and decisions.stop and not self._is_done:
                return decisions.stop
            if (decisions and decisions.checkpoint) or (every and self._step // every > before // every):
                self._checkpoint()
                self._summarise("running")
                stop_check.checkpointed()
            if decisions and decisions.flush:
                self._flush()
            if decisions:
                self._show()
        return None

    def _seconds(self) -> float:
        return self._earlier_seconds + monotonic() - self._began

    def _written_bytes(self, saved: Checkpoint) -> float:
        return saved.row_bytes * self._model.rows.count

    def _checkpoint(self) -> None:
        if not self._is_saved:
            started = perf_counter()
            saved = self._saved().with_(seconds=self._seconds(), phases=dict(self._phases.seconds))
            with self._phases("checkpoints"):
                write_checkpoint(self._plan.folder, self._model.grid, self._model.scales, self._settings, saved)
            self._note_write(self._written_bytes(saved), perf_counter() - started)
            self._is_saved = True

    def _summarise(self, status: str, reason: str | None = None) -> dict[str, Any]:
        summary = {"status": status, "reason": reason, "ranks": self._comm.size, "wall_seconds": self._seconds()}
        summary |= self._report(status) | {"seconds_by_phase": dict(self._phases.seconds)}
        counted = self._comm.allreduce(self._model.memory.most_counted)
        summary |= {"memory": {"counted": counted, "peak": peak_memory(self._comm)}, "slot": self._slot.entry()}
        summary["warnings"] = self._warnings + summary["warnings"]
        on_root(self._comm, lambda: write_summary(self._plan.destination.summary, summary))
        return summary
