from helpers import SMALL, as_flags, run


def test_a_cold_cache_on_eight_ranks_without_a_writable_home(tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "home")
    environment = {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": "",
        "NUMBA_DEBUG_CACHE": "1",
    }
    output = run(*as_flags(SMALL), "--steps", 20, ranks=8, cwd=tmp_path, env=environment | {"TMPDIR": str(tmp_path)})
    saved = [line.split("saved to")[1] for line in output.splitlines() if "data saved to" in line]
    assert len(saved) == len(set(saved)) > 10 and all(str(tmp_path) in path for path in saved)
