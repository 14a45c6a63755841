"""CSV files that spreadsheets open safely, and that are not replaced once a user has edited them."""

import csv
import hashlib
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path

from .safe_writes import aside, put_in_place, write_whole

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def table_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def digests_of(table: Path) -> Path:
    """The file with a line for each content that the table was given."""
    return table.with_name(f".{table.name}.sha256")


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _note(table: Path, digest: str) -> None:
    with open(digests_of(table), "a") as file:
        print(digest, file=file, flush=True)
        os.fsync(file.fileno())


def _note_before(table: Path, digest: str) -> None:
    """An earlier release kept no digests, and its table must still pass if the job is killed now."""
    if table.exists() and not digests_of(table).exists():
        _note(table, _digest(table))
    _note(table, digest)


def is_edited(table: Path) -> bool:
    return digests_of(table).exists() and _digest(table).encode() not in digests_of(table).read_bytes()


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    content = table_bytes(rows)
    _note_before(path, hashlib.sha256(content).hexdigest())
    write_whole(path, content)


def put_table_in_place(path: Path) -> None:
    """One that was written aside."""
    _note_before(path, _digest(aside(path)))
    put_in_place(aside(path), path)
