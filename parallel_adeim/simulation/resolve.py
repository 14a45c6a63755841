"""From what the user gave, by ``section.key``, to complete and consistent settings."""

import math
import typing
from collections.abc import Callable, Mapping
from typing import Any

from ..core.defaults import (
    ROWS_A_MODE,
    apply_over_preset,
    complete_adeim,
    refuse_broken,
    unknown_setting,
)
from ..core.defaults import apply as apply_known
from ..core.errors import InputError
from ..core.parsing import by_variable, convert
from ..core.settings import TOLERANCE, Levels, Points, Settings, all_keys, default_probe_every
from ..problems.base import Problem, has_time_step
from ..problems.check import check_description
from ..problems.detonation import PAPER_SETTINGS, Detonation
from ..problems.parameters import rebuilt, settable, storable
from .methods import method_name, method_of

#: By default, frames enough for a film strip.
FRAMES = 20
#: The beginnings of the settings that ask for ADEIM.
_OF_ADEIM = ("adeim.", "run.preset")
#: Keeps round-off from adding a step.
_SLACK = 1e-12


def with_parameters(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """The problem with the ``problem.*`` settings applied."""
    hints = typing.get_type_hints(type(problem))
    known = {f"problem.{name}": name for name in settable(problem)}
    changes = {}
    for key, value in given.items():
        if key in known:
            changes[known[key]] = convert(key, value, hints[known[key]])
        elif key.startswith("problem.") and key != "problem.name":
            raise unknown_setting(key, [*known, *all_keys()])
    return checked_copy(problem, changes)


def checked_copy(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """A copy of the problem with other values, and with a sound description."""
    try:
        problem = rebuilt(problem, changes)
    except ValueError as error:
        raise InputError(f"problem: {error}") from None
    check_description(problem)
    return problem


def _known(problem: Problem) -> list[str]:
    return all_keys() + [f"problem.{name}" for name in settable(problem)]


def _without_parameters(given: Mapping[str, Any]) -> dict[str, Any]:
    """And with the method under its registered name."""
    others = {key: value for key, value in given.items() if not key.startswith("problem.")}
    if others.get("run.method") is not None:
        others["run.method"] = method_name(others["run.method"])
    return others


def apply(settings: Settings, given: Mapping[str, Any], problem: Problem) -> None:
    """Check and store each given value but the problem's parameters."""
    apply_known(settings, _without_parameters(given), _known(problem))


def choose_method(settings: Settings, asks_for_adeim: bool) -> None:
    """Name the method in `run.method`. ``--steady`` and a tolerance each choose theirs, over ADEIM."""
    run = settings.run
    if run.steady or run.tolerance is not None:
        own, why = ("steady", "takes no time steps") if run.steady else ("tolerance", "picks its own steps")
        if run.method not in (None, "adeim", own):
            raise InputError(f"--{own} {why}; leave out --method {run.method}.")
        run.method = own
    run.method = run.method or ("adeim" if asks_for_adeim else "tolerance")
    run.steady = run.method == "steady"
    if run.method == "tolerance":
        run.tolerance = run.tolerance or TOLERANCE


def read_settings(given: Mapping[str, Any], problem: Problem, has_hooks: bool = False) -> Settings:
    """Settings with all defaults that do not depend on the time step."""
    settings = Settings({"name": given["problem.name"]} | storable(problem))
    is_paper = given.get("run.preset") == "paper" and isinstance(problem, Detonation)
    defaults = (PAPER_SETTINGS if is_paper else {}) | dict(problem.adeim)
    apply(settings, {f"adeim.{key}": value for key, value in defaults.items()}, problem)
    apply_over_preset(settings, _without_parameters(given), _known(problem))

    keys = [key for key, value in given.items() if value is not None]
    choose_method(settings, has_hooks or bool(problem.adeim) or any(key.startswith(_OF_ADEIM) for key in keys))

    run = settings.run
    static = settings.static
    output = settings.output
    run.grid = run.grid or convert("grid", problem.grid, type(run).__annotations__["grid"])
    if len(run.grid) != len(problem.domain):
        example = "x".join(map(str, problem.grid))
        raise InputError(f"The grid has {len(run.grid)} axes and the problem {len(problem.domain)}, as in {example}.")
    if min(run.grid) < (least := 2 * problem.stencil_width + 1):
        raise InputError(f"The grid needs at least {least} cells along each axis, the span of the stencil.")
    rows = math.prod(run.grid) * len(problem.variables)
    complete_adeim(settings, given, rows)
    static.point_count = static.point_count or ROWS_A_MODE * static.basis_size
    absolute = problem.absolute_tolerance if run.absolute_tolerance is None else run.absolute_tolerance
    run.absolute_tolerance = Levels(by_variable("absolute_tolerance", absolute, len(problem.variables)))
    if run.subdivide is None:
        run.subdivide = run.dt is None
    if output.estimate_error is None:
        output.estimate_error = not run.steady
    if output.probes is None:
        output.probes = default_probes(problem)
    elif len(problem.domain) == 1:  # a flat list is then several positions
        output.probes = Points(tuple((x,) for point in output.probes for x in point))
    _check(settings, problem, rows)
    return settings


def default_probes(problem: Problem) -> Points:
    middle = [sum(ends) / 2 for ends in problem.domain]
    return Points(convert("probes", problem.probes or [middle], Points))


def _check(settings: Settings, problem: Problem, rows: int) -> None:
    run = settings.run
    rules = [(run.steps is not None and run.end_time is not None, "Give steps or end_time, not both.")]
    rules += method_of(settings).rules(rows)
    for point in settings.output.probes:
        inside = all(low <= x <= high for x, (low, high) in zip(point, problem.domain, strict=False))
        outside = not inside or len(point) != len(problem.domain)
        rules.append((outside, f"The probe {list(point)} lies outside the domain {list(problem.domain)}."))
    refuse_broken(rules)


def _steps_to(end_time: float, dt: float) -> int:
    steps = end_time / dt
    if steps > 2**53:
        raise InputError(f"Reaching t = {end_time:g} with dt = {dt:g} would take {steps:.2g} steps.")
    return max(math.ceil(steps * (1 - _SLACK)), 1)


def set_end(settings: Settings) -> None:
    """Complete `steps` or `end_time` from the other. An end between two steps moves to the later one."""
    run = settings.run
    run.steps = run.steps or _steps_to(run.end_time, run.dt)
    run.end_time = run.steps * run.dt


def set_clock(settings: Settings, problem: Problem, stable_step: Callable[[], float]) -> None:
    """Fill in the time step, the length of the run and the output intervals."""
    run = settings.run
    output = settings.output
    method = method_of(settings)
    if run.steps is None:
        run.end_time = run.end_time or problem.end_time
    if run.dt is None:
        own = method.default_step(stable_step)
        run.dt = own or problem.time_step(run.grid)
        if run.steps is None and not (own or has_time_step(problem)):
            run.dt *= run.end_time / problem.end_time
        if run.steps is None:
            # Shrink the default step to land on the end, and on default frames that all methods share.
            group = FRAMES if own or output.save_every is None else 1
            run.dt = run.end_time / (group * _steps_to(run.end_time / group, run.dt))
    set_end(settings)
    output.save_every = output.save_every or math.ceil(run.steps / FRAMES)
    output.probe_every = output.probe_every or default_probe_every(run.steps)
    method.complete(problem, stable_step)
