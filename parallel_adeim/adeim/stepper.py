"""An ADEIM run: the implicit start-up, reduced cycles, and implicit steps again where those fail."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys, numbered
from ..core.errors import StepError
from ..core.settings import Settings
from ..integrate.control.formula import affordable_evaluations
from ..integrate.measure import times
from ..integrate.schemes.fixed_step import stage_times
from ..integrate.stepper import Stepper
from ..kernels.objects import Laps
from ..linalg.rows import summed
from ..linalg.tsqr import tsqr
from ..model.base import ReducibleModel, evaluate_ahead, invalid_state
from . import reduced_model
from .algorithm import INVALID_SAMPLE, PHASES, RANK_LOST, UNSOLVED, Adeim, PrintedAdeim
from .health import Health, RefreshMeasures
from .rules import Hooks
from .runner import CycleRunner
from .tuning import Tuning

#: What lowers the error that the reduction adds.
REMEDY = "Lower adeim.target_error, and leave the other settings of ADEIM to the run."
#: A stretch of implicit steps lasts so many windows. It should outlast a pulse, over which their errors cancel.
_FEWEST = 3
#: It doubles if the next failure comes within this multiple of it, so that a hard phase wastes few attempts.
_SOON = 4
#: It grows up to so many windows, so that the end of such a phase is still noticed.
_LONGEST = 64
_KEYS = Keys(step="step", fallback_steps="fallback_steps", rollbacks="rollbacks")
_CONTROLLER_KEYS = Keys(
    full_until="_full_until",
    stretch="_stretch",
    indicator="indicator",
    full_steps="_full_steps",
    full_evaluations="_full_evaluations",
)
_FAILURES = {
    UNSOLVED: reduced_model.UNSOLVED,
    RANK_LOST: "the basis is not finite, or has lost its rank",
    INVALID_SAMPLE: "the predictor's state is not finite or not physical",
}


class AdeimStepper(Stepper):
    """The implicit model runs until step `_full_until`; then ADEIM takes over from its last states.

    If a cycle fails, the run returns to the last good refresh. The implicit model then redoes the steps since and
    gives the states for a new basis, whose cycles are shorter or have a better predictor.
    """

    model: ReducibleModel

    def __init__(self, model: ReducibleModel, full: Stepper, settings: Settings, hooks: Hooks, end_time: float) -> None:
        """`full` takes the model's implicit steps, and is closed with this."""
        super().__init__(model, full.dt, full.phases)
        self.settings = adeim = settings.adeim
        self.startup_steps = adeim.startup_steps
        self.warm_up_steps = (adeim.refresh_every or 1) + 1
        self.full = full
        self.tuning = Tuning(model, self.dt, adeim, hooks.predictor is not None)
        self.health = Health()
        self.rollbacks = 0
        self._solver = settings.solver
        self._hooks = hooks
        self._laps = Laps(len(PHASES))
        self.phases.include(PHASES, self._laps.seconds)
        self._is_watched = settings.output.estimate_error or (adeim.recover and not adeim.refresh_every)
        self._recent = max(adeim.window, adeim.basis_size)
        self._shortest_stretch = _FEWEST * self._recent
        #: The steps in which f switches. The implicit model takes them, since a predictor would see another pulse.
        self._breaks = np.ceil(model.break_times(self.dt, end_time) / self.dt) if adeim.recover else np.zeros(0)
        self._runner: CycleRunner
        #: The portable part of the last basis, while the implicit model takes the steps.
        self._last_basis: Checkpoint | None = None

    @property
    def adeim(self) -> Adeim:
        """As it stands after the latest reduced step."""
        return self._runner.caught_up()

    @property
    def is_compiled(self) -> bool:
        """Whether the latest reduced step ran wholly in compiled code."""
        return self._runner.is_compiled

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self._stretch = 0
        self._full_steps = 0
        self._full_evaluations = 0
        self.tuning.sizes.measure.start(state, self.time)
        self._start_full(state, step, step + self.settings.startup_steps)

    def _start_full(self, state: Array, step: int, until: int) -> None:
        self.full.start(state, step)
        self._full_until = until
        count = until - step if self.settings.start == "all" else min(self._recent, until - step)
        self._snapshots = np.zeros((count, self.model.rows.size))

    @property
    def touched_all_rows(self) -> bool:
        """Whether the latest step was an implicit step or a refresh."""
        return not self._is_reduced or self._good_step == self.step

    @property
    def _is_reduced(self) -> bool:
        return self.step > self._full_until

    def _meets_break(self, first: int, last: int) -> bool:
        """Whether f switches in these steps or at their ends."""
        breaks = self._breaks
        return bool(breaks.size and breaks.searchsorted(first - 1) < breaks.searchsorted(last, "right"))

    def advance(self, limit: int) -> None:
        """One implicit step, or reduced steps up to the next refresh."""
        if self.step == self._full_until and not self._is_ready_to_reduce():
            self._full_until += self._stretch
        if self.step < self._full_until:
            self._full_step()
            self.step += 1
            return
        is_first = self.step == self._full_until
        refresh = self.step + 1 if is_first else self.tuning.control.refresh_after(self._good_step)
        last = min(refresh, limit)
        try:
            if is_first:
                self._start_reduced(self._snapshots)
            if self._meets_break(self.step + 1, refresh + 1):
                self._fall_back(self.step + 1)
                return
            self._reduced_steps(last, last == refresh)
        except (StepError, np.linalg.LinAlgError) as error:  # all ranks factor the same small matrices
            if not self.settings.recover:
                later = stage_times(self.time, self.dt) + stage_times(self.time + self.dt, self.dt)
                evaluate_ahead(self.model, self._good_state(), self._good_step * self.dt, later)
                linear = isinstance(error, np.linalg.LinAlgError)
                raise StepError(f"the basis or the window is not finite ({error})" if linear else str(error)) from None
            self.rollbacks += 1
            self._fall_back(last)
        if cause := self.health.divergence(self.model.comm):  # too long in the making for a rollback to mend
            raise StepError(cause)

    def _full_step(self) -> None:
        before = self.model.evaluations
        self.full.advance(self._full_until)
        self._full_steps += 1
        self._full_evaluations += self.model.evaluations - before
        self.fallback_steps += self.rollbacks > 0 or self.full.step > self.startup_steps
        if (back := self._full_until - self.full.step) < len(self._snapshots):
            self._snapshots[-1 - back] = self.full.state()

    def _choose_predictor(self, state: Array) -> bool:
        """Returns whether one is stable, and no dearer than the implicit model unless the settings insist on it."""
        settings = self.settings
        most = affordable_evaluations(self.model, self._full_steps, self._full_evaluations, self.full.newton_steps)
        with self.phases("spectrum"):
            is_stable = self.tuning.choose_predictor(state, self.step, most)
        formula = self.tuning.predictor.formula
        if not (is_stable or settings.recover):
            raise StepError("no predictor is stable with fewer than thousands of evaluations; lower dt")
        insists = settings.predictor or settings.predictor_steps or self._hooks.predictor or not settings.recover
        return is_stable and formula is not None and bool(insists or formula.evaluations <= most)

    def _is_ready_to_reduce(self) -> bool:
        """If not, `_stretch` holds the implicit steps before the next look."""
        if self._meets_break(self.step + 1, self.step + 2):
            self._stretch = self._shortest_stretch
            return False
        if self._choose_predictor(self.full.state()):
            return True
        self._stretch = self._longer_stretch()
        return False

    def _longer_stretch(self) -> int:
        return min(max(2 * self._stretch, self._shortest_stretch), _LONGEST * self._recent)

    def _new_adeim(self) -> Adeim:
        """In the present units, with the present predictor."""
        units = self.tuning.sizes.units
        self._units = None if (units == 1).all() else units[np.newaxis]
        model = self.model if self._units is None else self.model.rescaled(units)
        kind = PrintedAdeim if self.settings.points_every_step else Adeim
        adeim = kind(model, self.dt, self.settings, self._solver, self._hooks, self._laps)
        adeim.use_predictor(self.tuning.predictor)
        return adeim

    def _in_own_units(self, state: Array) -> Array:
        return state if self._units is None else times(self.model, state, self._units)

    def _good_state(self) -> Array:
        return self._in_own_units(self._adeim.good_state())

    def _start_reduced(self, snapshots: Array) -> None:
        """From some of the model's own states, one a row, of which the last is the present one."""
        tuning = self.tuning
        self._good_step = self.step
        self.full.release()
        self._snapshots = np.zeros((0, 0))
        self._last_basis = None
        vars(self).pop("_runner", None)
        vars(self).pop("_adeim", None)
        if self.settings.balance and tuning.sizes.are_unbalanced:
            tuning.sizes.balance()
        tuning.check_next()
        self.health.last_step = None
        with self.phases("first basis"):
            self._adeim = self._new_adeim()
            if self._units is not None:
                snapshots /= np.resize(self._units, self.model.rows.size)
            if not self._adeim.start(snapshots.T):
                raise StepError(_FAILURES[RANK_LOST])
            self._runner = CycleRunner(self._adeim)
        if self.settings.start == "recent" and (ending := self._runner.look_ahead(self.step)):
            raise StepError(_FAILURES[ending])
        self._adeim.aim_at(tuning.radius(self.step), self.model.rows.norm(self._adeim.good_state()))

    def _reduced_steps(self, last: int, ends_in_refresh: bool) -> None:
        (tried, ending), found = self._runner.steps(self.step + 1, last, ends_in_refresh)
        if ending:
            self.step = tried - 1
            has_lifted = ending == INVALID_SAMPLE and ends_in_refresh and tried == last
            states = [self._in_own_units(self._adeim.refreshed_state())] if has_lifted else []
            raise invalid_state(self.model, *states, otherwise=_FAILURES[ending])
        if not ends_in_refresh:
            self.step = last
            return
        measures = RefreshMeasures(*found)
        self._assess_refresh(last, measures)
        self.step = last
        if self._was_checked or last >= self.tuning.predictor.due:
            self._retune(measures.norm)

    def _assess_refresh(self, step: int, measures: RefreshMeasures) -> None:
        """Keep the cycle that ends here, or raise StepError."""
        length = step - self._good_step
        self._was_checked = False

        def check() -> Array:
            self._was_checked = True
            with self.phases("defect"):
                self.tuning.sizes.follow(self._in_own_units(self._adeim.refreshed_state()))
                return np.sqrt(summed(self.model.comm, self._runner.defect(step, length)))

        self.indicator = measures.indicator
        if self.settings.recover and not measures.indicator <= (self.settings.alarm or math.inf):
            raise StepError("the error indicator passed the alarm")
        if not self.tuning.accepts(step, length, measures, check):
            raise StepError("the cycle has lost too much")
        self.health.note(step, measures)
        self._adeim.keep_refresh()
        self._good_step = step

    def _retune(self, state_norm: float) -> None:
        """Just after a refresh, change the predictor and the units if that is due."""
        tuning = self.tuning
        choice = tuning.predictor
        before = choice.formula, choice.accurate
        if (tuning.has_failed or self.step >= choice.due) and not self._choose_predictor(self._good_state()):
            self._fall_back(self.step)
        elif self.settings.balance and tuning.sizes.are_unbalanced:
            states = self.adeim.recent_states()
            self._start_reduced(states if self._units is None else states * np.resize(self._units, states.shape[1]))
        else:
            if (choice.formula, choice.accurate) != before:
                self.adeim.use_predictor(choice)
                self._runner = CycleRunner(self._adeim)
                tuning.check_next()
            self._adeim.aim_at(tuning.radius(self.step), state_norm)

    def _fall_back(self, target: int) -> None:
        """Take implicit steps from the last good refresh to `target`, and plan those that fill a window."""
        is_soon = self._good_step - self._full_until < _SOON * self._stretch
        self._stretch = self._longer_stretch() if is_soon else self._shortest_stretch
        self.tuning.control.begin_again()
        if "_runner" in vars(self):
            self._last_basis = self._saved_basis().portable()
        self._start_full(self._good_state(), self._good_step, max(target + 1, self._good_step + self._stretch))
        while self.full.step < target:
            self._full_step()
        self.step = target

    def state(self) -> Array:
        return self._in_own_units(self._runner.state()) if self._is_reduced else self.full.state()

    def checked_state(self) -> Array:
        try:
            return super().checked_state()
        except StepError:
            if not (self.settings.recover and self._is_reduced):
                raise
        self.rollbacks += 1
        self._fall_back(self.step)
        return super().checked_state()

    def rows_of_state(self, rows: Array) -> Array:
        if not self._is_reduced:
            return self.full.state()[rows]
        values = self._runner.state_rows(rows)
        return values if self._units is None else values * self._units[0, rows % self._units.size]

    def basis(self) -> Array | None:
        """It is collective where the variables have units of their own."""
        if not self._is_reduced:
            return None
        basis = self.adeim.space.basis_rows()
        if self._units is None:
            return basis
        return tsqr(basis * np.resize(self._units, len(basis))[:, np.newaxis], self.model.comm)[0]

    def sample_rows(self) -> Array | None:
        return self.adeim.sampler.sample_rows if self._is_reduced else None

    def choices(self) -> tuple[int, int] | None:
        if not self._is_reduced:
            return None
        return self.settings.refresh_every or self.tuning.control.length, self.tuning.evaluations

    def outcome(self) -> str:
        mean = self.tuning.report()["mean_refresh_every"]
        is_chosen = mean and self.settings.refresh_every is None
        return super().outcome() + (f" at a mean z of {mean:.1f}" if is_chosen else "")

    def report(self) -> dict[str, Any]:
        """Where an estimate or the budget watches the error, the indicator's guess at it brings no warning."""
        health = self.health
        return self.full.report() | {
            "adeim": self.tuning.report(),
            "rollbacks": self.rollbacks,
            "mean_indicator": health.mean_indicator,
            "largest_indicator": health.largest_indicator,
            "warnings": [] if self._is_watched else health.warnings(),
        }

    def _saved_basis(self) -> Checkpoint:
        return self.adeim.space.checkpoint().with_(units=self.tuning.sizes.units)

    def checkpoint(self) -> Checkpoint:
        """The window is a controller. Without it the run goes on by a new start-up."""
        if self._is_reduced:
            saved = Checkpoint({"state": self.state()}) | self._saved_basis().inside("basis")
            controllers = self.adeim.checkpoint().with_(good_step=self._good_step)
        else:
            saved = self.full.checkpoint() | (self._last_basis.inside("basis") if self._last_basis else Checkpoint())
            taken = self._snapshots[: max(len(self._snapshots) - (self._full_until - self.step), 0)]
            controllers = Checkpoint(numbered("snapshot", taken), {"snapshot_count": len(self._snapshots)})
        parts = {"health": Health.KEYS.saved(self.health), "tuning": self.tuning.saved()}
        sums: dict[str, Any] = {"newton_steps": self.full.newton_steps, "local_errors": self.tuning.losses}
        saved = (saved | self.tuning.sizes.measure.checkpoint()).with_(**sums, **_KEYS.saved(self))
        return saved.with_controllers(controllers.with_(**parts, **_CONTROLLER_KEYS.saved(self)))

    def restore(self, saved: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)
        self.full.newton_steps = saved.small["newton_steps"]
        self._last_basis = saved.part("basis").portable() if "basis" in saved.small else None
        if not (controllers := saved.controllers):
            self.tuning.losses = saved.small["local_errors"]
            self.start(saved.tall["state"], self.step)
        self.tuning.sizes.measure.restore(saved)
        if not controllers:
            return
        small = controllers.small
        _CONTROLLER_KEYS.restore(self, small)
        Health.KEYS.restore(self.health, small["health"])
        self.tuning.restore(small["tuning"])
        if self._is_reduced:
            self._last_basis = None
            self._adeim = self._new_adeim()
            self._adeim.restore(controllers, saved.part("basis"))
            self._runner = CycleRunner(self._adeim)
            self._good_step = small["good_step"]
        else:
            self.full.restore(saved)
            self._snapshots = np.zeros((small["snapshot_count"], self.model.rows.size))
            for number, snapshot in enumerate(controllers.columns("snapshot")):
                self._snapshots[number] = snapshot

    def close(self) -> None:
        self.full.close()
