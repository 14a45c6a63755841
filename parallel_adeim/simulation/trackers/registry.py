"""The trackers of a single run."""

from collections.abc import Callable

from ...integrate.estimate import ErrorEstimate
from ...integrate.tracker import Tracker, Trackers
from .context import Run
from .drift import Drift
from .observer import Observer
from .progress_line import ProgressLine
from .recorder import Recorder
from .tracked_error import TrackedError


def _estimate(run: Run) -> ErrorEstimate | None:
    if run.method.estimates_itself or not run.settings.output.estimate_error:
        return None
    settings = run.settings
    tick = run.method.tick(run.model)
    may_round = settings.solver.single_precision
    return ErrorEstimate(run.stepper, settings.run.end_time, tick, run.method.remedy(), may_round)


#: Each makes its tracker, or None if the run has no use for it. One that adds to `Run.records` precedes the recorder.
TRACKERS: list[Callable[[Run], Tracker | None]] = [
    lambda run: TrackedError(run) if run.settings.output.track_error else None,
    Recorder,
    lambda run: Drift(run) if run.method.may_drift else None,
    _estimate,
    lambda run: None if run.observer is None else Observer(run, run.observer),
    ProgressLine,
]


def trackers_of(run: Run) -> Trackers:
    return Trackers(tracker for make in TRACKERS if (tracker := make(run)))
