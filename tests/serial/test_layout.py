"""The rules of docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "parallel_adeim"
ORDER = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)


def imported_names(path):
    """What a file imports, wherever it does so, as tuples of the dotted names' parts."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            home = path.relative_to(ROOT).parts[: -node.level]
            names = [[*home, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names]
        else:
            continue
        yield from map(tuple, names)


def imported(path):
    """The folders and top-level modules among those."""
    return {name[1] for name in imported_names(path) if name[0] == PACKAGE.name and name[1] != "__version__"}


def imported_by(folder):
    return {name for path in (PACKAGE / folder).rglob("*.py") for name in imported(path)}


def test_the_docs_list_every_folder():
    assert sorted(ORDER) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("folder", [folder for folder in ORDER if folder != "examples"])
def test_a_folder_imports_only_from_those_above_it(folder):
    assert imported_by(folder) <= set(ORDER[: ORDER.index(folder) + 1])


def test_methods_know_no_grid_problem_or_file():
    assert "model" in imported_by("adeim")
    assert all(ORDER.index("adeim") < ORDER.index(folder) for folder in ("grid", "problems", "io"))


def test_a_grid_knows_no_method():
    assert "model" in imported_by("grid") and not imported_by("grid") & {"integrate", "adeim"}


def test_no_modules_import_each_other_in_a_circle():
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {known for name in imported_names(path) for known in (name, name[:-1]) if known in paths}
        for module, path in paths.items()
    }
    assert sum(map(len, graph.values())) > len(graph)
    TopologicalSorter(graph).prepare()  # it raises for a circle


def test_numba_and_the_templates_stay_in_kernel_folders():
    users = [path for path in PACKAGE.rglob("*.py") if {"numba", "llvmlite"} & {n[0] for n in imported_names(path)}]
    assert {path.parent.name for path in [*users, *PACKAGE.rglob("*_template.py")]} == {"kernels"}


def test_tests_patch_no_constant():
    patch = re.compile(r"""(setattr|patch\.object)\([^\n]*?["'.]_?[A-Z][A-Z_]+["'],""")
    assert patch.search("patch.set" + 'attr(slabs, "SLAB_VALUES", 17)')
    assert [path.name for path in (ROOT / "tests").rglob("*.py") if patch.search(path.read_text())] == []


def test_the_architecture_page_names_only_what_exists():
    text = (ROOT / "docs/architecture.md").read_text()
    files = [str(path) for path in ROOT.glob("[pt]*/**/*.py")]
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert len(named) > 30 and [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
    source = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    parts = {part for name in re.findall(r"`([A-Z]\w+\.\w+|_\w+)`", text) for part in name.split(".")}
    assert len(parts) > 10 and [part for part in parts if not re.search(rf"(def|class) {part}\b", source)] == []


def test_examples_use_the_public_names_alone():
    import parallel_adeim

    assert imported_by("examples") <= {*parallel_adeim.__all__, "examples"}
