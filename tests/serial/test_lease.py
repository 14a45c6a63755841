"""One process compiles while the others wait, with no file locks. Threads stand for the processes."""

import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from parallel_adeim.core import lease
from parallel_adeim.core.lease import this_process


def test_one_goes_first_and_then_all_others_at_once(tmp_path):
    """Even if the first fails. The others meet at a barrier inside the block, which they could not do in turn."""
    others = threading.Barrier(15, timeout=60)
    compiled = []

    def load(_):
        with lease.first_alone(tmp_path / "kernel"):
            if not compiled:
                time.sleep(0.2)
                compiled.append(True)
                raise SyntaxError
            others.wait()

    with ThreadPoolExecutor(16) as pool:
        errors = [task.exception() for task in [pool.submit(load, number) for number in range(16)]]
    assert len(compiled) == 1 and errors.count(None) == 15 and lease.is_done(tmp_path / "kernel")


@pytest.mark.parametrize("process, wait", [({"pid": 2**22 + 1}, 0), ({"host": "another-node"}, 10)])
def test_a_first_one_that_has_died_is_replaced(tmp_path, monkeypatch, process, wait):
    (tmp_path / "kernel.0.turn").write_text(json.dumps(this_process() | process))
    slept = []
    monkeypatch.setattr(lease, "time", SimpleNamespace(monotonic=lambda: sum(slept), sleep=slept.append))
    with lease.first_alone(tmp_path / "kernel"):
        assert not lease.is_done(tmp_path / "kernel") and os.path.exists(tmp_path / "kernel.1.turn")
    assert sum(slept) == pytest.approx(wait, abs=1.1) and lease.is_done(tmp_path / "kernel")
