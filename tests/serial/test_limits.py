"""Input past a stated limit is refused by name, before anything of its size is built."""

import itertools

import pytest

from parallel_adeim import InputError, simulate, simulate_ensemble
from parallel_adeim.commands.sweep import _items
from parallel_adeim.ensemble.given import read_members
from parallel_adeim.problems.loader import load_problem
from parallel_adeim.simulation.case_file import read_case

TWO = {"injection": [2.0, 3.0]}


@pytest.mark.parametrize(
    "text, message",
    [
        ("[run]\n" + "a." * 200_000 + "a = 1", "over 16 parts .at line 2"),
        ("[" + '"a,b".' * 100_000 + "a]", "over 16 parts"),
        ("[run]\nx = {" + "a." * 200_000 + "a = 1}", "over 16 parts"),
        ("[run]\nsteps = " + "9" * 5000, "over 400 characters"),
        ("[run]\nsteps = 0x" + "f" * 5000, "over 400 characters"),
        ("[run]\ngrid = " + "[" * 100_000, "nested too deeply"),
    ],
    ids=["key", "table", "inline", "integer", "hexadecimal", "lists"],
)
def test_a_case_file(tmp_path, text, message):
    (path := tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_case(path)
    assert len(str(caught.value)) < 500


def test_dots_and_long_words_in_text_comments_and_lists_are_free(tmp_path):
    name = "a." * 20 + "b" * 500
    (path := tmp_path / "case.toml").write_text(f"# {name}\n[output]\ndirectory = '{name}'\nprobes = {[0.5] * 99}")
    assert read_case(path) == {"output.directory": name, "output.probes": [0.5] * 99}


@pytest.mark.parametrize(
    "key, value",
    [("run.steps", 10**5000), ("run.steps", "9" * 5000), ("run.grid", [10**5000]), ("output.probes", "[" * 100_000)],
    ids=["integer", "text", "list", "nested"],
)
def test_a_setting(tmp_path, key, value):
    with pytest.raises(InputError, match=key) as caught:
        simulate("detonation", {key: value}, output=tmp_path)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    "members, settings, message",
    [
        (TWO, {"run.steps": 10**9, "output.save_every": 1}, "1,000,000,000 frames"),
        (TWO, {"run.steps": 10**9, "output.probe_every": 1}, "1,000,000,000 probe records"),
        ({"injection": range(10**12)}, {}, "1,000,000,000,000 members"),
        ({"injection": itertools.repeat(2.0)}, {}, "10,000,001 members or more"),
    ],
)
def test_an_ensemble(tmp_path, members, settings, message):
    with pytest.raises(InputError, match=message):
        simulate_ensemble("detonation", members, settings | {"run.grid": 64}, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_table_of_members(tmp_path):
    (path := tmp_path / "members.csv").write_text("injection\n" + "2\n" * (10**7 + 1))
    with pytest.raises(InputError, match="10,000,001 members"):
        read_members(path, load_problem("detonation"))


def test_a_sweep():
    values = ",".join(map(str, range(200)))
    with pytest.raises(InputError, match="1,600,000,000 items"):
        _items([f"problem.{name}={values}" for name in "abcd"])
