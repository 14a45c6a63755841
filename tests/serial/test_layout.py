"""The import order of docs/architecture.md."""

import ast
import re

import pytest
from helpers import ROOT

PACKAGE = ROOT / "parallel_adeim"
ORDER = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)


def imported(path):
    """The folders and top-level modules that a file imports from, wherever it does so."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            home = path.relative_to(ROOT).parts[: -node.level]
            names = [[*home, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == PACKAGE.name and name[1] != "__version__")


def imported_by(folder):
    return {name for path in (PACKAGE / folder).rglob("*.py") for name in imported(path)}


def test_the_docs_list_every_folder():
    assert sorted(ORDER) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("folder", [folder for folder in ORDER if folder != "examples"])
def test_a_folder_imports_only_from_those_above_it(folder):
    assert imported_by(folder) <= set(ORDER[: ORDER.index(folder) + 1])


def test_reduction_knows_no_grid_problem_or_file():
    assert "protocol" in imported_by("reduction")
    assert all(ORDER.index("reduction") < ORDER.index(folder) for folder in ("grid", "problems", "storage"))


def test_examples_use_the_public_names_alone():
    import parallel_adeim

    assert imported_by("examples") <= set(parallel_adeim.__all__)
