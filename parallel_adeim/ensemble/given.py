"""An ensemble's members, from sequences of values or from ranges."""

import itertools
import numbers
import operator
import re
import typing
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError, suggestion
from ..core.limits import MEMBERS, refuse_beyond
from ..core.parsing import convert
from ..problems.base import Problem
from ..problems.parameters import settable
from .table import KINDS, MemberTable


def _spelling(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Parameters:
    """The parameters of a problem, as users may write them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._hints = typing.get_type_hints(type(problem))
        self.names = settable(problem)

    def find(self, written: str) -> str | None:
        """With or without ``problem.``, and in any letter case that leaves no doubt."""
        bare = re.sub(r"(?i)^\s*problem\.", "", written).strip()
        alike = [name for name in self.names if _spelling(name) == _spelling(bare)]
        return bare if bare in alike else alike[0] if len(alike) == 1 else None

    def kind(self, name: str) -> str:
        hint = self._hints[name]
        value = getattr(self._problem, name)
        for kind, stands_for in KINDS.items():
            if hint in (stands_for, stands_for | None):
                return kind
        if isinstance(value, numbers.Real) and typing.get_origin(hint) is not typing.Literal:
            return "float"
        raise InputError(f"{name} is not a number, so members cannot differ in it. Use --set, or a sweep.")

    def columns(self, written: Iterable[Any]) -> tuple[list[str], list[str]]:
        """The names and kinds of these parameters."""
        names: list[str] = []
        for text in map(str, written):
            if (name := self.find(text)) is None:
                hint = suggestion(text.removeprefix("problem."), self.names)
                raise InputError(f"{text!r} is no parameter of {type(self._problem).__name__}. {hint}")
            if name in names:
                raise InputError(f"{name} is given twice.")
            names.append(name)
        return names, [self.kind(name) for name in names]


def number(name: str, value: Any, kind: str) -> float:
    value = value.item() if isinstance(value, np.generic) else value
    return float(convert(name, int(value) if kind == "bool" and value in (0, 1) else value, KINDS[kind]))


def refuse_many_members(count: int) -> None:
    refuse_beyond(count, MEMBERS, "members or more", "Split them among several ensembles.")


def from_sequences(members: Mapping[str, Iterable[Any]], problem: Problem) -> MemberTable:
    if not hasattr(members, "items") or not (given := dict(members.items())):
        raise InputError('`members` must map parameters to sequences of values, such as {"rate": [1.0, 2.0]}.')
    names, kinds = Parameters(problem).columns(given)
    columns: list[list[float]] = []
    for name, kind, values in zip(names, kinds, given.values(), strict=True):
        if isinstance(values, str | bytes | Mapping | set) or not np.iterable(values):
            raise InputError(f"members: {name} must be a sequence with one value a member, not {values!r}.")
        refuse_many_members(operator.length_hint(values))
        values = list(itertools.islice(values, MEMBERS + 1))  # an iterator may never end
        refuse_many_members(len(values))
        columns.append([number(f"Cannot run member {n}: {name}", value, kind) for n, value in enumerate(values)])
        if len(columns[-1]) != len(columns[0]):
            raise InputError(f"members: {names[0]} has {len(columns[0])} values and {name} has {len(columns[-1])}.")
    if not columns[0]:
        raise InputError("There are no members: the sequences are empty.")
    return MemberTable(names, kinds, np.array(columns).T.copy())


def from_ranges(ranges: Sequence[str], count: int, seed: int, problem: Problem) -> MemberTable:
    """A scrambled Sobol sequence in ranges written as NAME=LOW:HIGH. Whole numbers include both ends."""
    from scipy.stats import qmc

    if not 1 <= count <= MEMBERS or seed < 0:
        raise InputError(f"--count must lie between 1 and {MEMBERS:,}, and --seed must not be negative.")
    parts = [re.fullmatch(r"([^=]+)=([^:]+):([^:]+)", text) for text in ranges]
    for text, part in zip(ranges, parts, strict=True):
        if part is None:
            raise InputError(f"--vary {text}: expected problem.NAME=LOW:HIGH. For listed values, use --members.")
    written = [part.groups() for part in parts if part]
    names, kinds = Parameters(problem).columns(name for name, _, _ in written)
    with warnings.catch_warnings(action="ignore"):  # a count that is no power of 2 is merely less even
        values = qmc.Sobol(len(names), seed=seed).random(count)
    for column, (name, kind, (_, *ends)) in enumerate(zip(names, kinds, written, strict=True)):
        low, high = (number(f"--vary {name}", end, kind) for end in ends)
        if not low < high:
            raise InputError(f"--vary {name}={':'.join(ends)}: LOW must be below HIGH. For one value, use --set.")
        shares = values[:, column]
        values[:, column] = low + (shares * (high - low) if kind == "float" else np.floor(shares * (high - low + 1)))
    return MemberTable(names, kinds, values)
