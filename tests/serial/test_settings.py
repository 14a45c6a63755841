import re
import shutil

import pytest
from mpi4py import MPI

from parallel_adeim import InputError, simulate
from parallel_adeim.commands.launch import split_petsc_options
from parallel_adeim.commands.options import Parser, add_run_options, given_settings
from parallel_adeim.core.settings import all_keys
from parallel_adeim.problems.loader import load_problem
from parallel_adeim.simulation.case_file import commented_case, read_case
from parallel_adeim.simulation.prepare import choose_problem

CASE = '# Étude à 700 K\n[problem]\ninlet_temperature = 700\n\n[run]\ngrid = "40x30"\nsteps = 1e6\n'


def resolved(given):
    return choose_problem(given, None, MPI.COMM_SELF)[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_case_files_as_editors_save_them(tmp_path, encoding, newline):
    (path := tmp_path / "case.toml").write_bytes(CASE.replace("\n", newline).encode(encoding))
    settings = resolved(read_case(path))
    assert (settings.problem["inlet_temperature"], settings.run.grid, settings.run.steps) == (
        700,
        (40, 30),
        10**6,
    )


@pytest.mark.parametrize(
    "content, message",
    [
        (b"[run]\ngrid = 500x500\n", "line 2.*grid = 500x500.*straight quotes"),
        (b"steps = 5\n", "outside any .section.*run.steps"),
        (b"", "holds no settings"),
        (b"#" * (2**20 + 1), "1,048,577 bytes"),
    ],
    ids=["unquoted", "no-section", "empty", "huge"],
)
def test_bad_case_files_name_the_cause(tmp_path, content, message):
    (path := tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_case(path)


@pytest.mark.parametrize(
    "key, text, value",
    [
        *[("run.grid", text, (500, 400)) for text in ("500x400", "500X400", "500×400", "500 x 400", "[500, 400]")],
        *[("run.steps", text, 10**6) for text in ("1e6", "1_000_000", "1000000.0")],
        *[("run.dt", text, 1e-8) for text in ("1E-8", "1d-8", "1e−8")],
        *[("run.max_wall_time", text, 5400) for text in ("01:30:00", "0-1:30:00", "90m", "5400")],
        ("run.method", "Full", "full"),
        ("adeim.recover", "False", False),
        ("output.probes", "0.01,0.02;0.03,0.04", ((0.01, 0.02), (0.03, 0.04))),
    ],
)
def test_spellings(key, text, value):
    section, name = key.split(".")
    assert resolved({key: text}).as_dict()[section][name] == value


@pytest.mark.parametrize(
    "given, message",
    [
        ({"adeim.basis_sise": 4}, "Did you mean adeim.basis_size"),
        ({"basis_size": 4}, "Did you mean adeim.basis_size"),
        ({"problem.inlet_temp": 4}, "Did you mean problem.inlet_temperature"),
        ({"problem.name": "detonaton"}, "Did you mean detonation"),
        ({"run.method": "implicit"}, "not a choice"),
        ({"adeim.basis_size": 101}, r"basis_size \(101\) is above adeim.startup_steps"),
        ({"adeim.samples": 4}, "fewer than adeim.basis_size"),
        ({"output.probes": [0.2, 0.02]}, "outside the domain"),
        ({"run.dt": "nan"}, "finite"),
        ({"run.dt": "1,5"}, "decimal point"),
        ({"run.steps": 2.5}, "whole number"),
        ({"run.steps": 0}, "above 0"),
        ({"run.steps": True}, "expected a number"),
        ({"run.steps": 5, "run.end_time": 1}, "not both"),
        ({"run.max_wall_time": "10:00"}, "all three parts"),
        ({"run.grid": "500"}, "1 axes and the problem 2"),
        ({"problem.inlet_temperature": -5}, "kelvin"),
        ({"run.grid": "20x20", "run.dt": 1e-4, "adeim.predictor_steps": 5}, "unstable.*predictor_steps to \\d+"),
        ({"run.grid": "1e6x1e6"}, r"4,000,000,000,000 rows, and the limit is 2\^33"),
        ({"run.grid": "2e4x2e4", "adeim.basis_size": 90}, r"needs about [\d.]+ TB of memory"),
        ({"run.steps": 1e9, "output.save_every": 1}, r"need about [\d.]+ PB"),
        ({"run.tolerance": 0.01, "run.method": "full"}, "leave out --method"),
        ({"run.method": "static"}, "needs earlier results"),
    ],
)
def test_impossible_settings_are_named_before_any_work(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        simulate(None, given, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_an_unwritable_output_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to the output folder"):
        simulate(None, {"run.grid": "20x20"}, output=tmp_path / "file" / "below")


def test_overwrite_with_bad_settings_keeps_the_old_result_and_good_ones_keep_other_files(tmp_path):
    settings = {"run.grid": "9x9", "run.steps": 2}
    simulate(None, settings, output=tmp_path)
    before = shutil.copy(tmp_path / "solution.h5", tmp_path / "mine.h5").read_bytes()
    with pytest.raises(InputError):
        simulate(None, settings | {"run.dt": 1.0, "adeim.predictor_steps": 2}, output=tmp_path, overwrite=True)
    assert (tmp_path / "solution.h5").read_bytes() == before
    assert simulate(None, settings | {"run.steps": 3}, output=tmp_path, overwrite=True).step[-1] == 3
    assert (tmp_path / "mine.h5").exists()


@pytest.mark.parametrize("name", ["mixing-layer", "detonation"])
def test_printed_case_holds_every_setting_and_each_is_valid(tmp_path, name):
    text, path = commented_case(name, load_problem(name)), tmp_path / "case.toml"
    path.write_text(text)
    assert resolved(read_case(path)) == resolved({"problem.name": name})
    path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    given = read_case(path)
    assert set(all_keys()) <= set(given)
    for key, value in given.items():
        assert resolved({"problem.name": name, key: value}).problem["name"] == name


def test_flags_override_the_case_file(tmp_path):
    (path := tmp_path / "case.toml").write_text(CASE)
    add_run_options(parser := Parser())
    ours, petsc = split_petsc_options(
        ["-snes_monitor", str(path), "-snes_atol", "-1e-3", "--end-time", "2", "-log_view"]
    )
    assert petsc == ["-snes_monitor", "-snes_atol", "-1e-3", "-log_view"]
    settings = resolved(given_settings(parser.parse_args(["--set", "run.end_time=1", *ours])))
    assert (settings.run.steps, settings.run.end_time, settings.run.grid) == (None, 2, (40, 30))
