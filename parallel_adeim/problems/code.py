"""The walk through a user's code: the names that a function uses, and the values that it reaches by them.

Nothing else of a module is touched, since a script's globals may hold anything, such as a closed file.
"""

import dis
import inspect
import re
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import takewhile
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from .base import Problem
from .parameters import settable

#: With these, code may read any parameter.
_BY_ANY_NAME = {"getattr", "vars", "__dict__", "asdict", "astuple"}
#: A call of one of these keeps a loop from using SIMD.
_SLOW = re.compile(r"expm1|log(1p|10)?|pow|erfc?|a?(rc)?(sin|cos|tan)[h2]?")


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """This code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def names_in(function: FunctionType) -> list[str]:
    """The globals and the attributes that a function names."""
    return sorted({name for code in code_objects(function.__code__) for name in code.co_names})


def referenced(function: FunctionType) -> dict[str, Any]:
    """By name, the globals that a function uses and the values that it has closed over."""
    found = {name: function.__globals__[name] for name in names_in(function) if name in function.__globals__}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return found | {name: cell.cell_contents for name, cell in cells}


def unwrapped(value: Any) -> Any:
    """The plain function under numba's decorator, a property or a method. Other values stay as they are."""
    for attribute in ("py_func", "fget", "func", "__func__"):
        if inspect.getattr_static(value, attribute, None) is not None:
            value = getattr(value, attribute)
    return value


def is_installed(path: str) -> bool:
    """Whether a file belongs to Python or to a package, and so is not the user's own."""
    return "-packages" in path or path.startswith(("<frozen", sysconfig.get_path("stdlib")))


def rebound(function: FunctionType, scope: Mapping[str, Any]) -> tuple[FunctionType, Callable[..., None]]:
    """A copy with the globals `scope`, and a function that replaces each value which the copy references.

    The two steps are apart so that a caller can note the copy first, since functions may call each other.
    """
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, dict(scope), function.__name__, function.__defaults__, cells or None)

    def replace(stand_in: Callable[[Any, list[str]], Any]) -> None:
        names = names_in(function)
        copy.__globals__.update({name: stand_in(scope[name], names) for name in names if name in function.__globals__})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = stand_in(original.cell_contents, names)

    return copy, replace


def names_used(problem: Problem, roots: Iterable[Any]) -> set[str]:
    """The names in these functions, and in the problem's methods and the user's functions that they may call."""
    names: set[str] = set()
    waiting = list(roots)
    seen = set()
    while waiting:
        if not isinstance(function := unwrapped(waiting.pop()), FunctionType) or function in seen:
            continue
        seen.add(function)
        names.update(own := names_in(function))
        waiting += [vars(kind).get(name) for kind in type(problem).__mro__ for name in own]
        found = list(referenced(function).values())
        found += [vars(each).get(name) for each in found if isinstance(each, ModuleType) for name in own]
        for each in map(unwrapped, found):
            if isinstance(each, FunctionType):
                is_users = each.__globals__ is function.__globals__ or not is_installed(each.__code__.co_filename)
                waiting += [each] * is_users
    return names


def names_reached(problem: Problem, method: str) -> set[str]:
    """All attributes of the problem that a method may depend on, among other names."""
    names = names_used(problem, [getattr(type(problem), method)])
    return names | (set(settable(problem)) if names & _BY_ANY_NAME else set())


def _locals_read(instructions: Iterable[dis.Instruction]) -> set[str]:
    read = [i.argval for i in instructions if i.opcode in dis.haslocal or i.opcode in dis.hasfree]
    return {name for names in read for name in (names if isinstance(names, tuple) else (names,))}


def reads_argument(method: FunctionType, place: int) -> bool:
    """Whether a method may use an argument, whose `place` is counted from the end as a negative index."""
    code = method.__code__
    if code.co_flags & inspect.CO_VARARGS or method.__defaults__:
        return True
    return code.co_varnames[code.co_argcount + place] in _locals_read(dis.get_instructions(code))


def slow_calls(function: FunctionType, callers: tuple[FunctionType, ...] = ()) -> int:
    """About how often a method and its helpers call a transcendental function, on more than parameters and time."""
    count = 0
    for code in code_objects(function.__code__):
        instructions = list(dis.get_instructions(code))
        for n, name in ((n, i.argval) for n, i in enumerate(instructions) if i.opcode in dis.hasname):
            helper = unwrapped(function.__globals__.get(name))
            if isinstance(helper, FunctionType) and helper not in (function, *callers):
                count += slow_calls(helper, (function, *callers))
            elif _SLOW.fullmatch(name):
                count += bool(_locals_read(takewhile(lambda i: i.opname != "CALL", instructions[n:])) - {"self", "t"})
    return count
