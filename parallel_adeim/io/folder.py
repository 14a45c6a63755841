"""Find, refuse or clear a result folder. The functions run on rank 0."""

import itertools
import json
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.errors import InputError
from .checkpoint import NEWEST, PREVIOUS
from .claim import unwritable
from .result import ENSEMBLE, OUTPUTS, SOLUTION, SUMMARY, renewed
from .safe_writes import journal_of, put_in_place
from .tables import digests_of, is_edited

_RESULT_FILES = (
    *(NEWEST, PREVIOUS, SUMMARY, renewed(SUMMARY)),
    *(
        path.name
        for file in map(Path, (SOLUTION, ENSEMBLE, renewed(SOLUTION), renewed(ENSEMBLE)))
        for path in (file.with_suffix(".xdmf"), journal_of(file), file)
    ),
)


@dataclass
class Destination:
    """The files of a job. One that computes a result anew writes aside, so that the old one stays meanwhile."""

    folder: Path
    name: str
    is_aside: bool = False

    @property
    def file(self) -> Path:
        return self.folder / (renewed(self.name) if self.is_aside else self.name)

    @property
    def summary(self) -> Path:
        return self.folder / (renewed(SUMMARY) if self.is_aside else SUMMARY)

    def replace_old(self, comm: Comm) -> None:
        """Collective. The job then has to write its summary."""

        def rename() -> None:
            for stale in (self.folder / SUMMARY, self.summary, journal_of(self.folder / self.name)):
                stale.unlink(missing_ok=True)
            put_in_place(self.file, self.folder / self.name)

        on_root(comm, rename)
        self.is_aside = False


def new_folder(label: str) -> Path:
    """Create a folder under results/ that no other run has."""
    stem = f"{label}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("results") / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise unwritable(folder, error) from None
        break
    return folder


def holds_result(folder: Path) -> bool:
    """A run that failed before its first frame leaves only its summary, and that is no result."""
    found = [name for name in _RESULT_FILES if os.path.exists(folder / name)]
    if found == [SUMMARY]:
        with suppress(OSError, ValueError, TypeError, KeyError):
            summary = json.loads((folder / SUMMARY).read_text())
            return summary["status"] != "failed" or "format_version" not in summary
    return bool(found)


def refuse_result(folder: Path) -> None:
    if holds_result(folder):
        raise InputError(f"{folder} already holds a result. Use --restart to continue it, or --overwrite.")


def is_foreign_table(folder: Path) -> bool:
    """Whether it has an outputs.csv that is not its ensemble's, or that has been edited."""
    if not (folder / OUTPUTS).exists():
        return False
    with open(folder / OUTPUTS, "rb") as file:
        is_ours = re.fullmatch(rb"member,.*,role,status,estimated_error,(.*,)?reason\r\n", file.readline())
    return not (is_ours and (folder / ENSEMBLE).exists()) or is_edited(folder / OUTPUTS)


def refuse_foreign_table(folder: Path) -> None:
    if is_foreign_table(folder):
        raise not_ours(folder / OUTPUTS)


def not_ours(path: Path) -> InputError:
    return InputError(f"{path} would be replaced, and is not as this program wrote it. Move it, or use another folder.")


def clear_result(folder: Path) -> None:
    """Delete the files of an earlier result, and no others."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError):
        if "format_version" not in json.dumps(json.loads((folder / SUMMARY).read_bytes())):
            raise not_ours(folder / SUMMARY)
    if not is_foreign_table(folder):
        (folder / OUTPUTS).unlink(missing_ok=True)
        digests_of(folder / OUTPUTS).unlink(missing_ok=True)
    for name in _RESULT_FILES:
        (folder / name).unlink(missing_ok=True)
