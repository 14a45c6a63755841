"""The settings and the parameters of a run that goes on."""

import copy
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.parsing import by_variable
from ..core.settings import Levels, Settings
from ..core.upgrades import upgraded_settings
from ..io.result import Result, file_of
from ..problems.base import Problem
from ..problems.parameters import as_declared, as_stored, chosen, same, settable, storable
from .resolve import apply, checked_copy, choose_method, set_end, with_parameters

#: What a restart may change. Anything else would make it another run.
CHANGEABLE = (
    "run.steps",
    "run.end_time",
    "run.max_wall_time",
    "output.save_every",
    "output.probe_every",
    "output.checkpoint_every",
    "output.checkpoint_interval",
)


def with_stored_parameters(problem: Problem, stored: Mapping[str, Any], overridden: Container[str]) -> Problem:
    """The problem with the parameters of a result. One chosen otherwise is refused, unless a setting overrode it."""
    present = storable(problem)
    changes = {}
    stored = {name: as_stored(value) for name, value in stored.items() if name != "name"}
    for name in chosen(problem).keys() & (present.keys() | stored.keys()):
        # Format version 1 did not store tuples, so a parameter that is missing there says nothing.
        known = name in stored or name not in settable(problem)
        if (
            known
            and f"problem.{name}" not in overridden
            and not same(present.get(name), stored.get(name, getattr(type(problem), name, None)))
        ):
            raise InputError(f"A restart keeps its settings and cannot change problem.{name}.")
    for name, value in stored.items():
        if name not in present or not same(present[name], value):
            changes[name] = as_declared(problem, name, value)
    return checked_copy(problem, changes)


def stored_settings(stored: Mapping[str, Mapping[str, Any]], changes: Mapping[str, Any], problem: Problem) -> Settings:
    """The settings that a result was run with, and what a restart changes of them."""
    settings = Settings({name: as_stored(value) for name, value in stored["problem"].items()})
    apply(settings, upgraded_settings(stored), problem)
    run = settings.run
    run.absolute_tolerance = run.absolute_tolerance or Levels((0.0,) * len(problem.variables))
    settings.run.max_wall_time = None
    # The command that began the run may be given again, so settings that stay as they are do no harm.
    before = settings.as_dict()
    asked = copy.deepcopy(settings)
    apply(asked, changes, problem)
    choose_method(asked, False)
    levels = by_variable("absolute_tolerance", asked.run.absolute_tolerance, len(problem.variables))
    asked.run.absolute_tolerance = Levels(levels)
    asked.problem |= storable(with_parameters(problem, changes))
    before["problem"] = storable(problem) | before["problem"]
    asked.problem["name"] = changes.get("problem.name", asked.problem["name"])
    for key in changes.keys() - CHANGEABLE:
        section, _, name = key.partition(".")
        if asked.as_dict()[section].get(name) != before[section].get(name):
            raise InputError(f"A restart keeps its settings and cannot change {key}, only {', '.join(CHANGEABLE)}.")
    if "run.steps" in changes and "run.end_time" in changes:
        raise InputError("Give steps or end_time, not both.")
    if "run.end_time" in changes:
        settings.run.steps = 0
    apply(settings, {key: changes[key] for key in changes.keys() & CHANGEABLE}, problem)
    set_end(settings)
    if settings.run.steady and settings.run.steps > 1:
        raise InputError("A steady run has no end that a restart could move.")
    return settings


def refuse_foreign(result: Result, path: Path, record: Mapping[str, Any]) -> None:
    """Raise InputError if a checkpoint is another run's. Before format 6 it has no name, and only settings tell."""
    run = file_of(result).run
    is_own = record["small"].get("recorder", {}).get("run", run) == run
    ours, theirs = (
        upgraded_settings(each) | {f"problem.{name}": value for name, value in each["problem"].items()}
        for each in (result.settings, record["settings"])
    )
    is_own &= all(same(ours[key], theirs[key]) for key in (ours.keys() & theirs.keys()).difference(CHANGEABLE))
    if not is_own:
        raise InputError(
            f"{path} belongs to another run than the result beside it. Move it away: the restart then takes the "
            "previous checkpoint, or starts from step 0."
        )
