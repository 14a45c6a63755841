"""Members from tables and ranges, and `derived` as a formula. Nothing here is compiled."""

import json
import math

import numpy as np
import pytest
from ensemble_problems import Channel
from scipy import stats
from scipy.stats import qmc

from parallel_adeim import InputError
from parallel_adeim.ensemble.given import from_ranges, from_sequences, read_members
from parallel_adeim.kernels.own import Slot
from parallel_adeim.problems.formula import evaluate, trace_derived

CLEAN = "speed,growth\n0.5,-1.25\n1200,1e-3\n"


def read(tmp_path, content):
    (tmp_path / "members.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_members(tmp_path / "members.csv", Channel())


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "speed;growth\n0,5;-1,25\n1200;1E-03\n",
        "sep=;\nspeed;growth\n0.5;-1.25\n1200;1e-3\n",
        'speed,growth\n"0,5","-1,25"\n1200,1e-3\n',
        "My study, März,\n\n,,\nSpeed , problem.GROWTH,\n0.5,−1.25,\n,,\n\n1200,1e-3,\n\n".encode(),
        "Studie März;;\nspeed;growth;Bemerkung\n0,5;-1,25;schön\n1200;0,001;\n".encode("cp1252"),
        "speed\n" + CLEAN,
        ",speed,growth\n0,0.5,-1.25\n1,1200,1e-3\n",
        "speed,Run ID,growth\n0.5,7,-1.25\n1200,8,1e-3\n",
        "Design,speed,growth\nslow,0.5,-1.25\nfast,1200,1e-3\n",
        "# speed growth\n5.0e-01 -1.25e+00\n1.2e+03 1.0e-03\n",
        "REAL,SPEED,FLOW:growth\n0,0.5,-1.25\n3,1200,1e-3\n",
        "real_name,speed,growth\n0,0.5,-1.25\nbase,1200,1e-3\n",
        "%eval_id interface  speed  growth  response_fn_1 \n1  NO_ID  0.5  -1.25  7 \n2  NO_ID  1200  1e-3  8 \n",
        "%speed  growth  response_fn_1 \n0.5  -1.25  7 \n1200  1e-3  8 \n",
        "speed, growth\n0.5, -1.25\n1200, 1e-3\n",
        "Realization,Iteration,speed,growth\n1,0,0.5,-1.25\n2,0,1200,1e-3\n",
        "speed,growth\nm/s,1/s\n0.5,-1.25\n# 3,4\n1200,1e-3\n",
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, content):
    table = read(tmp_path, content)
    assert table.names == ["speed", "growth"] and table.values.tolist() == [[0.5, -1.25], [1200, 1e-3]]


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "speed\n0,5\n2\n").values.tolist() == [[0.5], [2]]


def test_ids_and_rows_are_kept(tmp_path):
    table = read(tmp_path, "Title\n\nid,speed\n007,1\n\n=SUM(A1),2\n")
    assert table.ids == ["007", "=SUM(A1)"] and "row 6 (speed = 2)" in table.title(1)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        ("speed,growth\n", "no members below its header in row 1"),
        ("1,2\n3,4\n", "no row that names a parameter"),
        ("speed,grwth\n1,2\n", "row 1: 'grwth' is no parameter.*Did you mean growth"),
        ("speed,growth [1/s]\n1,2\n", "row 1: .* is no parameter"),
        ("speed,D\n1,0.02 m2/s\n2,0.03 m2/s\n", "'D' is no parameter"),
        ("% speed grwth\n1 5\n2 7\n", "'grwth' is no parameter"),
        ("speed,share\n1,5%\n2,7%\n", "'share' is no parameter"),
        ("heating,speed\nTrue,1\nFalse,2\n", "'heating' is no parameter"),
        ("speed\nn/a\n2\n", "row 2: speed"),
        ("speed[0]\n1\n", "speed is no array"),
        ("speed,Speed\n1,2\n", "speed is given twice"),
        ("speed,label\n1,a\n", "label is not a number"),
        ("speed,growth\n1,2\n\n3\n", "row 4: growth is empty"),
        ("speed,growth\n1,2\n3,#DIV/0!\n", "row 3: growth.*expected a number"),
        ("speed,growth\n1,nan\n", "row 2: growth.*finite"),
        ("speed,growth\n1,5%\n", "row 2: growth.*expected a number"),
        ("speed,growth\n1,2\n0,5,1,25\n", "row 3 has 4 cells.*decimal comma"),
        ('speed,growth\n700,1\n"1,200",1\n', "row 3: speed is '1,200'.*thousands"),
        ("speed;growth\n700;0,5\n1.200;1\n", "row 3: speed is '1.200'.*thousands"),
        ("speed;growth\n1.200,5;1\n", "row 2: speed"),
        ("id,speed\na,1\nb,2\nTotal,3\n", "row 4 is named 'Total'"),
        ("humps\n1.5\n", "row 2: humps.*whole number"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_columns_that_are_not_used_are_named(tmp_path):
    first, second = read(tmp_path, "design,speed,remark\nslow,1,as built\nfast,2,\n").notes
    assert "'design' is no parameter. It is taken for the members' names" in first and "not used: 'remark'" in second
    assert "row 2 is taken for units" in read(tmp_path, "speed\nO.5\n2\n").notes[0]


class Arrays(Channel):
    xi: np.ndarray = np.array([1.0, 2.0, 3.0])
    grid_of: tuple[tuple[float, ...], ...] = ((1.0, 2.0), (3.0, 4.0))
    heated: bool = False


def test_entries_of_arrays_come_from_columns_and_the_rest_from_the_problem(tmp_path):
    (tmp_path / "a.csv").write_text('XI[2],xi[0],"grid_of[1,0]",heated\n7,8,9,1.0e+00\n')
    member = read_members(tmp_path / "a.csv", Arrays()).problem(Arrays(), 0)
    assert member.xi.tolist() == [8, 2, 7] and member.grid_of == ((1, 2), (9, 4)) and member.heated is True


@pytest.mark.parametrize(
    "members, message",
    [
        ({"xi": np.ones((3, 5))}, r"shape \(3, 5\), and needs \(members, 3"),
        ({"xi": [1.0, 2.0, 3.0]}, r"shape \(3,\)"),
        ({"xi[3]": [1.0]}, r"There is no xi\[3\]"),
        ({"xi": np.ones((1, 3)), "xi[1]": [1.0]}, r"xi\[1\] is given twice"),
        ({"xi": [[1, 2, np.nan]]}, r"member 0: xi\[2\].*finite"),
    ],
)
def test_wrong_arrays_are_refused(members, message):
    with pytest.raises(InputError, match=message):
        from_sequences(members, Arrays())


def test_other_distributions_and_independent_entries():
    ranges = ["problem.speed=log:0.01:10", "xi=normal:1:2", "growth=lognormal:3:0.5"]
    values = from_ranges(ranges, 1024, 0, Arrays()).values.T
    laws = stats.loguniform(0.01, 10), *[stats.norm(1, 2)] * 3, stats.lognorm(0.5, scale=3)
    assert all(stats.kstest(column, law.cdf).statistic < 2e-3 for column, law in zip(values, laws, strict=True))
    assert np.abs(np.corrcoef(values[1:4]) - np.eye(3)).max() < 0.02
    np.testing.assert_array_equal(from_ranges(ranges, 100, 0, Arrays()).values.T, values[:, :100])


def test_ranges_give_a_scrambled_sobol_sequence():
    table = from_ranges(["problem.speed=-1:3", "HUMPS=2:4"], 64, 5, Channel())
    np.testing.assert_allclose(table.values[:, 0], 4 * qmc.Sobol(2, seed=5).random(64)[:, 0] - 1)
    assert set(table.values[:, 1]) == {2, 3, 4} and type(table.row(0)["humps"]) is int


@pytest.mark.parametrize(
    "ranges, count, message",
    [
        (["speed=1,2,3"], 4, "LOW:HIGH"),
        (["speed=log:0:1"], 4, "LOW must be above 0"),
        (["speed=normal:0:-1"], 4, "SD must be above 0"),
        (["speed=normal:1"], 4, "expected problem.NAME="),
        (["speed=gauss:0:1"], 4, "gauss is no distribution"),
        (["humps=log:1:4"], 4, "take only LOW:HIGH"),
        (["speed=2:1"], 4, "LOW must be below"),
        (["speed=1:2", "speed=3:4"], 4, "twice"),
        (["run.dt=1:2"], 4, "no parameter"),
        (["speed=1:2"], 0, "--count"),
    ],
)
def test_bad_ranges_are_refused(ranges, count, message):
    with pytest.raises(InputError, match=message):
        from_ranges(ranges, count, 0, Channel())


TABLE = np.array([0.0, 1.0, 4.0])


def saturated(u, most):
    return min(max(u, 0.0), most)


class Rich(Channel):
    derived_names, positive = ("a", "b", "c", "d"), ()

    def derived(self, q):
        total = 0.0
        for power in range(3):
            total += q[0] ** power if q[0] < -1 or q[0] > 1 else math.atan2(q[0], 2.0)
        return total, saturated(q[0], self.price), np.interp(q[0], TABLE, TABLE**2) * (q[0] > 0.5), math.sqrt(abs(q[0]))


class Iterating(Channel):
    def derived(self, q):
        root = 1.0
        while abs(root * root - q[0]) > 1e-12:
            root = (root + q[0] / root) / 2
        return root


def test_a_formula_gives_what_derived_does():
    formula, u = json.loads(json.dumps(trace_derived(Rich(), {"price": Slot(0, ())}))), np.linspace(-3, 3, 41)
    expected = np.array([Rich(price=1.5).derived((value,)) for value in u]).T
    np.testing.assert_allclose([evaluate(formula, which, [u], [1.5]) for which in range(4)], expected, rtol=1e-14)


def test_a_loop_on_the_data_has_no_formula():
    assert trace_derived(Iterating(), {}) is None


def test_a_formula_calls_nothing_but_arithmetic():
    with pytest.raises(ValueError, match="cannot call load"):
        evaluate({"nodes": [["constant", 1.0], ["load", 0]], "results": [1]}, 0, [np.zeros(1)], [])
