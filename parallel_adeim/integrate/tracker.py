"""What follows a run from step to step and does not change it: output, the error estimate, an observer."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

from ..core.checkpoint import Checkpoint


class Moment(NamedTuple):
    """What is due, now that the stepper has moved on."""

    #: The steps to record. The stepper stands at the last of them or beyond, and gives their states by `state_at`.
    records: range = range(0)
    #: Whether the step at which it stands is saved, and whether that is the run's last.
    is_frame: bool = False
    is_last: bool = False
    #: Whether it has returned to an earlier step, so that all it has given since is void.
    has_gone_back: bool = False


class Tracker:
    """Each method does nothing until a subclass says otherwise. All but `show` are collective."""

    #: Its name in checkpoints.
    key: ClassVar[str]
    #: Whether it must see every step, and not only records and frames.
    sees_every_step = False
    #: It sets this to one of a moment's records to end the run there, as finished.
    ends_run_at: int | None = None

    def start(self) -> None:
        """A new run has its initial state. A restart calls `restore` instead."""

    def see(self, moment: Moment) -> None:
        """At the start, and whenever the stepper has moved on. Once more if the run ends between records or frames."""

    def show(self) -> None:
        """Tell the user how things stand. It comes many times a second."""

    def seconds_owed(self) -> float:
        """About how long the work will take that it has put off, and that the next frame brings. Not collective."""
        return 0.0

    def flush(self) -> None:
        """Write what waits. It comes every few seconds."""

    def finish(self, has_failed: bool) -> None:
        """The run has ended or stopped."""

    def report(self) -> dict[str, Any]:
        """Entries for summary.json; those under "warnings" are also printed."""
        return {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint()

    def restore(self, saved: Checkpoint) -> None:
        """Go on exactly where `checkpoint` was called. `saved` is empty if the run then had no such tracker."""

    def close(self) -> None:
        """Free PETSc objects."""


class Trackers(list[Tracker]):
    """They are called in their order."""

    def see(self, moment: Moment) -> None:
        for tracker in self:
            tracker.see(moment)

    @property
    def end(self) -> int | None:
        """The step at which one of them has ended the run."""
        return next((tracker.ends_run_at for tracker in self if tracker.ends_run_at is not None), None)

    def start(self) -> None:
        for tracker in self:
            tracker.start()

    def reports(self) -> list[dict[str, Any]]:
        return [tracker.report() for tracker in self]

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint()
        for tracker in self:
            if (own := tracker.checkpoint()).small or own.tall:
                saved |= own.inside(tracker.key)
        return saved

    def restore(self, saved: Checkpoint) -> None:
        for tracker in self:
            tracker.restore(saved.part(tracker.key) if tracker.key in saved.small else Checkpoint())

    def close(self) -> None:
        for tracker in self:
            tracker.close()


def merged(reports: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Later entries replace earlier ones, and all warnings are kept."""
    summary: dict[str, Any] = {"warnings": []}
    for report in reports:
        summary |= report | {"warnings": summary["warnings"] + report.get("warnings", [])}
    return summary
