"""An ensemble's members, from a table with a column a parameter. No column is left out without a word."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, suggestion
from ..core.sheet import Sheet, is_date, is_value, read_sheet
from ..problems.base import Problem
from .given import Parameters, number, refuse_many_members
from .table import MemberTable

#: Titles of a column that names the members. ERT writes REAL, PEST++ real_name, and Dakota eval_id.
_ID = re.compile(
    r"(?i)((member|case|run|sample|row|sim\w*|eval|real(i[sz]ation)?)[\s_]?)?(id|name|label|index|no\.?|nr\.?|number|#)?"
    r"|unnamed: 0"
)
#: What those programs add for their own use.
_BOOKKEEPING = re.compile(r"(?i)interface|iter(ation)?|ensemble|date")
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|totale|suma):?")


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
