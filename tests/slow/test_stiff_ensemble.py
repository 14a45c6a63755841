from helpers import ROOT, command

from parallel_adeim import open_ensemble


def test_following_outlasts_a_transient_where_members_alone_would_need_dear_estimates(tmp_path):
    ranges = {"conductivity": "0.5:2", "power": "5:50", "edge": "0:1", "cooling": "0:10"}
    flags = [flag for name, ends in ranges.items() for flag in ("--vary", f"problem.{name}={ends}")]
    flags += ["--problem", f"{ROOT}/tests/ensemble_problems.py:Plate", "--grid", "64x64", "--tolerance", 1e-3]
    command("ensemble", *flags, "--count", 1024, "--output", tmp_path / "plate")
    summary = open_ensemble(tmp_path / "plate").summary
    assert summary["members_run_alone"] < 10 and summary["estimated_error"] < 1e-3
