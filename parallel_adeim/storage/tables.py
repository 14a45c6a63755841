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


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    write_whole(path, text.getvalue().encode())
