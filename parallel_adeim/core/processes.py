"""Tell from a file's record whether the process that wrote it has ended."""

import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any


def this_process() -> dict[str, Any]:
    processes = None
    with suppress(OSError):  # containers on one host number their processes apart
        processes = os.readlink("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "pid": os.getpid(), "processes": processes}


def is_on_this_node(process: Mapping[str, Any]) -> bool:
    """Only then does its number tell anything."""
    me = this_process()
    return bool(process.get("host") == me["host"] and process.get("processes", me["processes"]) == me["processes"])


def is_running(pid: int) -> bool:
    with suppress(OSError):  # a killed process stays listed until its parent has looked
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
