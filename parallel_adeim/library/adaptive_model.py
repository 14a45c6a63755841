"""ADEIM inside a user's own time loop."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..adeim.predictor_choice import refuse_unstable
from ..adeim.rules import Hooks
from ..adeim.stepper import REMEDY, AdeimStepper
from ..core.arrays import Array, Comm
from ..core.checkpoint import Checkpoint
from ..core.collective import on_each
from ..core.defaults import adeim_rules, apply_over_preset, complete_adeim, refuse_broken
from ..core.errors import HookError, InputError, RunError, StepError
from ..core.hooks import refuse_unlike
from ..core.parsing import convert
from ..core.petsc import in_turn
from ..core.settings import Settings, all_keys
from ..integrate.reference import ErrorEstimate, remedies
from ..integrate.stepper import Moment, Trackers, merged
from .inputs import same_on_all_ranks
from .mass import model_of
from .saved_state import pack, unpack
from .system import System
from .system_model import Equations, full_stepper

_KEYS = [key for key in all_keys() if key.startswith(("adeim.", "solver.", "run.preset", "output.estimate_error"))]
_KEYS.remove("solver.single_precision")
#: The error estimate shares out its accuracy over a run whose end it is not told. It expects so many steps at first,
#: and later two to four times as many as there have been.
_FIRST_HORIZON = 256


def _read_settings(given: Any, equations: Equations) -> Settings:
    if not isinstance(given, Mapping):
        raise InputError('settings must be a dictionary such as {"adeim.basis_size": 6}.')
    if unused := [key for key in given if key in all_keys() and key not in _KEYS]:
        raise InputError(f"{unused[0]} does not apply to an AdaptiveModel: the time loop and the files are yours.")
    settings = Settings()
    apply_over_preset(settings, given, _KEYS)
    complete_adeim(settings, given, equations.pattern.count)
    refuse_broken(adeim_rules(settings.adeim, equations.pattern.count))
    settings.output.estimate_error = settings.output.estimate_error is not False
    return settings


class AdaptiveModel:
    """Steps a System by `dt`: with its full model at first, then by ADEIM, and in full again where that goes bad.

    All methods but `state` and `sample_rows` are collective, and all ranks raise InputError or RunError
    together. Warnings also go to the logger ``parallel_adeim``. Call `close` at the end, or use ``with``.

    Args:
        system: the equations and their initial state.
        dt: the time step.
        settings: the ``adeim.`` and ``solver.`` keys of a case file, ``run.preset`` and ``output.estimate_error``.
        check: whether `System.check` runs first.
        update, score_rows, points, predictor: your own rules in place of ADEIM's, as in `simulate`.

    >>> import scipy.sparse
    >>> from parallel_adeim import System
    >>> rates = np.linspace(1, 2, 50)
    >>> decay = System(
    ...     np.ones(50), lambda q, t: -rates * q, scipy.sparse.eye(50), lambda rows, _: lambda q, t: -rates[rows] * q
    ... )
    >>> with AdaptiveModel(decay, dt=0.01) as model:
    ...     for _ in range(100):
    ...         model.step()
    >>> model.basis().shape, np.allclose(model.state(), np.exp(-rates), atol=1e-3)
    ((50, 5), True)
    """

    @in_turn
    def __init__(
        self,
        system: System,
        dt: float,
        settings: Mapping[str, Any] | None = None,
        *,
        check: bool = True,
        update: Callable[..., Any] | None = None,
        score_rows: Callable[[Array, Array, Array], Any] | None = None,
        points: Callable[[Array, Comm], Any] | None = None,
        predictor: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"system must be a System, not {type(system).__name__}.")
        equations = system._equations
        comm = system._comm
        given = {} if settings is None else settings
        self._dt: float = on_each(comm, lambda: convert("dt", dt, float, positive=True))
        chosen = on_each(comm, lambda: _read_settings(given, equations))
        same_on_all_ranks("dt", self._dt, comm)
        for key in _KEYS:
            same_on_all_ranks(key, _value(chosen, key), comm)
        self._hooks = Hooks(update, score_rows, points, predictor)
        refuse_unlike(self._hooks.functions, comm)
        self._hooks.refuse_conflicts(chosen.adeim)
        if check:
            system.check(time=equations.time + self._dt)  # a source may be zero at the start
        self._given = {key: _value(chosen, key) for key, value in given.items() if value is not None}
        self._comm = comm.Dup()
        self._closed = False
        self._mass = system._mass
        self._model = model = model_of(equations, self._mass, self._comm, _FIRST_HORIZON * self._dt)
        with np.errstate(all="ignore"):
            try:
                refuse_unstable(model, model.initial_state(), self._dt, chosen.adeim)
            except InputError:
                self._comm.Free()
                raise
            self._build(chosen)
            self._stepper.start(model.initial_state())
            self._trackers.start()

    def _build(self, settings: Settings) -> None:
        model = self._model
        self._settings = settings
        self._has_warned = False
        model.memory.tell = self._log
        self._failure: str | None = None
        full = full_stepper(model, self._dt, settings.solver)
        self._stepper = AdeimStepper(model, full, settings, self._hooks, model.time_scale)
        self._trackers = Trackers()
        self._estimate = None
        if settings.output.estimate_error:
            reduction = REMEDY + " Give `scales` if rows differ in their units."
            if model.equations.step is not None:
                reduction += " Check that `step` solves dq/dt = rhs."
            self._estimate = ErrorEstimate(self._stepper, model.time_scale, self._dt, remedies("Lower dt.", reduction))
            self._trackers.append(self._estimate)

    @property
    def time(self) -> float:
        """Of the present state."""
        return self._model.equations.time + self._stepper.time

    @property
    def steps(self) -> int:
        """The steps so far, start-up included."""
        return self._stepper.step

    @property
    def fallback_steps(self) -> int:
        """The full steps after the start-up."""
        return self._stepper.fallback_steps

    @property
    def choices(self) -> dict[str, Any]:
        """The settings in use, given or chosen, as under ``adeim`` in a run's summary."""
        return self._stepper.tuning.report()

    @property
    def warnings(self) -> list[str]:
        """Why the result may be wrong, as of the latest estimate; empty if there is no reason to think so."""
        if self._failure:
            return [self._failure]
        return list(merged([self._stepper.report(), *self._trackers.reports()])["warnings"])

    @in_turn
    def step(self) -> None:
        """Advance by dt. Raises RunError if neither ADEIM nor the full model can."""
        self._refuse_unusable()
        stepper = self._stepper
        rollbacks = self._stepper.rollbacks
        target = stepper.step + 1
        self._failure = f"Step {target} was broken off by an exception."
        try:
            with np.errstate(all="ignore"):  # the steppers find and name what is not finite
                stepper.advance(target)
        except (StepError, HookError) as error:
            self._failure = f"step {target} (t = {self._model.equations.time + target * self._dt:.6g}): {error}"
            self._model.raise_failure()
            raise RunError(self._failure) from error.__cause__
        self._failure = None
        if stepper.rollbacks > rollbacks:
            self._model.raise_failure()
        if stepper.touched_all_rows:
            self._track(self._estimate is None or self._estimate.is_due, may_warn=self.steps >= _FIRST_HORIZON)

    def state(self, rows: Any = None) -> Array:
        """A copy of this rank's rows now. With `rows`, which index that array, only those are computed."""
        self._refuse_failed()
        scales = self._model.equations.scales
        if rows is None:
            return self._stepper.state() * scales
        rows = np.asarray(rows, None if np.size(rows) else np.int64)
        if rows.dtype.kind not in "iu" or ((rows < -scales.size) | (rows >= scales.size)).any():
            raise InputError(f"rows must be whole numbers that index this rank's {scales.size} rows.")
        places = rows.ravel().astype(np.int64) % max(scales.size, 1)
        return (self._stepper.rows_of_state(places) * scales[places]).reshape(rows.shape)

    def basis(self) -> Array | None:
        """A copy of this rank's rows of the orthonormal V, shaped (rows, vectors); None during full steps.

        Like the states in it, V is scaled: it spans ``state() / scales``. Collective.
        """
        self._refuse_failed()
        return self._stepper.basis()

    @property
    def sample_rows(self) -> Array | None:
        """The rows that are sampled now, as ascending indices into `state` and `basis`; None during full steps."""
        self._refuse_failed()
        rows = self._stepper.sample_rows()
        return None if rows is None else rows.copy()

    @in_turn
    def estimated_error(self) -> float | None:
        """The run's error so far: that of its worst variable over its signal, against an accurate solution.

        It is None with ``output.estimate_error`` off, or if that solution failed, which is then a warning.
        """
        self._refuse_failed()
        if not self._closed:
            self._track(True)
        return self._estimate.reference.error if self._estimate else None

    def _track(self, is_frame: bool, may_warn: bool = True) -> None:
        """A state that counts as a frame brings the estimate up to date, and may bring the first warning.

        In a run's first steps the signals are still small, and so a warning would often prove needless.
        """
        if self._estimate:
            self._estimate.reference.budget.end_time = self._dt * max(_FIRST_HORIZON, 2 << self.steps.bit_length())
        with np.errstate(all="ignore"):
            self._trackers.see(Moment(is_frame=is_frame))
        if is_frame and may_warn and not self._has_warned and (warnings := self.warnings):
            self._has_warned = True
            self._log(f"At t = {self.time:.6g}: {warnings[0]}")

    def _log(self, text: str) -> None:
        if self._comm.rank == 0:
            logging.getLogger("parallel_adeim").warning("%s", text)

    def checkpoint(self) -> dict[str, Array]:
        """All that `restore` needs, as plain arrays: store them with ``np.savez``, HDF5 or anything else."""
        self._refuse_unusable()
        model = self._model
        stepper = self._stepper
        settings = self._settings
        saved = Checkpoint({"scales": model.equations.scales} | model.saved_origin())
        saved |= stepper.checkpoint().inside("stepper")
        saved |= self._trackers.checkpoint()
        saved = saved.with_(
            fixed=self._fixed(),
            settings={key: _value(settings, key) for key in _KEYS},
            start_time=model.equations.time,
            hooks=self._hooks.names,
        )
        return pack(saved, model.rows, model.equations.pattern)

    def _fixed(self) -> dict[str, Any]:
        equations = self._model.equations
        return {"dt": self._dt, "scheme": equations.scheme, "variables": equations.variables, "mass": bool(self._mass)}

    @in_turn
    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Go on where `checkpoint` was made, with its time, scales and settings; within one release, exactly.

        Raises InputError, and changes nothing, if it is damaged, is of another system, or contradicts dt, a setting
        or the rules that this model was given.
        """
        self._refuse_closed()
        saved = unpack(checkpoint, self._model.rows, self._model.equations.pattern)
        stored = {"mass": False} | saved.small["settings"] | saved.small["fixed"]
        for key, value in (self._given | self._fixed()).items():
            if stored.get(key, value) != value:
                raise InputError(f"The checkpoint has {key} = {stored[key]!r}, and this model {value!r}.")
        self._hooks.refuse_unless(saved.small["hooks"], "The checkpoint", "Pass the same to `AdaptiveModel` again.")
        equations = dataclasses.replace(
            self._model.equations, scales=saved.tall["scales"], time=saved.small["start_time"]
        )
        self._free_solvers()
        self._model = model_of(equations, self._mass, self._comm, self._model.time_scale)
        self._model.origin = saved.tall.get("origin", self._model.initial_state())  # it was not kept before format 7
        self._build(_stored_settings(stored))
        with np.errstate(all="ignore"):
            self._stepper.restore(saved.part("stepper"))
            self._trackers.restore(saved)

    def _refuse_closed(self) -> None:
        if self._closed:
            raise InputError("This AdaptiveModel has been closed.")

    def _refuse_failed(self) -> None:
        if self._failure:
            raise RunError(f"This AdaptiveModel has failed, and needs `restore`. {self._failure}")

    def _refuse_unusable(self) -> None:
        self._refuse_closed()
        self._refuse_failed()

    def _free_solvers(self) -> None:
        self._stepper.close()
        self._trackers.close()

    @in_turn
    def close(self) -> None:
        """Estimate the last state's error, and free the solvers. The results can still be read."""
        if not self._closed:
            if not self._failure:
                self._track(True)
            self._free_solvers()
            self._comm.Free()
            self._closed = True

    def __enter__(self) -> "AdaptiveModel":
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error is None or self._comm.size == 1:  # after one rank's exception, closing would hang
            self.close()


def _value(settings: Settings, key: str) -> Any:
    section, _, name = key.partition(".")
    return getattr(getattr(settings, section), name)


def _stored_settings(stored: Mapping[str, Any]) -> Settings:
    settings = Settings()
    apply_over_preset(settings, {key: stored[key] for key in _KEYS if key in stored}, _KEYS)
    return settings
