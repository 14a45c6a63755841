"""Read a TOML case file, and print a commented one."""

import dataclasses
import json
import math
import re
import textwrap
import typing
from pathlib import Path
from typing import Any

from ..core.defaults import apply, complete_adeim
from ..core.errors import InputError, suggestion
from ..core.limits import CASE_BYTES
from ..core.parsing import read_toml
from ..core.settings import SECTIONS, Settings, all_keys
from ..core.text import decode
from ..problems.base import Problem


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return read_toml(text)
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = 'Each line is [section] or key = value, with text in "straight quotes" and numbers like 0.5.'
        if "\xa0" in line:
            hint = "The line holds a no-break space; retype its spaces."
        raise InputError(f"{path} is not valid TOML: {error}: {line.strip()[:100]!r}. {hint}") from None


def read_case(path: Path) -> dict[str, Any]:
    """The file's settings by ``section.key``, unchecked."""
    try:
        with open(path, "rb") as file:
            data = file.read(CASE_BYTES + 1)
        if len(data) > CASE_BYTES:
            raise InputError(f"{path} holds {path.stat().st_size:,} bytes; a case file may hold {CASE_BYTES:,}.")
        tables = _parse(decode(data), path)
    except OSError as error:
        raise InputError(f"Cannot read the case file {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file ({error}).") from None
    settings: dict[str, Any] = {}
    for section, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{path}: {section} stands outside any [section]. {suggestion(section, all_keys())}")
        settings |= {f"{section}.{key}": value for key, value in table.items()}
    if not settings:
        raise InputError(f"{path} holds no settings. `parallel-adeim case` prints a case file to start from.")
    return settings


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _line(key: str, value: Any, kind: Any) -> str:
    choices = typing.get_args(kind) if typing.get_origin(kind) is typing.Literal else ()
    return f"# {key} = {json.dumps(value, default=_listed)}" + (
        f"    # {' | '.join(map(str, choices))}" if choices else ""
    )


def commented_case(name: str, problem: Problem) -> str:
    """A case file that runs the problem with its defaults, and shows every setting in a comment."""
    lines = ["# Remove the # before a setting to change it.", "", "[problem]", f"name = {json.dumps(name)}"]
    hints = typing.get_type_hints(type(problem))
    lines += [_line(key, value, hints[key]) for key, value in dataclasses.asdict(problem).items()]  # type: ignore[call-overload]
    defaults = Settings()
    apply(defaults, {f"adeim.{key}": value for key, value in problem.adeim.items()}, all_keys())
    complete_adeim(defaults, {}, math.prod(problem.grid) * len(problem.variables))
    derived = ("basis_size", "samples", "startup_steps", "window", "window_rank", "point_count")
    shown = {f"adeim.{key}": getattr(defaults.adeim, key) for key in (*derived, *problem.adeim)} | {
        "run.grid": "x".join(map(str, problem.grid)),
        "run.dt": (dt := problem.dt or problem.time_step(problem.grid)),
        "run.end_time": problem.end_time,
        "run.steps": round(problem.end_time / dt),
        "output.probes": problem.probes or [[sum(ends) / 2 for ends in problem.domain]],
    }
    for section, kind in SECTIONS.items():
        lines += ["", f"[{section}]"]
        for field in dataclasses.fields(kind):
            value = field.default if field.metadata["example"] is None else field.metadata["example"]
            lines += textwrap.wrap(field.metadata["help"], 100, initial_indent="## ", subsequent_indent="## ")
            lines.append(_line(field.name, shown.get(f"{section}.{field.name}", value), field.type))
    return "\n".join(lines) + "\n"
