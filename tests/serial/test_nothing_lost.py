"""We replace only what we wrote, keep old results until new ones are complete, and run no stored code unasked."""

import numpy as np
import pytest

from parallel_adeim import InputError, RunError, open_ensemble, open_result, simulate, simulate_ensemble

SOURCE = """
import numpy as np
from parallel_adeim import Problem

class Decay(Problem):
    rate: float = 1.0
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (8,), 0.01, 1.0

    def initial(self, x):
        return 1 + x[0]

    def rhs(self, q, x, h, t):
        return -self.rate * q[0, 0] if t < 1.5 else np.nan

open(__file__ + ".ran", "w").close()
"""
RATES = {"rate": np.linspace(1, 2, 32)}


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "decay.py").write_text(SOURCE)
    return f"{tmp_path}/decay.py:Decay"


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_table_of_the_user_stays(tmp_path, problem, overwrite):
    (table := tmp_path / "outputs.csv").write_text("rate,remark\n1,by hand\n")
    with pytest.raises(InputError, match="outputs.csv would be replaced"):
        simulate_ensemble(problem, RATES, output=tmp_path, overwrite=overwrite)
    assert table.read_text() == "rate,remark\n1,by hand\n"


def test_so_does_one_that_has_taken_the_place_of_ours(tmp_path, problem):
    for _ in range(2):
        simulate_ensemble(problem, RATES, output=tmp_path, overwrite=True)
    (table := tmp_path / "outputs.csv").write_text("mine")
    with pytest.raises(InputError, match="outputs.csv would be replaced"):
        simulate_ensemble(problem, None, {"run.end_time": 1.2}, restart=tmp_path)
    simulate(problem, output=tmp_path, overwrite=True)
    assert table.read_text() == "mine"


def test_so_does_ours_once_a_row_is_edited(tmp_path, problem):
    simulate_ensemble(problem, RATES, output=tmp_path)
    edited = (table := tmp_path / "outputs.csv").read_bytes()[:-2] + b"check this one\r\n"
    table.write_bytes(edited)
    with pytest.raises(InputError, match="outputs.csv would be replaced"):
        simulate_ensemble(problem, RATES, output=tmp_path, overwrite=True)
    assert table.read_bytes() == edited


def test_so_does_a_summary_of_the_user(tmp_path, problem):
    (tmp_path / "summary.json").write_text('{"mine": 1}')
    with pytest.raises(InputError, match="summary.json would be replaced"):
        simulate(problem, output=tmp_path, overwrite=True)


def test_frames_stay_until_a_restart_without_a_checkpoint_has_passed_them(tmp_path, problem):
    old = simulate(problem, {"run.method": "explicit"}, output=(folder := tmp_path / "run"))
    frames = old.field("u")
    summary = old.summary
    for path in folder.glob("checkpoint*"):
        path.unlink()
    stopped = simulate(None, {"run.max_wall_time": 1e-3}, restart=folder)
    assert stopped.summary["status"] == "stopped"
    assert open_result(folder).summary == summary
    np.testing.assert_array_equal(old.field("u"), frames)
    with pytest.raises(RunError):
        simulate(None, {"run.end_time": 2.0}, restart=folder)
    longer = open_result(folder)
    assert longer.time[-1] > 1.4
    assert longer.summary["status"] == "failed"
    np.testing.assert_allclose(longer.field("u")[: len(frames)], frames, rtol=1e-4)
    assert not list(folder.glob("*.next.*"))


def test_a_failed_extension_leaves_an_ensemble_as_it_was(tmp_path, problem):
    old = simulate_ensemble(problem, RATES, output=(folder := tmp_path / "study"))
    files = {name: (folder / name).read_bytes() for name in ("summary.json", "outputs.csv", "ensemble.h5")}
    with pytest.raises(RunError, match="All members have failed"):
        simulate_ensemble(None, None, {"run.end_time": 2.0}, restart=folder)
    assert {name: (folder / name).read_bytes() for name in files} == files
    assert old.summary["status"] == "finished"


def test_stored_code_runs_only_with_trust(tmp_path, problem):
    simulate(problem, output=tmp_path / "run")
    simulate_ensemble(problem, RATES, output=tmp_path / "study")
    for path in tmp_path.glob("decay.py*"):
        path.unlink()
    for attempt in (
        lambda: simulate(None, {"run.end_time": 1.2}, restart=tmp_path / "run"),
        lambda: simulate_ensemble(restart=tmp_path / "study"),
        lambda: open_ensemble(tmp_path / "study").predict({"rate": 1.5}).field("u", -1),
        lambda: open_ensemble(tmp_path / "study").predict({"rate": 5.0}),
    ):
        with pytest.raises(InputError, match="add --trust"):
            attempt()
    assert not (tmp_path / "decay.py.ran").exists()
    assert simulate(None, {"run.end_time": 1.2}, restart=tmp_path / "run", trust=True).time[-1] == pytest.approx(1.2)
    predicted = open_ensemble(tmp_path / "study").predict({"rate": 5.0}, trust=True).field("u", -1, 0, 0)
    assert predicted == pytest.approx(np.exp(-5) * 17 / 16, abs=1e-3)


def test_so_does_a_file_inside_the_folder_unless_it_is_named(tmp_path, problem):
    simulate(problem, output=tmp_path)
    with pytest.raises(InputError, match="add --trust"):
        simulate(restart=tmp_path)
    assert simulate(problem, restart=tmp_path).summary["status"] == "finished"
