"""An ensemble's members, from sequences, ranges or a table. No column of a table is left out without a word."""

import itertools
import numbers
import operator
import re
import typing
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..core.limits import MEMBER_VALUES, MEMBERS, refuse_beyond
from ..core.parsing import convert
from ..core.sheet import Sheet, is_date, is_value, read_sheet
from ..problems.base import Problem
from ..problems.data_files import real_values
from ..problems.parameters import settable
from ..problems.translate import numeric
from .table import KINDS, MemberTable, entry_names, split_entry

_RANGE = re.compile(r"([^=]+)=\s*(?:([a-zA-Z-]+)\s*:)?([^:]+):([^:]+)")
_FORMS = {
    "uniform": "LOW:HIGH",
    "log": "log:LOW:HIGH",
    "normal": "normal:MEAN:SD",
    "lognormal": "lognormal:MEDIAN:SIGMA",
}
#: Sobol points are multiples of twice this, and may be 0.
_HALF_A_POINT = 2.0**-31
#: Titles of a column that names the members. ERT writes REAL, PEST++ real_name, and Dakota eval_id.
_ID = re.compile(
    r"(?i)((member|case|run|sample|row|sim\w*|eval|real(i[sz]ation)?)[\s_]?)?(id|name|label|index|no\.?|nr\.?|number|#)?"
    r"|unnamed: 0"
)
#: What those programs add for their own use.
_BOOKKEEPING = re.compile(r"(?i)interface|iter(ation)?|ensemble|date")
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|totale|suma):?")


def _spelling(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Parameters:
    """The parameters of a problem, as users may write them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._hints = typing.get_type_hints(type(problem))
        self.names = settable(problem)

    def find(self, written: str) -> str | None:
        """With or without ``problem.`` or ERT's ``GROUP:``, in any letter case that leaves no doubt, and maybe with an
        index.
        """
        parts = re.fullmatch(r"(?is)\s*(?:problem\.|\w+:)?(.*?)\s*((?:\[[\d, ]*\d\])*)\s*", written)
        bare, index = parts.groups() if parts else ("", "")
        alike = [name for name in self.names if _spelling(name) == _spelling(bare)]
        name = bare if bare in alike else alike[0] if len(alike) == 1 else None
        return name and name + "".join(f"[{i}]" for i in split_entry(index)[1])

    def default(self, name: str) -> Array:
        """The problem's own value; a 0 if that is no number."""
        value = numeric(getattr(self._problem, name))
        return np.zeros(()) if value is None else value

    def _kind(self, name: str) -> str:
        hint = self._hints[name]
        for kind, stands_for in KINDS.items():
            if hint in (stands_for, stands_for | None):
                return kind
        if self.default(name).ndim:
            return "int" if set(typing.get_args(hint)) - {...} == {int} else "float"
        if isinstance(getattr(self._problem, name), numbers.Real) and typing.get_origin(hint) is not typing.Literal:
            return "float"
        raise InputError(f"{name} is not a number, so members cannot differ in it. Use --set, or a sweep.")

    def entries(self, written: str) -> list[str]:
        """The columns that it stands for: one, or all of an array's."""
        if (name := self.find(written)) is None:
            hint = suggestion(split_entry(written.removeprefix("problem."))[0], self.names)
            raise InputError(f"{written!r} is no parameter of {type(self._problem).__name__}. {hint}")
        parameter, index = split_entry(name)
        shape = self.default(parameter).shape
        if len(index) > len(shape) or any(map(operator.ge, index, shape)):
            own = f"has the shape {shape}, and entries count from 0" if shape else "is no array"
            raise InputError(f"There is no {name}: {parameter} {own}.")
        return entry_names(name, shape[len(index) :])

    def kinds(self, names: Sequence[str]) -> list[str]:
        if len(set(names)) < len(names):
            raise InputError(f"{next(name for name in names if names.count(name) > 1)} is given twice.")
        return [self._kind(split_entry(name)[0]) for name in names]

    def columns(self, written: Iterable[str]) -> tuple[list[str], list[str]]:
        """The names and kinds of these columns."""
        names = []
        for text in written:
            if len(entries := self.entries(text)) != 1:
                raise InputError(f"{text} is an array. Give it a column for each entry: {', '.join(entries[:2])}, …")
            names += entries
        return names, self.kinds(names)

    def completed(self, table: MemberTable) -> MemberTable:
        """With the problem's own values for the entries of its arrays that the table leaves out."""
        own: dict[str, float] = {}
        for parameter in dict.fromkeys(split_entry(name)[0] for name in table.names):
            default = self.default(parameter)
            own |= dict(zip(entry_names(parameter, default.shape), default.flat, strict=True))
        for name in table.names:
            del own[name]
        refuse_many_values(len(table), len(table.names) + len(own))
        values = np.hstack([table.values, np.tile(np.array([*own.values()], float), (len(table), 1))])
        return replace(table, names=[*table.names, *own], kinds=table.kinds + self.kinds([*own]), values=values)


def number(name: str, value: Any, kind: str) -> float:
    value = value.item() if isinstance(value, np.generic) else value
    with suppress(TypeError, ValueError, OverflowError):  # numpy.savetxt writes true as 1.0e+00
        value = int(float(value)) if kind == "bool" and float(value) in (0, 1) else value
    return float(convert(name, value, KINDS[kind]))


def refuse_many_members(count: int) -> None:
    refuse_beyond(count, MEMBERS, "members or more", "Split them among several ensembles.")


def refuse_many_values(members: int, columns: int) -> None:
    refuse_beyond(
        members * columns, MEMBER_VALUES, "values of parameters", "Split the members among several ensembles."
    )


def _given_values(written: str, values: Any, names: list[str], kind: str, shape: tuple[int, ...]) -> Array:
    """A row a member."""
    if isinstance(values, str | bytes | Mapping | set) or not np.iterable(values):
        raise InputError(f"members: {written} must be a sequence with one value a member, not {values!r}.")
    refuse_many_members(operator.length_hint(values))
    values = np.asarray(values) if hasattr(values, "dims") or hasattr(values, "columns") else values
    values = list(itertools.islice(values, MEMBERS + 1))  # an iterator may never end
    refuse_many_members(len(values))
    refuse_many_values(len(values), len(names))
    if shape and values and (values := real_values(values, f"members: {written}")).shape[1:] != shape:
        raise InputError(f"members: {written} has the shape {values.shape}, and needs (members, {str(shape)[1:]}.")
    found = [
        number(f"Cannot run member {member}: {name}", value, kind)
        for member, row in enumerate(values)
        for name, value in zip(names, row.flat if shape else [row], strict=True)
    ]
    return np.reshape(found, (len(values), len(names)))


def from_sequences(members: Mapping[str, Iterable[Any]], problem: Problem) -> MemberTable:
    if not hasattr(members, "items") or not (given := {str(name): values for name, values in members.items()}):
        raise InputError('`members` must map parameters to sequences of values, such as {"rate": [1.0, 2.0]}.')
    parameters = Parameters(problem)
    entries = [parameters.entries(written) for written in given]
    names = list(itertools.chain(*entries))
    kinds = parameters.kinds(names)
    blocks: list[Array] = []
    for (written, values), own in zip(given.items(), entries, strict=True):
        parameter, index = split_entry(parameters.find(written) or "")
        shape = parameters.default(parameter).shape[len(index) :]
        blocks.append(_given_values(written, values, own, kinds[names.index(own[0])], shape))
        if len(blocks[-1]) != len(blocks[0]):
            raise InputError(
                f"members: {next(iter(given))} has {len(blocks[0])} values and {written} has {len(blocks[-1])}."
            )
    if not len(blocks[0]):
        raise InputError("There are no members: the sequences are empty.")
    return parameters.completed(MemberTable(names, kinds, np.hstack(blocks)))


def _drawn(shares: Array, text: str, form: str, texts: Sequence[str], kind: str) -> Array:
    """The values below which these shares of a distribution lie."""
    from scipy.special import ndtri

    if form not in _FORMS:
        raise InputError(f"--vary {text}: {form} is no distribution. {suggestion(form, _FORMS)}")
    if form != "uniform" and kind != "float":
        raise InputError(f"--vary {text}: whole numbers and truth values take only LOW:HIGH.")
    first, second = (number(f"--vary {text.partition('=')[0]}", each, kind) for each in texts)
    first_name, second_name = _FORMS[form].split(":")[-2:]
    if form.startswith("log") and first <= 0:
        raise InputError(f"--vary {text}: {first_name} must be above 0.")
    if form.endswith("normal"):
        if second <= 0:
            raise InputError(f"--vary {text}: {second_name} must be above 0. For one value, use --set.")
        deviations = second * ndtri(shares + _HALF_A_POINT)
        return np.asarray(first + deviations if form == "normal" else first * np.exp(deviations))
    if not first < second:
        raise InputError(f"--vary {text}: LOW must be below HIGH. For one value, use --set.")
    if form == "log":
        return first * (second / first) ** shares
    return first + (shares * (second - first) if kind == "float" else np.floor(shares * (second - first + 1)))


def from_ranges(ranges: Sequence[str], count: int, seed: int, problem: Problem) -> MemberTable:
    """A scrambled Sobol sequence in ranges such as NAME=LOW:HIGH. Whole numbers include both ends."""
    from scipy.stats import qmc

    if not 1 <= count <= MEMBERS or seed < 0:
        raise InputError(f"--count must lie between 1 and {MEMBERS:,}, and --seed must not be negative.")
    parameters = Parameters(problem)
    columns = []
    for text in ranges:
        if (parts := _RANGE.fullmatch(text)) is None or parts[3].strip().lower() in _FORMS:
            forms = ", ".join(_FORMS.values())
            raise InputError(
                f"--vary {text}: expected problem.NAME= and one of {forms}. For listed values, use --members."
            )
        form = (parts[2] or "uniform").lower()
        columns += [(name, text, form, parts.groups()[2:]) for name in parameters.entries(parts[1])]
    names = [name for name, *_ in columns]
    refuse_beyond(len(names), qmc.Sobol.MAXDIM, "entries to draw", "Draw them yourself, and use --members.")
    refuse_many_values(count, len(names))
    kinds = parameters.kinds(names)
    with warnings.catch_warnings(action="ignore"):  # a count that is no power of 2 is merely less even
        values = qmc.Sobol(len(names), seed=seed).random(count)
        for shares, (_, text, form, texts), kind in zip(values.T, columns, kinds, strict=True):
            shares[:] = _drawn(shares, text, form, texts, kind)
            if not np.isfinite(shares).all():
                raise InputError(f"--vary {text}: its values overflow.")
    return parameters.completed(MemberTable(names, kinds, values))


class _Columns(NamedTuple):
    #: Those that must be parameters, the one that names the members, and the others that hold anything.
    wanted: list[int]
    label: int | None
    unused: list[int]


def _sort_columns(sheet: Sheet, parameters: Parameters) -> _Columns:
    titles = sheet.header.cells
    known = [column for column, title in enumerate(titles) if parameters.find(title)]
    # Dakota's responses follow its variables.
    responses = range(known[-1] + 1, len(titles)) if sheet.is_dakota else range(0)
    wanted = []
    labels = []
    others = []
    for column, title in enumerate(titles):
        cells = [cell for cell in sheet.column(column) if cell]
        has_values = 2 * sum(is_value(cell) and not is_date(cell) for cell in cells) > len(cells)
        if column in known:
            wanted.append(column)
        elif _ID.fullmatch(title) and (title or not wanted):  # pandas gives its index no title
            labels += [column] if cells else []
        elif _BOOKKEEPING.fullmatch(title):
            others.append(column)
        elif cells and not (has_values or wanted):
            labels.append(column)
        elif (has_values and column not in responses) or "Did you mean" in suggestion(title, parameters.names):
            wanted.append(column)
        elif cells:
            others.append(column)
    return _Columns(wanted, next(iter(labels), None), sorted(labels[1:] + others))


def _ids(sheet: Sheet, column: int | None) -> list[str]:
    ids = [] if column is None else sheet.column(column)
    for row, name in zip(sheet.rows, ids, strict=False):
        if _TOTAL.fullmatch(name):
            raise InputError(
                f"{sheet.path}, row {row.number} is named {name!r}. Delete it, or rename it if it is a member."
            )
    return ids


def _notes(sheet: Sheet, columns: _Columns) -> list[str]:
    notes = []
    if columns.label is not None and not _ID.fullmatch(title := sheet.header.cells[columns.label]):
        notes.append(f"Note: in {sheet.path}, {title!r} is no parameter. It is taken for the members' names.")
    if sheet.units:
        notes.append(f"Note: in {sheet.path}, row {sheet.units.number} is taken for units, which are not converted.")
    if columns.unused:
        titles = ", ".join(repr(sheet.title(column)) for column in columns.unused)
        notes.append(f"Note: in {sheet.path}, these columns are no parameters, and are not used: {titles}.")
    return notes


def read_members(path: Path, problem: Problem) -> MemberTable:
    parameters = Parameters(problem)
    sheet = read_sheet(path, lambda title: parameters.find(title) is not None, refuse_many_members)
    header = sheet.header
    if not any(map(parameters.find, header.cells)):
        row = header if any(header.cells) or not sheet.rows else sheet.rows[0]
        first = next((cell for cell in row.cells if cell), "")[:40]
        raise InputError(
            f"{path} has no row that names a parameter; row {row.number} starts with {first!r}. "
            + suggestion(first, parameters.names)
        )
    if not sheet.rows:
        raise InputError(f"{path} has no members below its header in row {header.number}.")
    columns = _sort_columns(sheet, parameters)
    try:
        names, kinds = parameters.columns(map(sheet.title, columns.wanted))
    except InputError as error:
        raise sheet.error(header, str(error)) from None
    ids = _ids(sheet, columns.label)
    values = np.empty((len(sheet.rows), len(names)))
    for row, cells, out in zip(sheet.rows, sheet.with_decimal_points(columns.wanted), values, strict=True):
        place = f"{path}, row {row.number}"
        out[:] = [number(f"{place}: {name}", *cell) for name, *cell in zip(names, cells, kinds, strict=True)]
    rows = [row.number for row in sheet.rows]
    return parameters.completed(MemberTable(names, kinds, values, ids, str(path), rows, _notes(sheet, columns)))
