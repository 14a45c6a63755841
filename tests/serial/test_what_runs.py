"""What the user wrote is what runs, and what has gone stale is refused."""

import json
import shutil
import sys

import h5py
import numpy as np
import pytest
from helpers import ROOT

from parallel_adeim import InputError, Problem, open_result, simulate
from parallel_adeim.io.comparison import compare
from parallel_adeim.simulation.recorder import Recorder

FULL = {"run.method": "full", "output.estimate_error": False}
HALF = FULL | {"run.steps": 50}


class Fading(Problem):
    rate: float = 1.0
    extras: tuple[float, ...] = (0.0, 0.0)

    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (8,), 0.01, 1.0
    boost = 1.0

    def __post_init__(self):
        self.doubled = 2 * self.rate

    @property
    def total(self):
        return self.boost * self.doubled / 2 + sum(self.extras)

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return -self.total * q[0, 0]


class Unannotated(Fading):
    rate = 3.0


class Sibling(Fading):
    pass


class Mixin:
    rate = 3.0


class OwnConstructor(Fading):
    def __init__(self, half_life=1.0, **others):
        super().__init__(**others)
        self.boost = np.log(2) / half_life


def with_attributes(problem=None, **values):
    problem = problem or Fading()
    for name, value in values.items():
        setattr(problem, name, value)
    return problem


def rate_of(result):
    return -np.log(result.field("u", -1)[0]) / result.time[-1]


THREES = {
    "subclass": Unannotated,
    "diamond": type("Diamond", (Sibling, Unannotated), {}),
    "mixin": type("Mixed", (Mixin, Fading), {}),
    "property": type("Computed", (Fading,), {"rate": property(lambda self: 3.0)}),
    "list": type("Listed", (Fading,), {"extras": [0.5, 1.5]}),
    "parameter": with_attributes(rate=3.0),
    "attribute": with_attributes(boost=3.0),
    "derived": with_attributes(doubled=6.0),
    "constructor": OwnConstructor(np.log(2) / 3),
}


@pytest.mark.parametrize("way", THREES)
def test_a_value_counts_however_it_is_given(tmp_path, way):
    assert rate_of(simulate(THREES[way], FULL, output=tmp_path)) == pytest.approx(3, rel=1e-3)


def test_instance_attributes_outlast_other_settings_and_a_restart(tmp_path):
    problem = with_attributes(boost=2.0, grid=(5,), end_time=2.0)
    simulate(problem, HALF | {"problem.rate": 1.5}, output=tmp_path)
    result = simulate(None, {"run.end_time": 1.0}, restart=tmp_path)
    assert rate_of(result) == pytest.approx(3, rel=1e-3) and result.field("u", -1).shape == (5,) and problem.rate == 1


def test_a_compiled_method_set_on_an_instance_is_refused(tmp_path):
    with pytest.raises(InputError, match="`rhs` is compiled from the class"):
        simulate(with_attributes(rhs=lambda q, x, h, t: 0.0), output=tmp_path)


@pytest.mark.parametrize("problem, given", [(Fading(extras=(0.5, 2.5)), {}), (Fading, {"problem.extras": "0.5, 2.5"})])
def test_a_tuple_parameter_outlasts_a_restart(tmp_path, problem, given):
    simulate(problem, HALF | given, output=tmp_path)
    assert rate_of(simulate(None, given | {"run.steps": 100}, restart=tmp_path)) == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    "problem, given, message",
    [
        (Fading(rate=2.0), {}, "cannot change problem.rate"),
        (Fading(extras=(1, 1)), {}, "cannot change problem.extras"),
        (None, {"problem.extras": "(1, 1)"}, "cannot change problem.extras"),
        (with_attributes(boost=2.0), {}, "cannot change problem.boost"),
        (Unannotated, {}, "has changed.*`rate`"),
        (f"{__name__}:Unannotated", {}, "has changed.*`rate`"),
    ],
)
def test_a_restart_refuses_another_problem(tmp_path, problem, given, message):
    simulate(Fading(rate=3.0), HALF, output=tmp_path)
    with pytest.raises(InputError, match=message):
        simulate(problem, given | {"run.steps": 100}, restart=tmp_path)
    for same in (Fading, Fading(), Fading(rate=3.0)):
        assert rate_of(simulate(same, {"run.steps": 100}, restart=tmp_path)) == pytest.approx(3, rel=1e-3)


OVERRIDDEN = Fading(rate=2.0)


@pytest.mark.parametrize("problem", [OVERRIDDEN, f"{__name__}:OVERRIDDEN"], ids=["passed", "named"])
def test_a_setting_stays_above_an_instances_own_value(tmp_path, problem):
    simulate(problem, HALF | {"problem.rate": 3}, output=tmp_path)
    assert rate_of(simulate(problem, {"problem.rate": 3, "run.steps": 70}, restart=tmp_path)) == pytest.approx(3, 1e-3)
    assert rate_of(simulate(None, {"run.steps": 100}, restart=tmp_path)) == pytest.approx(3, rel=1e-3)


FILES = {
    "mine.py": """
import numpy as np
import my_helper
from test_what_runs import Fading

TABLE = np.load(my_helper.HERE / "table.npy")

class Mine(Fading):
    rate = 2.0

    def __post_init__(self):
        self.doubled = my_helper.twice(self.rate) * float(TABLE[1])

    def initial(self, x):
        return np.load(my_helper.HERE / "start.npy")
""",
    "my_helper.py": "import pathlib\nHERE = pathlib.Path(__file__).parent\ndef twice(x):\n    return 2 * x\n",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder with a problem's files and half of its run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    np.save("table.npy", np.ones(3))
    np.save("start.npy", np.ones(8))
    simulate("mine.py:Mine", HALF, output="half")
    del sys.modules["my_helper"]
    yield tmp_path
    sys.modules.pop("my_helper", None)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    "change, place",
    [
        (lambda folder: edit(folder / "mine.py", "rate = 2.0", "rate = 2.5"), "rate"),
        (lambda folder: edit(folder / "mine.py", "TABLE[1]", "TABLE[2]"), "__post_init__"),
        (lambda folder: edit(folder / "my_helper.py", "2 * x", "x + x + 0"), "my_helper.twice"),
        (lambda folder: np.save("table.npy", [1, 1, 1 + 1e-9]), "TABLE"),
        (lambda folder: np.save("start.npy", np.arange(8.0)), "the initial state"),
    ],
    ids=["value", "code", "helper", "table", "start"],
)
def test_a_restart_refuses_changed_files(project, change, place):
    change(project)
    before = (project / "half/solution.h5").read_bytes()
    with pytest.raises(InputError, match=f"has changed since half was run, in `.*{place}`"):
        simulate(None, {"run.steps": 100}, restart="half")
    assert (project / "half/solution.h5").read_bytes() == before


def test_a_restart_allows_comments_other_code_round_off_and_another_directory(project, monkeypatch):
    edit(project / "mine.py", "class Mine", "# A remark.\nclass Other(Fading):\n    rate = 9.0\n\nclass Mine")
    np.save("table.npy", np.nextafter(np.ones(3), 2))
    monkeypatch.chdir(project.parent)
    assert rate_of(simulate(None, {"run.steps": 100}, restart=project / "half")) == pytest.approx(2, rel=1e-3)


def test_a_result_of_format_1_is_compared_with_its_copy_of_the_file(project):
    with h5py.File("half/solution.h5", "r+") as file:
        del file["problem_origin"], file.attrs["run"]
    (project / "half/checkpoint.h5").unlink()  # it names the run
    assert simulate(None, {"run.steps": 60}, restart="half").step[-1] == 60
    edit(project / "mine.py", "rate = 2.0", "rate = 2.5")
    with pytest.raises(InputError, match="has changed.*moved away"):
        simulate(None, {"run.steps": 70}, restart="half")


@pytest.mark.parametrize("first", ["version-1", "present"])
def test_a_result_whose_folder_was_overwritten_refuses_to_read(tmp_path, first):
    settings, folder = {"run.grid": "8x6", "run.steps": 18, "output.save_every": 10}, tmp_path / "run"
    if first == "present":
        simulate(None, settings, output=folder)
    else:
        shutil.copytree(ROOT / "tests/fixtures/version1/adeim", folder)
    old = open_result(folder)
    simulate(None, settings | {"problem.inlet_speed": 200}, output=folder, overwrite=True)
    for read in (lambda: old.field("pressure", 1), lambda: old.probe("pressure"), old.indicator, lambda: old.summary):
        with pytest.raises(InputError, match="was overwritten"):
            read()


def test_a_result_refuses_the_frame_that_a_restart_replaced(tmp_path):
    old = simulate(Fading, FULL | {"run.steps": 15, "output.save_every": 10}, output=tmp_path)
    simulate(None, {"run.steps": 30}, restart=tmp_path)
    assert old.field("u", 1) == pytest.approx(np.exp(-0.1), rel=1e-4)
    with pytest.raises(InputError, match="restart.*has replaced"):
        old.field("u", -1)


def test_domains_of_nanometres_are_told_apart(tmp_path):
    short, long = (
        simulate(with_attributes(domain=((0.0, length),)), FULL, output=tmp_path / str(length))
        for length in (5e-9, 1e-8)
    )
    with pytest.raises(InputError, match="different domains"):
        compare(short, long)
    static = {"run.method": "static", "static.training": [long.folder], "static.basis_size": 1}
    with pytest.raises(InputError, match="another domain"):
        simulate(with_attributes(domain=((0.0, 5e-9),)), static, output=tmp_path / "static")


def test_methods_with_the_same_end_share_their_default_frames(tmp_path):
    methods = [{"run.method": method} for method in ("adeim", "full", "explicit")] + [{"run.tolerance": 1e-3}]
    for number, method in enumerate(methods):
        result = simulate(Fading, method | {"run.end_time": 0.73}, output=tmp_path / str(number))
        np.testing.assert_allclose(result.time, np.linspace(0, 0.73, 21), rtol=1e-12)


@pytest.mark.parametrize("method, error", [("see", KeyboardInterrupt), ("see", MemoryError), ("start", KeyError)])
def test_any_exception_marks_the_summary_and_frees_the_folder(tmp_path, monkeypatch, method, error):
    def fail(self, *moment, usual=Recorder.see):
        if not (moment and moment[0].is_frame):
            raise error("the cause")
        usual(self, *moment)

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Recorder, method, fail)
        simulate(Fading, FULL, output=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "failed" and error.__name__ in summary["reason"] and "the cause" in summary["reason"]
    again = simulate(Fading, FULL, **{"output" if method == "start" else "restart": tmp_path})
    assert again.summary["status"] == "finished"
