"""Whatever is damaged in a stored file, a read gives the right values or an error."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import thorough

from parallel_adeim import InputError, Problem, open_ensemble, open_result, simulate, simulate_ensemble
from parallel_adeim.io import safe_writes, stored_file


class Rod(Problem):
    rate: float = 1.0

    variables, data_names, integral_names, units = ("u",), ("k",), ("heat",), {"u": "K", "x": "m"}
    domain, grid, dt, end_time, probes = ((0.0, 1.0),), (64,), 0.01, 0.1, ((0.2,), (0.7,))

    def data(self):
        return (lambda x: 1 + x[0],)

    def initial(self, x):
        return np.cos(np.pi * x[0])

    def rhs(self, q, x, h, t):
        return -self.rate * q[1, 0] * q[0, 0]

    def integrands(self, q, x, h, t):
        return q[0, 0] ** 2


def described(stored):
    names = ("settings", "fields", "variables", "time", "step", "coordinates", "units", "probe_time", "probe_positions")
    return [getattr(stored, name) for name in (*names, "scales")], stored.data("k"), stored.probe("u")


def of_result(folder):
    result = open_result(folder)
    return described(result), result.field("u"), result.integral("heat")


def of_summary(folder):
    """Without the checksum, whose own name may be hit."""
    return list(open_result(folder).summary.items())[:-1]


def of_checkpoint(folder):
    return open_result(folder).basis()


def of_ensemble(folder):
    ensemble = open_ensemble(folder)
    own = [getattr(ensemble, name) for name in ("parameters", "roles", "errors", "outputs", "output_errors")]
    return described(ensemble), own, ensemble.field("u"), ensemble.std("u"), ensemble.member(3).coordinates


READS = {
    "solution.h5": of_result,
    "solution.h5.journal": of_result,
    "summary.json": of_summary,
    "checkpoint.h5": of_checkpoint,
    "ensemble.h5": of_ensemble,
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    settings = {"run.method": "adeim", "run.steps": 80, "output.save_every": 40}
    simulate(Rod, settings, output=root / "run")
    study = simulate_ensemble(Rod, {"rate": np.linspace(1, 2, 32)}, {"output.save_every": 5}, output=root / "study")
    assert "follower" in study.roles
    shutil.copytree(root / "run", root / "killed")
    path = root / "killed/solution.h5"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        plain = safe_writes.write_whole

        def write_and_die(*arguments):
            plain(*arguments)
            raise KeyboardInterrupt

        patch.setattr(safe_writes, "write_whole", write_and_die)
        with safe_writes.transaction(path) as file:
            file["fields/u"][-1] = 7.0
    return root


@pytest.mark.parametrize("trials", [40, thorough(1500)])
@pytest.mark.parametrize("name", READS)
def test_a_flipped_bit_or_a_lost_block(stored, tmp_path, monkeypatch, name, trials):
    monkeypatch.setattr(stored_file.time, "sleep", lambda _: None)
    source = {"ensemble.h5": "study", "solution.h5.journal": "killed"}.get(name, "run")
    folder = shutil.copytree(stored / source, tmp_path / "copy")
    right = READS[name](folder)
    sound = np.fromfile(folder / name, np.uint8)
    random = np.random.default_rng(0)
    refused = 0
    for place in random.choice(np.flatnonzero(sound), trials):
        damaged = sound.copy()
        if block := random.choice([0, 0, 512, 4096]):
            damaged[place - place % block :][:block] = 0
        else:
            damaged[place] ^= 1 << random.integers(8)
        damaged.tofile(folder / name)
        try:
            found = READS[name](folder)
        except InputError:
            refused += 1
        else:
            np.testing.assert_equal(found, right, err_msg=f"byte {place}, block {block}")
    assert refused > trials / 10


def test_a_damaged_kernel_is_compiled_again(tmp_path):
    (tmp_path / "own.py").write_text(
        "from parallel_adeim.kernels.cache import kernel\nprint(kernel(lambda x: 2 * x + 1)(3.0))"
    )
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(tmp_path))

    def run():
        return subprocess.check_output([sys.executable, tmp_path / "own.py"], env=os.environ | places, timeout=60)

    run()
    (path,) = tmp_path.rglob("*.nbc")
    sound = path.read_bytes()
    start = sound.index(b"\x7fELF") + 64
    path.write_bytes(damaged := sound[:start] + bytes(512) + sound[start + 512 :])
    assert run() == b"7.0\n"
    assert path.read_bytes() != damaged
