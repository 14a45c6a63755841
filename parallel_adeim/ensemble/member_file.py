"""An ensemble's members, from a table as a spreadsheet saves it. What could mean two things is refused."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..core.errors import InputError, suggestion
from ..core.text import decode
from ..problems.base import Problem
from .given import Parameters, number, refuse_many_members
from .table import MemberTable

#: A row's number in the file, and its cells.
Row = tuple[int, list[str]]

_SIZE_LIMIT = 1 << 28
#: The rows in which the header is sought.
_TOP = 50
_DELIMITERS = ";,\t| "
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: Headers of a column that names the members. pandas leaves that of its index empty.
_ID = re.compile(
    r"(?i)((member|case|run|sample|row|sim\w*)[\s_]?)?(id|name|label|index|no\.?|nr\.?|number|#)?|unnamed: 0"
)
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|totale|suma):?")
_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?")
#: A number whose point or comma may as well group thousands.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def _text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_SIZE_LIMIT + 1)
        if data.startswith(_WORKBOOKS):
            raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
        if len(data) > _SIZE_LIMIT:
            raise InputError(f"{path} is too large for a table of members, which may hold {_SIZE_LIMIT:,} bytes.")
        return decode(data)
    except OSError as error:
        raise InputError(f"Cannot read the table {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file ({error}).") from None


def _rows(text: str, delimiter: str, path: Path) -> list[Row]:
    """The rows that hold anything."""
    rows = []
    line = 0
    try:
        for line, cells in enumerate(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1):
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                rows.append((line, cells))
    except csv.Error as error:
        raise InputError(f"{path}, row {line + 1}: {error}. Is a quotation mark left open?") from None
    return rows


def _find_header(text: str, path: Path, parameters: Parameters) -> tuple[str, Row]:
    """The delimiter and the row with which the most parameters are named; of equals the widest, and then the lowest."""
    top = "\n".join(text.lstrip("\n").split("\n", _TOP)[:_TOP])
    found = []
    skipped = len(text) - len(text.lstrip("\n"))
    for delimiter in _DELIMITERS:
        for line, cells in _rows(top, delimiter, path):
            if cells[0] == "#" and delimiter == " ":  # as numpy.savetxt writes it
                cells = cells[1:]
            cells = [cell.removeprefix("# ") for cell in cells]
            if named := sum(parameters.find(cell) is not None for cell in cells):
                found.append(((named, delimiter != " ", len(cells), line), delimiter, (line + skipped, cells)))
            if sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) > len(cells) / 2 and found:
                break
    if not found:
        first = re.split(r"[;,\t|]", top.strip())[0].partition("\n")[0][:40]
        raise InputError(
            f"{path} has no row that names a parameter; row {skipped + 1} starts with {first!r}. "
            + suggestion(first, parameters.names)
        )
    return max(found, key=lambda entry: entry[0])[1:]


def _number_reader(cells: list[str], semicolons: bool) -> Callable[[str], str]:
    """What turns a cell into a number with a decimal point, given all numeric cells of the table."""
    commas, points = ([cell for cell in cells if mark in cell and _NUMERIC.fullmatch(cell)] for mark in ",.")
    # With semicolons the comma is the usual decimal mark, and otherwise the point.
    unusual = points if semicolons else commas
    doubtful = all(map(_GROUPED.fullmatch, unusual)) or bool(commas and points)

    def read(cell: str) -> str:
        if not cell:
            raise ValueError("is empty")
        if doubtful and ("." if semicolons else ",") in cell and _NUMERIC.fullmatch(cell):
            raise ValueError(
                f"is {cell!r}, where the {'point' if semicolons else 'comma'} may mark decimals or thousands. "
                "Save the numbers with one decimal mark and no grouping"
            )
        return cell.replace(",", ".") if cell.count(",") == 1 and _NUMERIC.fullmatch(cell) else cell

    return read


def _sort_columns(header: Row, rows: list[Row], parameters: Parameters) -> tuple[list[int], int | None]:
    """The columns that must be parameters, and the one that names the members. Remarks in words are passed over."""
    wanted = []
    labels = []
    for column, title in enumerate(header[1]):
        cells = [row[column] for _, row in rows if row[column]]
        in_words = not any(map(_NUMERIC.fullmatch, cells))
        if parameters.find(title) is not None:
            wanted.append(column)
        elif cells and (_ID.fullmatch(title) and (title or not wanted) or in_words and not wanted):
            labels.append(column)
        elif cells and not in_words or "Did you mean" in suggestion(title, parameters.names):
            wanted.append(column)
    return wanted, next(iter(labels), None)


def read_members(path: Path, problem: Problem) -> MemberTable:
    text = _text(path)
    parameters = Parameters(problem)
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a row of parameter names, and then a row a member.")
    delimiter, header = _find_header(text, path, parameters)
    refuse_many_members(text.rstrip().count("\n") + 1 - header[0])
    width = len(header[1])
    rows = []
    for line, cells in _rows(text, delimiter, path):
        if line > header[0] and any(cells[width:]):
            raise InputError(
                f"{path}, row {line} has {len(cells)} cells, and the header {width}."
                + " Is a decimal comma outside quotation marks?" * (delimiter == ",")
            )
        if line > header[0]:
            rows.append((line, cells + [""] * (width - len(cells))))
    if not rows:
        raise InputError(f"{path} has no members below its header in row {header[0]}.")
    wanted, label = _sort_columns(header, rows, parameters)
    try:
        names, kinds = parameters.columns(header[1][column] or f"column {column + 1}" for column in wanted)
    except InputError as error:
        raise InputError(f"{path}, row {header[0]}: {error}") from None
    for line, cells in rows:
        if label is not None and _TOTAL.fullmatch(cells[label]):
            raise InputError(
                f"{path}, row {line} is named {cells[label]!r}. Delete it, or rename it if it is a member."
            )
    read = _number_reader([cells[column] for _, cells in rows for column in wanted], delimiter == ";" and width > 1)
    values = np.empty((len(rows), len(wanted)))
    for (line, cells), out in zip(rows, values, strict=True):
        if label is not None and re.search("[\udc80-\udcff]", cells[label]):
            raise InputError(f"{path}, row {line}: the member's name is in a legacy code page. Save it as CSV UTF-8.")
        for n, (column, name, kind) in enumerate(zip(wanted, names, kinds, strict=True)):
            try:
                cell = read(cells[column])
            except ValueError as error:
                raise InputError(f"{path}, row {line}: {name} {error}.") from None
            out[n] = number(f"{path}, row {line}: {name}", cell, kind)
    ids = [] if label is None else [cells[label] for _, cells in rows]
    return MemberTable(names, kinds, values, ids, str(path), [line for line, _ in rows])
