"""ADEIM inside a user's own time loop."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adeim.advice import CostAdvice
from ..adeim.predictor_choice import refuse_unstable
from ..adeim.stepper import AdeimStepper
from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.collective import on_each
from ..core.defaults import adeim_rules, apply_over_preset, complete_adeim, complete_predictor, refuse_broken
from ..core.errors import InputError, RunError, StepError
from ..core.parsing import convert
from ..core.settings import Settings, all_keys
from ..integrate.attribution import Attribution, Remedies, adeim_remedy
from ..integrate.estimate import Companion
from .inputs import same_on_all_ranks
from .saved_state import pack, unpack
from .system import System
from .system_model import Equations, SystemModel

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

    `settings` takes the ``adeim.`` and ``solver.`` keys of a case file, ``run.preset`` and ``output.estimate_error``.
    Unless `check` is false, `System.check` runs first. Warnings also go to the logger ``parallel_adeim``.

    All methods but `state` are collective, and all ranks raise InputError or RunError together. Call `close` at the
    end, or use ``with``.
    """

    def __init__(
        self, system: System, dt: float, settings: Mapping[str, Any] | None = None, *, check: bool = True
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"system must be a System, not {type(system).__name__}.")
        equations, comm, given = system._equations, system._comm, {} if settings is None else settings
        self._dt: float = on_each(comm, lambda: convert("dt", dt, float, positive=True))
        chosen = on_each(comm, lambda: _read_settings(given, equations))
        same_on_all_ranks("dt", self._dt, comm)
        for key in _KEYS:
            same_on_all_ranks(key, _value(chosen, key), comm)
        if check:
            system.check(time=equations.time + self._dt)  # a source may be zero at the start
        self._given = {key: _value(chosen, key) for key, value in given.items() if value is not None}
        self._comm, self._closed = comm.Dup(), False
        self._model = model = SystemModel(equations, self._comm, _FIRST_HORIZON * self._dt)
        with np.errstate(all="ignore"):
            try:
                model.stable_step()
                complete_predictor(chosen.adeim, equations.scheme, self._dt, model.stable_step)
                refuse_unstable(model, model.initial_state(), self._dt, chosen.adeim)
            except InputError:
                self._comm.Free()
                raise
            self._build(chosen)
            self._stepper.start(model.initial_state())
            if self._companion:
                self._companion.start(model.initial_state())
        self._adviser = CostAdvice(self._stepper, model, False)

    def _build(self, settings: Settings) -> None:
        model, dt, estimated = self._model, self._dt, settings.output.estimate_error
        self._settings, self._warned = settings, False
        self._failure: str | None = None
        self._stepper = AdeimStepper(model, dt, settings.adeim, settings.solver, estimated=estimated)
        reduction = adeim_remedy(settings.adeim.refresh_every is None) + " Give `scales` if rows differ in their units."
        reduction += " Check that `step` solves dq/dt = rhs." * (model.equations.step is not None)
        attribution = Attribution(model, dt, settings.solver, Remedies("Lower dt.", reduction))
        self._companion = (
            Companion(model, self._stepper, None, model.time_scale, dt, attribution) if estimated else None
        )

    @property
    def time(self) -> float:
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
        found = self._stepper.report()["warnings"] + (self._companion.report()["warnings"] if self._companion else [])
        return [self._failure] if self._failure else list(found)

    def step(self) -> None:
        """Advance by dt. Raises RunError if neither ADEIM nor the full model can."""
        self._refuse_unusable()
        stepper, rollbacks = self._stepper, self._stepper.rollbacks
        target = stepper.step + 1
        self._failure = f"Step {target} was broken off by an exception."
        try:
            with np.errstate(all="ignore"):  # the steppers find and name what is not finite
                stepper.advance(target)
        except StepError as error:
            self._failure = f"step {target} (t = {self._model.equations.time + target * self._dt:.6g}): {error}"
            self._model.raise_failure()
            raise RunError(self._failure) from None
        self._failure = None
        if stepper.rollbacks > rollbacks:
            self._model.raise_failure()
        if advice := self._adviser.after_step():
            self._log(advice)
        if stepper.touched_all_rows and (self._companion is None or self._companion.is_due):
            self._judge()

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

    def estimated_error(self) -> float | None:
        """The relative error of the scaled state now, against an accurate solution of dq/dt = f(q, t).

        It is None with ``output.estimate_error`` off, or if that solution failed, which is then a warning.
        """
        self._refuse_failed()
        if not self._closed:
            self._judge()
        return self._companion.error if self._companion else None

    def _judge(self) -> None:
        """Bring the estimate up to date, and log the first warning."""
        if self._companion and self.steps:
            self._companion.budget.end_time = self._dt * max(_FIRST_HORIZON, 2 << self.steps.bit_length())
            with np.errstate(all="ignore"):
                self._companion.follow(saved=True)
        if not self._warned and (warnings := self.warnings):
            self._warned = True
            self._log(f"At t = {self.time:.6g}: {warnings[0]}")

    def _log(self, text: str) -> None:
        if self._comm.rank == 0:
            logging.getLogger("parallel_adeim").warning("%s", text)

    def checkpoint(self) -> dict[str, Array]:
        """All that `restore` needs, as plain arrays: store them with ``np.savez``, HDF5 or anything else."""
        self._refuse_unusable()
        model, stepper, settings = self._model, self._stepper, self._settings
        saved = Checkpoint({"scales": model.equations.scales}) | stepper.checkpoint().inside("stepper")
        if self._companion:
            saved |= self._companion.checkpoint().inside("companion")
        saved = saved.with_(
            fixed=self._fixed(),
            settings={key: _value(settings, key) for key in _KEYS},
            start_time=model.equations.time,
            stable_step=model.stable_step(),
            fallback_steps=stepper.fallback_steps,
        )
        return pack(saved, model.rows, model.equations.pattern)

    def _fixed(self) -> dict[str, Any]:
        equations = self._model.equations
        return {"dt": self._dt, "scheme": equations.scheme, "variables": equations.variables}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Go on exactly where `checkpoint` was made, with its time, scales and settings.

        Raises InputError, and changes nothing, if it is damaged, is of another system, or contradicts dt or a setting
        that this model was given.
        """
        self._refuse_closed()
        saved = unpack(checkpoint, self._model.rows, self._model.equations.pattern)
        stored = saved.small["settings"] | saved.small["fixed"]
        for key, value in (self._given | self._fixed()).items():
            if stored.get(key, value) != value:
                raise InputError(f"The checkpoint has {key} = {stored[key]!r}, and this model {value!r}.")
        equations = dataclasses.replace(
            self._model.equations, scales=saved.tall["scales"], time=saved.small["start_time"]
        )
        self._free_solvers()
        self._model = SystemModel(equations, self._comm, self._model.time_scale, saved.small["stable_step"])
        self._build(_stored_settings(stored))
        with np.errstate(all="ignore"):
            self._stepper.restore(saved.part("stepper"))
            if self._companion:
                self._companion.restore(saved.part("companion"))
        self._stepper.fallback_steps = saved.small["fallback_steps"]
        self._adviser = CostAdvice(self._stepper, self._model, False)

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
        if self._companion:
            self._companion.close()

    def close(self) -> None:
        """Estimate the last state's error, and free the solvers. The results can still be read."""
        if not self._closed:
            if not self._failure:
                self._judge()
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
