"""Find a problem by name: built in, ``module:name`` or ``file.py:name``."""

import importlib
import importlib.util
import itertools
import sys
import traceback
from pathlib import Path
from typing import Any

from ..core.errors import InputError, suggestion
from .base import Problem

BUILT_IN = {
    "mixing-layer": f"{__package__}.mixing_layer:MixingLayer",
    "detonation": f"{__package__}.detonation:Detonation",
}
DEFAULT = "mixing-layer"
_FILES_RUN = itertools.count()


def problem_file(name: str) -> Path | None:
    """The file in a name of the form ``file.py:name``."""
    place = name.rpartition(":")[0]
    return Path(place) if place.endswith(".py") else None


def failure(error: BaseException) -> str:
    """An exception from a user's code in one line, with the last place in that code."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[1])
    theirs = [f for f in frames if not f.filename.startswith((ours, "<")) and "-packages" not in f.filename]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"


def name_of(problem: Problem) -> str:
    """The name under which `load_problem` finds a problem's class."""
    kind = type(problem)
    name = f"{kind.__module__}:{kind.__name__}"
    return next((short for short, long in BUILT_IN.items() if long == name), name)


def is_built_in(problem: Problem) -> bool:
    return name_of(problem) in BUILT_IN


def _run_file(path: Path, source: bytes | None) -> Any:
    if source is None and not path.is_file():
        raise InputError(f"The problem file {path} does not exist.")
    module = type(sys)(f"problem_file_{next(_FILES_RUN)}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    if (beside := str(path.parent.absolute())) not in sys.path:  # for its helpers
        sys.path.append(beside)
    exec(compile(source or path.read_bytes(), path, "exec"), vars(module))
    return module


def load_problem(name: str, source: bytes | None = None) -> Problem:
    """The named problem, with its default parameters. `source` stands in for the content of its file."""
    place, _, attribute = BUILT_IN.get(name.lower().replace("_", "-"), name).rpartition(":")
    if not place:
        raise InputError(f"Unknown problem {name}. {suggestion(name, BUILT_IN)} Yours is file.py:Name or module:Name.")
    try:
        path = problem_file(name)
        module = _run_file(path, source) if path else importlib.import_module(place)
        found = {
            key: value
            for key, value in vars(module).items()
            if isinstance(value, Problem) or (isinstance(value, type) and Problem in value.__mro__[1:])
        }
        if attribute not in found:
            raise InputError(f"{place} has no Problem named {attribute}. {suggestion(attribute, found)}")
        problem = found[attribute]
        return problem if isinstance(problem, Problem) else problem()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot load the problem {name}: {failure(error)}") from None
