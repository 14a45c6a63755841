"""CSV files that spreadsheets open safely."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

from .safe_writes import write_whole

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def table_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_whole(path, table_bytes(rows))
