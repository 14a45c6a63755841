"""Series from the files that programs write, and what a run makes of them."""

import random
from datetime import datetime, timedelta

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import thorough

from parallel_adeim import InputError, Problem, Series, simulate, simulate_ensemble

ROWS = "0,1.5\n0.5,2.5\n1,3.5\n"


def load(tmp_path, text, column="", **options):
    (tmp_path / "level.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    return Series.load(f"{tmp_path}/level.csv{column}", **options)


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.replace(",", "  \t"),
        ("t\tv\n" + ROWS.replace(",", "\t")).encode("utf-16"),
        '\ufeffGauge 7\r\n"time (s)";"level"\r\n# note\r\n0;1.5\r\n\r\n0.5;25d-1 # late\r\n1;3.5\r\n',
        "# time value\n" + ROWS.replace(",", " "),
        "# time, value\n" + ROWS,
        "time,2m_temperature\n" + ROWS,
        "time,rate\ns,1/s\n" + ROWS,
        "when,rate\n[s],[1/s]\n" + ROWS,
        "Gauge 12, 2024\ntime,level\n" + ROWS,
        "Gauge 12, 2024\nwhen,level\n" + ROWS,
        "Level over time\n" + ROWS,
        "Level over time\n" + ROWS.replace(",", " "),
        "# Time [s], Level [m]\n" + ROWS.replace(",", " "),
        "0,1.5\n0.5,2.5\n# time, later\n1,3.5\n",
        "time,level\n0,1.5\n#1,9\n#note, late\n0.5,2.5\n1,3.5\n",
        "# gauge, time, place\n" + ROWS,
        "level (m) time (s)\n1.5 0\n2.5 0.5\n3.5 1\n",
        "Station 12 2024\n# by hand\n# t v\n" + ROWS.replace(",", " ") + "# end\n",
        "time;level\n0;1,5\n0,5;2,5\n1;3,5\n",
        "0;1,5\n0,5;2,5\n1;3,5\n",
        "0\t1,5\n0,5\t2,5\n1\t3,5\n",
        ",time,level\n0,0.0,1.5\n1,0.5,2.5\n2,1.0,3.5\n",
        "level,time\n1.5,0\n2.5,0.5\n3.5,1\n",
        "T,t [h]\n1.5,0\n2.5,0.5\n3.5,1\n",
        "residence time,time_s\n1.5,0\n2.5,0.5\n3.5,1\n",
        "time,level,quality\n0,1.5,good\n0.5,2.5,\n1,3.5,poor\n",
        "date,hours,level\n2024-01-01 00:00,0,1.5\n2024-01-01 00:30,0.5,2.5\n2024-01-01 01:00,1,3.5\n",
    ],
)
def test_a_table_as_programs_write_it(tmp_path, text):
    series = load(tmp_path, text)
    assert series.times.tolist() == [0, 0.5, 1] and series.values.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    "text, message",
    [
        ("t,v\n0,1\n1,2\ntotal,3", "row 4: t = 'total'"),
        ("0,1\n#N/A,2\n3,1", "row 2"),
        ("#N/A,2\n0,1\n3,1", "row 1"),
        ("t,v\n0,n/a\n1,2\n2,2", "row 2: v"),
        ("0s,1\n1,2\n2,2", "row 1"),
        ("t,v\n0,1\n1,\n2,2", "row 3: v is empty"),
        ("0,1\n1,nan", "row 2.*finite"),
        ("0,1\n2,1\n1,1", "row 3: .*ascending times, and 1 follows 2"),
        ("0,1\n1,1\n1,2\n1,3", "three times"),
        ("t,v\n", "two or more times"),
        ("time,level\n0,1.5\n1,2.5\0\n", "not a text file"),
        ("t,a,b\n0,1,2\n1,2,3", "one column of values, and has 'a', 'b'"),
        ("t;v\n0;1.200\n1;1.300", "decimals or thousands"),
        ("date,v\n01/02/2024,1\n02/02/2024,2", "dates like 2024-03-01"),
        ("date,v\n2024-02-01,1\n2024-02-02,2", "has dates.*unit="),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"level.csv.*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("seeds", [range(150), thorough(range(150, 5000))])
def test_a_table_of_a_random_form(tmp_path, seeds):
    for seed in seeds:
        pick = random.Random(seed).choice
        delimiter = pick([",", ", ", ";", "; ", "\t", "|", " | ", " ", "    "])
        mark = pick(".,") if delimiter[0] in ";\t" else "."
        form = pick(["g", ".2f", ".6e"])
        rows = [(n / 2, pick([1, -2.25, 40.5, 0, 7])) for n in range(pick([2, 3, 8, 50]))]
        titles = pick([["t", "v"], ["time", "level"], ["Time (s)", "Level (m)"], ['"time"', '"water level"'], []])
        lines = [pick(["", "# "]) + delimiter.join(titles)] if titles else []
        lines += [delimiter.join(f"{value:{form}}".replace(".", mark) for value in row) for row in rows]
        above = pick([[], [], ["Gauge at the old mill"], ["# made by hand, in March", ""], ["Results", ""]])
        text = pick(["\n", "\r\n"]).join(above + lines)
        (path := tmp_path / f"{seed}.csv").write_bytes(text.encode(pick(["utf-8", "utf-8-sig", "utf-16"])))
        series = Series.load(path)
        assert list(zip(series.times, series.values, strict=True)) == rows, text


def test_a_column_is_chosen_by_name(tmp_path):
    assert load(tmp_path, "a,time,b\n1,0,2\n2,1,3", ":B").values.tolist() == [2, 3]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%MZ", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"],
)
@pytest.mark.parametrize("year", [2024, 2300])
def test_dates_as_programs_spell_them(tmp_path, form, year):
    dates = [datetime(year, 3, 11, 6) + timedelta(hours=hours) for hours in (0, 12, 60)]
    series = load(
        tmp_path, "date,v\n" + "".join(f"{date:{form}},1\n" for date in dates), unit="h", start=f"{year}-03-11"
    )
    assert series.times.tolist() == [6, 18, 66]


@pytest.mark.parametrize("calendar, days", [("noleap", 59), ("360_day", 60), ("standard", 60)])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_a_site_in_any_calendar_and_one_of_two_stations(tmp_path, calendar, days, form):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        for name, size in {"time": 3, "lat": 1, "lon": 1, "station": 2}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time").setncatts({"units": "days since 2400-03-01", "calendar": calendar})
        file["time"][:] = [0, 1, 2]
        file.createVariable("site", "f8", ("time", "lat", "lon"))[:] = [5, 6, 7]
        file.createVariable("both", "f8", ("time", "station"))[:] = [[1, 5], [2, 6], [3, 7]]
    with xr.open_dataset(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)) as opened:
        chosen = Series(opened["time"], opened["both"].sel(station=1), unit="d", start="2400-01-01")
    for series in (Series.load(f"{path}:site", unit="d", start="2400-01-01"), chosen):
        assert (series.times - days).tolist() == [0, 1, 2] and series.values.tolist() == [5, 6, 7]
    with pytest.raises(InputError, match="Choose one station"):
        Series.load(f"{path}:both", unit="d")


def test_dates_need_a_unit_and_then_count_from_the_start(tmp_path):
    frame = pd.Series([1.0, 2.0], pd.date_range("2024-03-01 06:00", periods=2, freq="12h"), name="level")
    frame.to_csv(tmp_path / "a.csv")
    frame.to_csv(tmp_path / "b.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    xr.DataArray(frame, dims="time").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="has dates for its times"):
        Series(frame.index, frame)
    options = {"unit": "h", "start": "2024-03-01"}
    elsewhere = frame.index.tz_localize("UTC").tz_convert("Etc/GMT-3")
    for series in (
        *(Series(times, frame, **options) for times in (frame.index, elsewhere, frame.index.to_pydatetime())),
        *(Series.load(tmp_path / name, **options) for name in ("a.csv", "b.csv", "a.nc")),
        Series(frame.index - pd.Timestamp("2024-03-01"), frame, unit="h"),
    ):
        assert series.times.tolist() == [6, 18] and series.values.tolist() == [1, 2]


def test_arrays_in_files_and_masked_ones(tmp_path):
    np.save(tmp_path / "a.npy", [[0, 1], [2, -3]])
    assert Series.load(tmp_path / "a.npy")([-1, 0.5, 9]).tolist() == [1, 0, -3]
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time")
        file.createVariable("time", "f8", "time")[:] = [0, 1]
        file.createVariable("level", "f4", "time")[:] = masked = np.ma.array([1.0, 2.0], mask=[False, True])
    for make in (lambda: Series.load(tmp_path / "a.nc"), lambda: Series([0, 1], masked)):
        with pytest.raises(InputError, match="masked or missing"):
            make()


class Tank(Problem):
    """Its level is the integral of an inflow, which is listed in hours."""

    hours: float = 1.0
    delay: float = 0.0

    variables, domain, grid, dt, end_time = ("level",), ((0.0, 1.0),), (4,), 0.05, 1.0
    #: A triangle of area 0.5 and a box of area 1, both between two ticks; and a step at the very end.
    inflow = Series([0, 0.411, 0.412, 0.413, 0.61, 0.61, 0.62, 0.62, 2, 2], [0, 0, 500, 0, 0, 100, 100, 0, 0, 7])

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return self.inflow((t - self.delay) * self.hours)


@pytest.mark.parametrize("hours", [1.0, 1.7])
def test_steps_end_at_the_times_of_a_pulse_shorter_than_dt(tmp_path, hours):
    result = simulate(Tank(hours), {"run.tolerance": 1e-3}, output=tmp_path)
    assert result.field("level", -1) == pytest.approx(1 + 1.5 / hours, rel=1e-3) and not result.summary["warnings"]


def test_so_do_those_of_each_member(tmp_path):
    ensemble = simulate_ensemble(Tank, {"delay": np.linspace(0, 0.2, 5)}, output=tmp_path)
    np.testing.assert_allclose(ensemble.outputs["level_last"], 2.5, rtol=1e-2)


def test_fixed_steps_that_miss_it_warn(tmp_path):
    summary = simulate(Tank, {"run.method": "explicit", "run.dt": 0.05}, output=tmp_path).summary
    assert "changes within a time step of 0.05" in summary["warnings"][0] and summary["estimated_error"] > 0.5


@pytest.mark.parametrize("delay, end", [(5.0, "first"), (-5.0, "last")])
def test_a_series_outside_the_run_warns(tmp_path, delay, end):
    (warning,) = simulate(Tank(delay=delay), {"run.tolerance": 1e-2}, output=tmp_path).summary["warnings"]
    assert (
        f"runs from t = {delay:g} to {delay + 2:g}, and the run from 0 to 1. So the run sees only its {end}" in warning
    )
