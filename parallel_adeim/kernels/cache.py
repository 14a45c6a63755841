"""Compile kernels once and keep them on disk.

numba's own cache notices a change to a kernel's file but not to its callees, writes beside the source, and
lets all ranks compile at once. Here a kernel's cache entry is named after a digest of everything it can call,
lives in the first cache folder with room, and is compiled by one process while the others sleep.
"""

import gc
import hashlib
import os
import pickle
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, ccallback, codegen, compiler, errors, serialize, sigutils
from numba.core.compiler_lock import global_compiler_lock

from ..core.lease import first_alone, is_done

# These flags allow fused multiply-adds and reciprocals, and leave NaN and infinity their meaning.
FAST_MATH = frozenset({"contract", "arcp", "nsz"})
_PACKAGE = "parallel_adeim."
#: What numba raises for code that it cannot compile.
COMPILE_ERRORS = errors.NumbaError, errors.UnsupportedBytecodeError
#: New objects between two runs of the garbage collector, while numba works. Python's own 700 cost a tenth of its time.
_COLLECTED_EVERY = 200_000
_CHECKSUM_BYTES = 4
CPU_FEATURES: str = llvmlite.binding.get_host_cpu_features().flatten()


def digest(*parts: object) -> str:
    """A short hash of the parts' text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _file_digest(path: str) -> str:
    return digest(Path(path).read_bytes())


@cache
def _leaf() -> str:
    """The name of the folder for this CPU and these libraries."""
    here = Path(__file__).parent
    helpers = [_file_digest(str(path)) for path in sorted(here.glob("*.py"))]
    return digest(sys.version, numba.__version__, CPU_FEATURES, helpers)


def _folders() -> Iterator[Path]:
    """The places for compiled kernels, the best first."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        if root:
            yield Path(root).absolute() / "parallel_adeim" / _leaf()
    # Cached kernels are code, so a folder that another user planted in a shared place is not used.
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"parallel_adeim-{os.getuid()}"
        shared.mkdir(exist_ok=True, mode=0o700)
        if shared.lstat().st_uid == os.getuid():
            yield shared / _leaf()


def _store(folder: Path, name: str, data: bytes) -> bool:
    """Write a file whole or not at all; returns whether there was room and permission."""
    part = folder / f"{name}.{os.urandom(8).hex()}.part"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        part.write_bytes(data)
        part.replace(folder / name)
    except OSError:
        with suppress(OSError):
            part.unlink()
        return False
    return True


@cache
def cache_folder() -> Path | None:
    """The first folder that takes a file; None if none does."""
    return next((folder for folder in _folders() if _store(folder, "writable", b"yes\n")), None)


def _with_checksum(data: bytes) -> bytes:
    """A damaged kernel would crash the process, so it is compiled again."""
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class _Entries(caching.NullCache):
    """One file a signature. numba's own index of them would need a lock that holds across nodes."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _file(self, signature: Any, generator: Any) -> str:
        return f"{self._name}_{digest(str(signature), generator.magic_tuple())}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / self._file(signature, context.codegen())).read_bytes()
                if (data := stored[:-_CHECKSUM_BYTES]) and _with_checksum(data) == stored:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # such as the address of a large array
            return
        name = self._file(signature, compiled.codegen)
        data = _with_checksum(serialize.dumps(compiled._reduce()))
        folder = next((folder for folder in _folders() if _store(folder, name, data)), None)
        if numba.config.DEBUG_CACHE and folder:
            print(f"[cache] data saved to {folder / name}")


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(_COLLECTED_EVERY)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class Compilation:
    """What a progress line needs to know of this process's compilations."""

    #: The seconds spent on compiling and loading kernels.
    seconds = 0.0
    #: It is called before a kernel is compiled that no process has compiled yet.
    announce: Callable[[], None] | None = None


@contextmanager
def _one_compiler(name: str) -> Iterator[None]:
    """For the block that compiles or loads `name`. Once it has been compiled, nothing is written or waited for.

    numba's lock comes first. A thread that held the turn without it could wait for one that waits for the turn.
    """
    with global_compiler_lock, _collecting_seldom():
        folder = None if any(is_done(folder / name) for folder in _folders()) else cache_folder()
        before = Compilation.seconds
        began = time.monotonic()
        if folder and Compilation.announce:
            Compilation.announce()
        with first_alone(folder / name) if folder else nullcontext():
            yield
        Compilation.seconds = before + time.monotonic() - began  # the block may have held others


def module_digest(scope: dict[str, Any]) -> str:
    """Of the module with these globals, and of all kernels that it has defined or imported so far."""
    ours = [value for value in scope.values() if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE)]
    reached = [*scope.values(), *(value for module in ours for value in vars(module).values())]
    callees = sorted(value.source_digest for value in reached if hasattr(value, "source_digest"))
    # Constants and field names may be imported from files that hold no kernel.
    constants = {name: value for name, value in scope.items() if name.isupper() and isinstance(value, int | float)}
    fields = [value._fields for value in scope.values() if isinstance(value, type) and hasattr(value, "_fields")]
    return digest(_file_digest(scope["__file__"]), scope["__name__"], callees, constants, fields)


def _named(function: Any) -> str:
    """Name the function after all code that it can reach."""
    function.source_digest = module_digest(function.__globals__)
    function.__qualname__ = f"{function.__name__}_{function.source_digest}"
    return str(function.__qualname__)


def _options(flags: frozenset[str]) -> dict[str, Any]:
    return {"error_model": "numpy", "fastmath": set(flags) or False}


def kernel(function: Callable[..., Any], flags: frozenset[str] = FAST_MATH) -> Any:
    """Compile on first call, through the cache. Define callees above their callers."""
    name = _named(function)
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_options(flags))(function)
    dispatcher._cache = _Entries(name)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        signature = tuple(map(numba.types.unliteral, signature))  # or each constant argument would compile it again
        with _one_compiler(f"{name}_{digest(str(signature))}"):
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, in plain IEEE arithmetic: +, −, ×, ÷ and √ give the same bits on every processor."""
    return kernel(function, frozenset())


def address_of(dispatcher: Any, *arguments: Any) -> int:
    """For `call_kernel`: where a kernel is, compiled for arguments of these types."""
    signature = tuple(map(numba.typeof, arguments))
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def c_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, through the cache, into a C function that other kernels call by its address."""
    name = _named(function)
    compiled = ccallback.CFunc(function, sigutils.normalize_signature(signature), {}, _options(FAST_MATH))
    compiled._cache = _Entries(name)
    with _one_compiler(name):
        compiled.compile()
    return compiled


class _WithoutEnvironments:
    """A code generator for functions that never run by themselves, and so have no Python environment to be told of."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        pass


class Unoptimised(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function that is optimised and made into machine code only within the kernels that call it.

    numba would do both again at each level of the calls, which takes a third of all its time.
    """

    def __init__(self, generator: Any, name: str) -> None:
        super().__init__(_WithoutEnvironments(generator), name)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    """It compiles into an `Unoptimised` library."""

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, Unoptimised(target.codegen(), "helper"), *others)


def helper(function: Callable[..., Any], flags: frozenset[str] = FAST_MATH, **more: Any) -> Any:
    """A function that only kernels can call. `more` are options of numba."""
    options = {"pipeline_class": HelperCompiler} | _options(flags) | more
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
    if function.__module__.startswith(_PACKAGE):
        dispatcher.source_digest = module_digest(function.__globals__)
    return dispatcher


def exact_helper(function: Callable[..., Any]) -> Any:
    """Like `helper`, in the arithmetic of an `exact_kernel`."""
    return helper(function, frozenset())


def inline(function: Callable[..., Any], flags: frozenset[str] = FAST_MATH, **more: Any) -> Any:
    """A helper that is always written into its callers, so that their loops can use SIMD."""
    return helper(function, flags, forceinline=True, **more)


def inline_lookup(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a function that neither makes nor returns an array, and so need not count references.

    Counting them for a tuple of arrays makes a walk through the tiles' tree fourteen times slower.
    """
    return inline(function, _nrt=False)


def inline_sum(function: Callable[..., Any]) -> Any:
    """Like `inline`, and sums may be reordered so that they vectorise."""
    return inline(function, FAST_MATH | {"reassoc"})
