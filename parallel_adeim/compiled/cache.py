"""Compile kernels once and keep them on disk.

numba's own cache notices a change to a kernel's file but not to its callees, writes beside the source, and
lets all ranks compile at once. Here a kernel's cache entry is named after a digest of everything it can call,
lives in the first writable cache folder, and is compiled by one process while the others sleep.
"""

import fcntl
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

# These flags allow fused multiply-adds and reciprocals, and leave NaN and infinity their meaning.
FAST_MATH = frozenset({"contract", "arcp", "nsz"})
CPU_FEATURES: str = llvmlite.binding.get_host_cpu_features().flatten()


def digest(*parts: object) -> str:
    """A short hash of the parts' text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _file_digest(path: str) -> str:
    return digest(Path(path).read_bytes())


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


@cache
def cache_folder() -> Path | None:
    """The folder of compiled kernels for this CPU and these libraries; None if nothing is writable."""
    here = Path(__file__).parent
    helpers = [_file_digest(str(path)) for path in sorted(here.glob("*.py"))]
    leaf = digest(sys.version, numba.__version__, CPU_FEATURES, str(here), helpers)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if root and _is_writable(folder := Path(root).absolute() / "parallel_adeim" / leaf):
            return folder
    # Cached kernels are code, so a folder that another user planted in a shared place is not used.
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"parallel_adeim-{os.getuid()}"
        if _is_writable(shared) and shared.lstat().st_uid == os.getuid() and _is_writable(shared / leaf):
            return shared / leaf
    return None


@contextmanager
def _one_compiler(name: str) -> Iterator[None]:
    """Hold a lock while `name` compiles for the first time; later loads take no lock."""
    folder = cache_folder()
    if folder is None or (done := folder / f"{name}.done").exists():
        yield
        return
    with ExitStack() as stack:
        with suppress(OSError):  # without file locks every rank compiles, which is only slower
            fcntl.flock(stack.enter_context(open(folder / f"{name}.lock", "w")), fcntl.LOCK_EX)
        yield
        with suppress(OSError):
            done.touch()


@contextmanager
def _cached_as(function: Any) -> Iterator[str]:
    """Name the function after all code that it can reach, and point numba at our folder."""
    scope = function.__globals__
    callees = sorted(value.source_digest for value in scope.values() if hasattr(value, "source_digest"))
    function.source_digest = digest(_file_digest(function.__code__.co_filename), scope["__name__"], callees)
    function.__qualname__ = f"{function.__name__}_{function.source_digest}"
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        yield function.__qualname__
    finally:
        numba.config.CACHE_DIR = before


def _options(reorder: bool = False) -> dict[str, Any]:
    return {"error_model": "numpy", "fastmath": set(FAST_MATH) | ({"reassoc"} if reorder else set())}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, through the cache. Define callees above their callers."""
    with _cached_as(function) as name:
        dispatcher = numba.njit(cache=cache_folder() is not None, **_options())(function)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with _one_compiler(f"{name}_{digest(str(signature))}"):
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher


def c_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, through the cache, into a C function that other kernels call by its address."""
    with _cached_as(function) as name, _one_compiler(name):
        return numba.cfunc(signature, cache=cache_folder() is not None, **_options())(function)


def inline(function: Callable[..., Any], reorder: bool = False) -> Any:
    """A helper that is compiled into the kernels that call it."""
    dispatcher = numba.njit(forceinline=True, no_cpython_wrapper=True, **_options(reorder))(function)
    if function.__module__.startswith("parallel_adeim."):
        dispatcher.source_digest = _file_digest(function.__code__.co_filename)
    return dispatcher


def inline_sum(function: Callable[..., Any]) -> Any:
    """Like `inline`, and sums may be reordered so that they vectorise."""
    return inline(function, reorder=True)
