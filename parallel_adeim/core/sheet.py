"""A table in a text file, as spreadsheets and programs save it. What could mean two things is refused."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .errors import InputError
from .text import decode

_SIZE_LIMIT = 1 << 28
#: The rows in which the header is sought.
_TOP = 200
#: The last so many rows show the delimiter, so that a long preamble has no say.
_SNIFFED = 30
#: Only so many characters of each count, which bounds the time for a table of many columns.
_SNIFFED_LENGTH = 1000
_DELIMITERS = ";,\t| "
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBER = re.compile(r"[-+−]?([.,]?\d+([.,]\d+)*\.?)([eEdD][-+]?\d+)?", re.ASCII)
#: A number whose point or comma may as well group thousands.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d.*|\d\d?:\d\d\b.*|\d{4}-\d\d|\d{8}T.*"
    r"|([A-Za-z]+,? )?(\d\d?\.?[- /]?[A-Za-z]{3,9},?|[A-Za-z]{3,9}\.? \d\d?,)[- /]?\d{2,4}\b.*"
)
#: What programs write for a truth value or for a missing number.
_WORD = re.compile(r"(?i:true|false|yes|no|on|off|[-+]?inf|nan|n/?a|null|none)|#N/A|#[A-Z/0]+[!?]")
#: A number with a unit or a sign of its own, such as 5% or 0.02 m2/s. The unit 1/s is none.
_QUANTITY = re.compile(r"(?!1 ?/ ?\D)[$€£]?[-+−]?\.?\d[\d.,]*([eE][-+]?\d+)? ?([^\d\s_]\S*)?")
#: A spreadsheet's #N/A or #DIV/0! begins none.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
#: Dakota's own titles.
_OF_DAKOTA = re.compile(r"eval_id|(response|obj)_fn(_\d+)?")
#: The mark before a header, as numpy.savetxt and Dakota write it.
_MARK = re.compile(r"^[ \t]*[#%][ \t]*(?=\w)")


class Row(NamedTuple):
    #: Counted from 1, as a spreadsheet does.
    number: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it is meant as one, and not as a name, a unit or a remark."""
    return is_date(cell) or bool(_WORD.fullmatch(cell) or _QUANTITY.fullmatch(cell))


@dataclass
class Sheet:
    path: Path
    delimiter: str
    #: Its cells are empty if the file has none.
    header: Row
    #: A row of words below it, if there is one.
    units: Row | None
    #: Those below both, each as wide as the header.
    rows: list[Row]
    #: Whether the header has a title that only Dakota writes.
    is_dakota: bool

    def column(self, number: int) -> list[str]:
        return [row.cells[number] for row in self.rows]

    def title(self, column: int) -> str:
        return self.header.cells[column] or f"column {column + 1}"

    def error(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, row {row.number}: {cause}")

    def with_decimal_points(self, columns: Sequence[int]) -> list[list[str]]:
        """Each row's cells in these columns, which share one decimal mark. Raises InputError for an empty cell."""
        numbers = [cell for column in columns for cell in self.column(column) if is_number(cell)]
        commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
        has_semicolons = self.delimiter == ";" and len(self.header.cells) > 1
        name, mark, unusual = ("point", ".", points) if has_semicolons else ("comma", ",", commas)
        is_doubtful = all(map(_GROUPED.fullmatch, unusual)) or bool(commas and points)

        def read(row: Row, column: int) -> str:
            cell = row.cells[column]
            if not cell:
                raise self.error(row, f"{self.title(column)} is empty.")
            if is_doubtful and mark in cell and is_number(cell):
                raise self.error(
                    row,
                    f"{self.title(column)} is {cell!r}, where the {name} may mark decimals or thousands. "
                    "Save the numbers with one decimal mark and no grouping.",
                )
            return cell.replace(",", ".") if cell.count(",") == 1 and is_number(cell) else cell

        return [[read(row, column) for column in columns] for row in self.rows]


def _text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_SIZE_LIMIT + 1)
        if data.startswith(_WORKBOOKS):
            raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
        if len(data) > _SIZE_LIMIT:
            raise InputError(f"{path} is too large for a table, which may hold {_SIZE_LIMIT:,} bytes.")
        return decode(data)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file ({error}).") from None


def _rows(lines: Sequence[str], delimiter: str, path: Path, first: int = 1) -> list[Row]:
    """The rows that hold anything."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    number = first
    try:
        for cells in reader:
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                rows.append(Row(number, cells))
            number = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Is a quotation mark left open?") from None
    return rows


def _count_numbers(row: Row) -> int:
    return sum(is_number(cell) or is_date(cell) for cell in row.cells)


def _width(row: Row) -> int:
    return max((column + 1 for column, cell in enumerate(row.cells) if cell), default=0)


def _header(top: list[Row], is_title: Callable[[str], bool]) -> Row:
    """Above the numbers, the row with the most known titles; of equals the widest, and then the lowest."""
    numbers = (n for n, row in enumerate(top) if 2 * _count_numbers(row) > _width(row))
    first_title = next((n for n, row in enumerate(top) if any(map(is_title, row.cells))), 0)
    above = top[: next((n for n in numbers if n >= first_title), len(top))]
    named = [row for row in above if any(map(is_title, row.cells))]
    if named:
        return max(named, key=lambda row: (sum(map(is_title, row.cells)), _width(row), row.number))
    in_words = [row for row in above if not any(map(is_value, row.cells))]
    as_wide = [row for row in in_words if _width(row) == _width(top[-1])]
    return Row(in_words[-1].number, as_wide[0].cells if as_wide else []) if in_words else Row(0, [])


def _as_titles(row: Row, width: int) -> Row:
    """Of a comment, or of words between spaces: as many titles as the numbers have columns, or else a remark."""
    cells: list[str] = []
    for cell in row.cells:
        if cells and cell.startswith(("(", "[")):  # a unit
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return Row(row.number, cells if _width(Row(0, cells)) == width else ["a remark"])


def _top(lines: Sequence[str], delimiter: str, path: Path) -> list[Row]:
    """The first rows, without the marks of comments."""
    skipped = next(n for n, line in enumerate(lines) if line.strip())
    top = _rows([_MARK.sub("", line) for line in lines[skipped : skipped + _TOP]], delimiter, path, skipped + 1)
    if not (numeric := [row for row in top if _count_numbers(row) == _width(row) > 1]):
        return top
    found = []
    for row in top:
        is_marked = _MARK.match(lines[row.number - 1])
        is_loose = is_marked or (delimiter == " " and not any(map(is_value, row.cells)))
        if not (is_marked and row.number > numeric[0].number):  # a comment among the numbers is no header
            found.append(_as_titles(row, _width(numeric[-1])) if is_loose else row)
    return found


def _delimiter(lines: Sequence[str]) -> str:
    """By the last lines, which hold numbers. One column has the semicolon, so that its commas mark decimals."""
    from clevercsv import Sniffer

    uncommented = [line.strip(" ") for line in map(_without_comment, lines[-_TOP:]) if line.strip()]
    last = [line[:_SNIFFED_LENGTH] for line in uncommented[-_SNIFFED:]]
    text = re.sub(r" *([;,\t|]) *|( ) +", r"\1\2", "\n".join(last))
    dialect = Sniffer().sniff(text, list(_DELIMITERS)) if text else None
    return str(dialect and dialect.delimiter or ";")


def _without_comment(line: str) -> str:
    """A line that begins with # is one, and so is what follows a number and a space."""
    return "" if _COMMENT.match(line) else re.sub(rf"(?<=\d)[ \t]{_COMMENT.pattern}(?!\d).*", "", line)


def read_sheet(path: Path, is_title: Callable[[str], bool], limit: Callable[[int], None] | None = None) -> Sheet:
    """`is_title` tells the titles that the header is known by. Without any, it is a row of words above the numbers.

    `limit` is given the number of lines below the header, and may refuse them before they are read.
    """
    lines = _text(path).rstrip().split("\n")
    if not any(map(str.strip, lines)):
        raise InputError(f"{path} is empty.")
    delimiter = _delimiter(lines)
    header = _header(_top(lines, delimiter, path), is_title)
    if delimiter == "," and len(header.cells) == 1:
        delimiter = ";"
    if limit:
        limit(len(lines) - header.number)
    is_labelled = delimiter != " " and bool(header.cells) and not is_title(header.cells[0])
    # If the first column may hold labels, a line such as "#3,0.5" is a row.
    below = [
        line if is_labelled and re.match(rf"#\d+{re.escape(delimiter)}", line) else _without_comment(line)
        for line in lines[header.number :]
    ]
    rows = _rows(below, delimiter, path, header.number + 1)
    has_units = header.cells and len(rows) > 1 and not any(map(is_value, rows[0].cells))
    units = rows.pop(0) if has_units else None
    width = len(header.cells) or (_width(rows[0]) if rows else 0)
    for row in rows:
        if _width(row) > width:
            other = "header" if header.cells else "first row"
            hint = " Is a decimal comma outside quotation marks?" if delimiter == "," else ""
            raise InputError(f"{path}, row {row.number} has {len(row.cells)} cells, and the {other} {width}.{hint}")
        row.cells[:] = (row.cells + [""] * width)[:width]
    is_dakota = any(_OF_DAKOTA.fullmatch(title) for title in header.cells)
    return Sheet(path, delimiter, Row(header.number, header.cells or [""] * width), units, rows, is_dakota)
