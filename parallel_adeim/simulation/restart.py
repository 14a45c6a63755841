"""A run that goes on: with its own problem and no other, and with its stored settings and parameters."""

import copy
import json
import sys
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.arrays import Comm
from ..core.collective import on_each, on_root
from ..core.errors import InputError
from ..core.parsing import by_variable
from ..core.settings import Levels, Settings
from ..core.upgrades import upgraded_origin, upgraded_settings
from ..io.result import Result, Stored, file_of
from ..problems.base import Problem
from ..problems.fingerprint import Fingerprint, changed, fingerprint, initial_fingerprint
from ..problems.loader import load_problem, problem_file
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


@dataclass
class Origin:
    #: None in format version 1.
    fingerprint: Fingerprint | None
    #: The ``problem.*`` settings that were given, and so stood above the problem's own values.
    overridden: list[str]
    #: The absolute path and the text of the problem's file, if it was named by one.
    file: str | None = None
    source: bytes | None = None
    #: The names of ADEIM's rules that were the user's own.
    hooks: list[str] = field(default_factory=list)

    @classmethod
    def of_name(cls, name: str, given: Mapping[str, Any], marks: Fingerprint) -> "Origin":
        path = problem_file(name)
        overridden = [key for key in given if key.startswith("problem.")]
        return cls(marks, overridden, str(path.absolute()), path.read_bytes()) if path else cls(marks, overridden)

    @classmethod
    def of_result(cls, result: Stored) -> "Origin":
        path = problem_file(result.settings["problem"]["name"])
        stored = json.loads(file_of(result).bytes_of("problem_origin") or "{}")
        record = upgraded_origin(stored, result.settings["problem"], str(path) if path else None)
        source = file_of(result).bytes_of("problem_source")
        return cls(record["fingerprint"], record["overridden"], record["file"], source, record["hooks"])

    def texts(self) -> dict[str, bytes]:
        """Datasets for solution.h5."""
        record = {
            "file": self.file,
            "overridden": self.overridden,
            "fingerprint": self.fingerprint,
            "hooks": self.hooks,
        }
        return {"problem_origin": json.dumps(record).encode()} | (
            {"problem_source": self.source} if self.source else {}
        )


def _lies_inside(result: Stored, origin: Origin) -> bool:
    """Whether the problem's file, or the module that its name would import, is in the result's folder."""
    module = result.settings["problem"]["name"].rpartition(":")[0]
    if origin.file:
        places = [Path(origin.file)]
    else:
        stems = [] if not module or module in sys.modules else [Path(root, *module.split(".")) for root in sys.path]
        places = [place for stem in stems for place in (stem, stem.with_suffix(".py")) if place.exists()]
    folder = result.folder.resolve()
    return any((place.parent.resolve() / place.name).is_relative_to(folder) for place in places)


def _load(result: Stored, origin: Origin, source: bytes | None) -> Problem:
    name = result.settings["problem"]["name"]
    problem = load_problem(f"{origin.file}:{name.rpartition(':')[2]}" if origin.file else name, source)
    return with_stored_parameters(problem, result.settings["problem"], origin.overridden)


def _present_source(origin: Origin) -> bytes | None:
    return Path(origin.file).read_bytes() if origin.file and Path(origin.file).is_file() else None


def refuse_if_changed(result: Stored, problem: Problem, remedy: str, trust: bool = False) -> None:
    """Raise InputError unless `problem` is the one that it was run with."""
    origin = Origin.of_result(result)
    present = fingerprint(problem)
    if (stored := origin.fingerprint) is not None:
        present |= initial_fingerprint(problem, result.settings["run"]["grid"])
    elif origin.source and origin.source != _present_source(origin):
        if not trust:
            raise InputError(
                f"The problem's file has changed since {result.folder} was run. With --trust, the stored copy runs "
                f"and shows whether that matters. {remedy}"
            )
        stored = fingerprint(_load(result, origin, origin.source))
    values = storable(problem)  # an instance in the problem's file may have been given others
    parameters = (
        name for name, v in result.settings["problem"].items() if name != "name" and not same(v, values.get(name))
    )
    if path := (stored is not None and changed(stored, present)) or next(parameters, None):
        raise InputError(f"The problem has changed since {result.folder} was run, in `{path}`. {remedy}")


def problem_to_continue(
    result: Stored, problem: Problem | str | None, given: Mapping[str, Any], trust: bool, comm: Comm
) -> tuple[Problem, Origin]:
    """The given problem, or else the result's own, with the result's parameters. Collective.

    Code that the folder holds runs only with `trust`, or if the user names its file.
    """
    name = result.settings["problem"]["name"]
    is_own = problem is None or problem == name

    def find() -> tuple[Origin, bytes | None]:
        origin = Origin.of_result(result)
        present = _present_source(origin)
        named = problem_file(name) if name in (problem, given.get("problem.name")) else None
        if named and named.is_file() and not (present and named.samefile(origin.file or "")):
            origin.file = str(named.absolute())
            present = _present_source(origin)
        is_held = (origin.source and not present) or (not named and _lies_inside(result, origin))
        if is_own and is_held and not trust:
            raise InputError(
                f"The problem's code would be taken from {result.folder}, and could do anything. If you trust that "
                "folder, add --trust, or trust=True in Python. Or give your own copy of the problem."
            )
        return origin, present or origin.source

    origin, source = on_root(comm, find)

    def load() -> Problem:
        if is_own:
            return _load(result, origin, source)
        passed: Any = load_problem(problem) if isinstance(problem, str) else problem
        return with_stored_parameters(passed, result.settings["problem"], given)

    loaded = on_each(comm, load)
    if list(loaded.variables) != result.variables:
        raise InputError(f"{result.folder} was run with the variables {result.variables}; the problem now has others.")
    remedy = "Undo that, or start a new run."
    if source != origin.source:
        remedy += f" If {origin.file} is moved away, a restart with --trust uses the result's own copy of it."
    elif problem is None and not origin.file:
        remedy += " An array that was passed to the problem is not stored: pass that problem to the restart too."
    on_root(comm, lambda: refuse_if_changed(result, loaded, remedy, trust))
    return loaded, origin
