"""The public names show in dir(), to mypy and in help(), and their examples hold."""

import doctest
import inspect
import sys

import pytest
from helpers import ROOT

import parallel_adeim

NAMES = parallel_adeim.__all__


def test_dir_shows_them_and_no_folder():
    assert [name for name in dir(parallel_adeim) if not name.startswith("__")] == sorted(NAMES)


def test_type_checkers_get_each_from_its_home():
    source = (ROOT / "parallel_adeim/__init__.py").read_text().partition("if TYPE_CHECKING:")[2].partition("else:")[0]
    seen = {"__package__": "parallel_adeim"}
    exec(f"if True:{source}", seen)
    assert {name: seen[name] for name in seen if not name.startswith("__")} == {
        name: getattr(parallel_adeim, name) for name in NAMES
    }


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith("Error")])
def test_a_docstring_names_the_arguments_and_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = getattr(parallel_adeim, name)
    text = inspect.getdoc(item)
    arguments = [] if name in ("View", "Problem") else inspect.signature(item).parameters
    assert [argument for argument in arguments if argument not in text] == []
    example = doctest.DocTestParser().get_doctest(text, vars(sys.modules[item.__module__]).copy(), name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert tried and not failed
