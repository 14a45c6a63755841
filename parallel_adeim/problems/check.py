"""Check a problem's attributes and their spelling, and what its methods return."""

import inspect
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..core.parsing import by_variable
from ..core.settings import SCHEMES
from .base import Problem, defines, ghost_methods, has_solid, takes, value_names
from .code import names_used
from .data_files import as_field, is_array, place_of, real_values, stored_field
from .loader import failure
from .netcdf import is_labelled
from .regrid import Regridded

_KNOWN = [name for name in {*vars(Problem), *inspect.get_annotations(Problem)} if not name.startswith("_")]
#: `boundaries` is nearer than this to `boundary`, and `initial_energy` is not to `initial`.
_CLOSENESS = 0.75
#: What other programs call the same things.
_OTHER_NAMES = {
    "boundary": ("bc", "bcs", "boundary_condition", "boundary_conditions", "boundary_values"),
    "initial": ("ic", "initial_condition", "initial_conditions", "initial_state", "initial_values"),
    "rhs": ("source", "source_term", "reaction", "right_hand_side"),
    "end_time": ("t_end", "t_final", "t_max", "final_time"),
    "flux": ("fluxes",),
    "solid": ("obstacle", "obstacles", "is_solid"),
}
_START_TIMES = ("start_time", "initial_time", "t_start", "t0")
_ON_STENCILS = ("rhs", "flux", "integrands")
#: The share of an axis by which a formula's round-off may miss its ends.
_AT_THE_END = 1e-9


def _meant(name: str) -> str | None:
    known = {other: ours for ours, others in _OTHER_NAMES.items() for other in others}
    return known.get(name.lower()) or next(iter(get_close_matches(name.lower(), _KNOWN, 1, _CLOSENESS)), None)


def near_misses(problem: Problem) -> list[str]:
    """A sentence for each. A name is let pass if the one that it resembles stands beside it."""
    classes = [kind for kind in type(problem).__mro__ if kind not in Problem.__mro__]
    scopes = [{**vars(problem), **vars(classes[0])}, *map(vars, classes[1:])]
    read = names_used(problem, (item for kind in type(problem).__mro__ for item in vars(kind).values()))
    found = {}
    for depth, scope in enumerate(scopes):
        for name in scope:
            if name.startswith("_") or name in read or name in _KNOWN:
                continue
            unread = f"{type(problem).__name__} has `{name}`, which nothing reads."
            if name in _START_TIMES and scope[name]:
                found[name] = f"{unread} Every run starts at t = 0: add the offset to t in your methods."
            elif (meant := _meant(name)) and not any(meant in later for later in scopes[: depth + 1]):
                found[name] = f"{unread} Did you mean `{meant}`?"
    if defines(problem, "wall") and takes(problem.wall, 5) and not has_solid(problem) and "wall" not in read:
        found["wall"] = f"{type(problem).__name__} has `wall` and no `solid`. The domain's own ends take `boundary`."
    return list(found.values())


class MethodRaised(InputError):
    """One of a problem's methods has raised an exception of its own."""


def _are_names(names: Any) -> bool:
    return isinstance(names, tuple | list) and all(isinstance(n, str) and re.fullmatch(r"\w+", n) for n in names)


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _is_box(domain: Any) -> bool:
    try:
        return 1 <= len(domain) <= 3 and all(_is_positive(high - low) for low, high in domain)
    except (TypeError, ValueError):
        return False


def check_description(problem: Problem) -> None:
    """Raise InputError unless the attributes have the right forms."""
    title = type(problem).__name__

    def require(holds: Any, message: str) -> None:
        if not holds:
            raise InputError(f"{title}: {message}")

    def require_name(is_there: bool, message: str) -> None:
        if not is_there:
            require(False, " ".join([message, *near_misses(problem)]))

    for name in ("variables", "domain", "grid", "end_time"):
        require_name(hasattr(problem, name), f"the attribute `{name}` is missing.")
    require_name(defines(problem, "initial"), "the method `initial` is missing.")
    require_name(defines(problem, "rhs") or defines(problem, "flux"), "it needs the method `rhs`, `flux` or both.")
    for listed, method in (("data_names", "data"), ("integral_names", "integrands")):
        is_needed = getattr(problem, listed)
        require_name(defines(problem, method) or not is_needed, f"`{listed}` needs the method `{method}`.")
    require(not has_solid(problem) or takes(problem.wall, 5), "`wall` must be a method of (q, axis, side, x, t).")
    for name in ("rhs", "flux", "derived", *ghost_methods(problem)):
        require(
            name not in vars(problem), f"`{name}` is compiled from the class, so set it there and not on an instance."
        )
    for name in ("variables", "data_names", "derived_names", "integral_names", "fields", "positive", "nonnegative"):
        require(_are_names(getattr(problem, name)), f'`{name}` must be a tuple of plain words, such as ("u",).')
    names = value_names(problem)
    integrals = problem.integral_names
    require(len({*names, *integrals}) == len({*names}) + len(integrals), "each integral needs a name of its own.")
    require(not {*problem.fields} & {*problem.data_names}, "data are saved once, so leave them out of `fields`.")
    require(problem.variables and len(set(names)) == len(names), "it needs variables, each with its own name.")
    require("time" not in (*names, *integrals), "a variable cannot be called time.")
    for name in (*problem.fields, *problem.positive):
        if name not in names:
            require(False, f"{name} is no variable or derived value. {suggestion(name, names)}")
    for name in set(problem.nonnegative) - set(problem.variables):
        require(False, f"`nonnegative` takes variables, and {name} is none. {suggestion(name, problem.variables)}")
    require(_is_box(problem.domain), "`domain` must hold one (lower, upper) for each of 1 to 3 axes, as ((0, 1),).")
    axes = len(problem.domain)
    require(np.shape(problem.grid) == (axes,), f"`grid` must be a tuple of {axes} counts, one an axis of `domain`.")
    require(np.shape(problem.periodic) in ((), (axes,)), f"`periodic` must be one flag, or {axes} of them.")
    require(problem.stencil_width in (1, 2, 3), "`stencil_width` must be 1, 2 or 3.")
    require(problem.scheme in SCHEMES, f"`scheme` must be {' or '.join(SCHEMES)}.")
    require(_is_positive(problem.end_time), "`end_time` must be above 0.")
    require(problem.dt is None or _is_positive(problem.dt), "`dt` must be above 0.")
    by_variable(f"{title}.absolute_tolerance", problem.absolute_tolerance, len(problem.variables))
    require(callable(problem.scales), "`scales` must be a method that returns them.")
    scales = problem.scales()
    count = len(problem.variables)
    require(
        scales is None or (np.shape(scales) == (count,) and all(map(_is_positive, scales))),
        f"`scales` must return {count} positive number(s).",
    )


def stretched_edges(problem: Problem, cells: Sequence[int]) -> dict[int, Array]:
    """The checked edges of each stretched axis."""
    if not takes(problem.edges, 2):
        return {}
    found = {}
    for axis, (count, (low, high)) in enumerate(zip(cells, problem.domain, strict=True)):
        title = f"{type(problem).__name__}.edges({axis}, {count})"
        if (given := _attempt(title, problem.edges, axis, int(count))) is None:
            continue
        edges = _attempt(title, np.array, given, float)
        if edges.shape != (count + 1,):
            raise InputError(f"{title} has the shape {edges.shape}; it must give {count + 1} edges, or None.")
        if not np.abs(edges[[0, -1]] - (low, high)).max() <= _AT_THE_END * (high - low):
            raise InputError(f"{title} runs from {edges[0]:.10g} to {edges[-1]:.10g}, and the domain is {(low, high)}.")
        edges[[0, -1]] = low, high
        if (wrong := np.flatnonzero(~(np.diff(edges) > 0))).size:
            raise InputError(f"{title} must ascend, and {edges[wrong[0] + 1]:g} follows {edges[wrong[0]]:g}.")
        if problem.centring != 0.5:
            raise InputError(f"{type(problem).__name__}: a stretched grid needs the `centring` 0.5.")
        found[axis] = edges
    return found


def _attempt(title: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        raise InputError(f"{title} fails with {failure(error)}") from None


def data_sources(problem: Problem) -> list[Any]:
    title = f"{type(problem).__name__}.data"
    count = len(problem.data_names)
    result = _attempt(title, problem.data)
    sources = list(result) if isinstance(result, tuple | list) else [result]
    if len(sources) != count:
        raise InputError(f"{title} returns {len(sources)} value(s); it must return a tuple of {count}.")
    for source in sources:
        if not (isinstance(source, str | os.PathLike) or callable(source) or is_array(source)):
            raise InputError(f"{title} gives {source!r:.60}: no number, array, function of x or name of a file.")
    return sources


def _positions(lines: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(np.meshgrid(*lines[::-1], indexing="ij")[::-1])


def _widths(problem: Problem, lines: Sequence[Array]) -> list[Array]:
    """Of the cells with these centres. They may be a part of a uniform axis, in either direction."""
    stretched = stretched_edges(problem, [len(line) for line in lines])
    widths = []
    for axis, (line, (low, high)) in enumerate(zip(lines, problem.domain, strict=True)):
        if (edges := stretched.get(axis)) is None:
            count = round((high - low) / abs(line[1] - line[0])) if len(line) > 1 else 1
            widths.append(np.full(len(line), (high - low) / count))
        elif np.array_equal(line, (edges[:-1] + edges[1:]) / 2):
            widths.append(np.diff(edges))
        else:
            raise InputError("A field is placed on the whole of a stretched axis.")
    return widths


@contextmanager
def on_cells(source: Any, name: str, title: str, problem: Problem, lines: Sequence[Array]) -> Iterator[Regridded]:
    """The problem's field called `name`, from a number, an array or the name of a file."""
    place = place_of(source)
    with stored_field(place, name) if place else nullcontext(as_field(source, title)) as field:
        title = f"{place}, the file of {name}," if place else title
        yield Regridded(field, name, title, problem, lines, _widths(problem, lines))


def _real_field(problem: Problem, values: Any, name: str, title: str, lines: Sequence[Array]) -> Array:
    """Of what a function of x gives. A DataArray is put onto these cells."""
    if not is_labelled(values):
        return real_values(values, title)
    with on_cells(values, name, title, problem, lines) as field:
        return field.layers()


def function_values(
    problem: Problem, function: Callable[[Any], Any], name: str, title: str, lines: Sequence[Array]
) -> Array:
    """Like `initial_values`, for a function that gives one field."""
    x = _positions(lines)
    result = _attempt(title, function, x)
    values = _real_field(problem, result, name, title, lines) if is_array(result) else None
    if values is None or values.shape not in ((), x[0].shape):
        found = repr(result)[:60] if values is None else f"the shape {values.shape}"
        raise InputError(f"{title} gives {found}; it must give a number, or an array of x[0]'s shape {x[0].shape}.")
    return np.broadcast_to(values, x[0].shape)


def whole_data(problem: Problem, source: Any, name: str, lines: Sequence[Array]) -> Array:
    """One of the problem's `data_sources`, on all cells with these coordinates along each axis."""
    title = f"{type(problem).__name__}'s {name}"
    if callable(source):
        return function_values(problem, source, name, title, lines)
    with on_cells(source, name, title, problem, lines) as field:
        return field.layers()


def returned(problem: Problem, name: str, count: int, *arguments: Any) -> list[Any]:
    """What a method returns, which must be `count` values."""
    method: Callable[..., Any] = getattr(problem, name)
    try:
        with np.errstate(all="ignore"):
            result = method(*arguments)
    except InputError as error:
        raise InputError(f"{type(problem).__name__}: {error}") from None
    except Exception as error:
        if name in _ON_STENCILS and isinstance(error, ArithmeticError | ValueError) and "math" in str(error):
            return [0.0] * count  # a trial state outside a function's domain, where compiled code gives NaN
        raise MethodRaised(f"{type(problem).__name__}.{name} fails with {failure(error)}") from None
    if isinstance(result, np.ndarray) and result.ndim > (len(problem.domain) if name == "initial" else 0):
        result = list(result)
    values = list(result) if isinstance(result, tuple | list) else [result]
    if name in ("boundary", "wall") and len(values) == count + len(problem.data_names):  # its q, with the data
        values = values[:count]
    if result is None or len(values) != count:
        found = 0 if result is None else len(values)
        raise InputError(
            f"{type(problem).__name__}.{name} returns {found} value(s); it must return a tuple of {count}."
        )
    if any(map(np.iscomplexobj, values)):
        raise InputError(
            f"{type(problem).__name__}.{name} returns complex values, and variables are real. Give the real and the "
            "imaginary part as two variables."
        )
    if name != "initial" and not all(isinstance(value, numbers.Real | np.bool_) for value in values):
        raise InputError(f"{type(problem).__name__}.{name} must return numbers, for one cell; it returns {result!r}.")
    return values


def initial_values(problem: Problem, lines: Sequence[Array], any_shape: bool = False) -> list[Array]:
    """The variables at t = 0 on the cells with these coordinates along each axis, shaped (nz, ny, nx)."""
    x = _positions(lines)
    values = returned(problem, "initial", len(problem.variables), x)
    if any_shape:
        return values
    title = f"{type(problem).__name__}.initial"
    values = [_real_field(problem, *each, title, lines) for each in zip(values, problem.variables, strict=True)]
    for name, value in zip(problem.variables, values, strict=True):
        if np.shape(value) not in ((), x[0].shape):
            raise InputError(
                f"{title} gives {name} the shape {np.shape(value)}; it must be a number or "
                f"have the shape of x[0], which is {x[0].shape} on this grid, with x last."
            )
    return [np.broadcast_to(value, x[0].shape) for value in values]
