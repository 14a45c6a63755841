"""From what the user gave, by ``section.key``, to complete and consistent settings."""

import dataclasses
import math
import typing
from collections.abc import Callable, Mapping
from typing import Any

from ..common.errors import InputError, suggestion
from ..problems.base import Problem
from ..problems.check import check_description
from ..problems.loader import is_built_in
from ..problems.parameters import rebuilt, settable, storable
from ..settings.schema import PAPER_PRESET, SECTIONS, Points, Settings, sample_count
from ..settings.values import convert
from .case_file import all_keys

FRAMES, PROBE_RECORDS = 20, 20_000
#: C_τ in the paper. On its problems, a step that needs more is taken for a mistake.
PAPERS_EVALUATIONS = 5


def _unknown(key: str, known: list[str]) -> InputError:
    same_name = [other for other in known if other.partition(".")[2] == key.rpartition(".")[2]]
    return InputError(f"Unknown setting {key}. {suggestion(same_name[0] if same_name else key, known)}")


def with_parameters(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """The problem with the ``problem.*`` settings applied."""
    hints = typing.get_type_hints(type(problem))
    known = {f"problem.{name}": name for name in settable(problem)}
    changes = {}
    for key, value in given.items():
        if key in known:
            changes[known[key]] = convert(key, value, hints[known[key]])
        elif key.startswith("problem.") and key != "problem.name":
            raise _unknown(key, [*known, *all_keys()])
    return checked_copy(problem, changes)


def checked_copy(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """A copy of the problem with other values, and with a sound description."""
    try:
        problem = rebuilt(problem, changes)
    except ValueError as error:
        raise InputError(f"problem: {error}") from None
    check_description(problem)
    return problem


def apply(settings: Settings, given: Mapping[str, Any], problem: Problem) -> None:
    """Check each given value and store it."""
    for key, value in given.items():
        section, _, name = key.partition(".")
        if section == "problem" and name:
            continue
        fields = {field.name: field for field in dataclasses.fields(SECTIONS[section])} if section in SECTIONS else {}
        if name not in fields:
            raise _unknown(key, all_keys() + [f"problem.{name}" for name in settable(problem)])
        if value is not None:
            setattr(getattr(settings, section), name, convert(key, value, fields[name].type, positive=True))


def read_settings(given: Mapping[str, Any], problem: Problem) -> Settings:
    """Settings with all defaults that do not depend on the time step."""
    settings = Settings({"name": given["problem.name"]} | storable(problem))
    apply(settings, {f"adeim.{key}": value for key, value in problem.adeim.items()}, problem)
    apply(settings, {key: value for key, value in given.items() if key == "run.preset"}, problem)
    if settings.run.preset == "paper":
        settings.adeim = dataclasses.replace(settings.adeim, **PAPER_PRESET)  # type: ignore[arg-type]
    apply(settings, given, problem)

    run, adeim, static, output = settings.run, settings.adeim, settings.static, settings.output
    run.grid = run.grid or convert("grid", problem.grid, type(run).__annotations__["grid"])
    if len(run.grid) != len(problem.domain):
        example = "x".join(map(str, problem.grid))
        raise InputError(f"The grid has {len(run.grid)} axes and the problem {len(problem.domain)}, as in {example}.")
    if min(run.grid) < (least := 2 * problem.stencil_width + 1):
        raise InputError(f"The grid needs at least {least} cells along each axis, the span of the stencil.")
    rows = math.prod(run.grid) * len(problem.variables)
    adeim.window = adeim.window or adeim.basis_size + 1
    adeim.window_rank = adeim.window_rank or adeim.basis_size + (adeim.window - 1) * (run.preset == "paper")
    # A lookback sample lies where the basis has just been, so less of it is outside for the same error.
    adeim.alarm = adeim.alarm or (0.5 if adeim.strategy == "lookahead" else 0.05)
    adeim.point_count = adeim.point_count or 2 * adeim.basis_size
    if adeim.predictor is None and problem.scheme == "implicit-euler":
        adeim.predictor = "relaxed"
    if given.get("adeim.samples") is None and sample_count(adeim.samples, rows) < 2 * adeim.basis_size:
        adeim.samples = min(2 * adeim.basis_size, rows)
    static.point_count = static.point_count or 2 * static.basis_size
    if run.subdivide is None:
        run.subdivide = run.dt is None
    if output.estimate_error is None:
        output.estimate_error = not is_built_in(problem)
    if output.probes is None:
        middle = [sum(ends) / 2 for ends in problem.domain]
        output.probes = convert("probes", problem.probes or [middle], Points)
    elif len(problem.domain) == 1:  # a flat list is then several positions
        output.probes = Points(tuple((x,) for point in output.probes for x in point))
    _check(settings, problem, rows)
    return settings


def _check(settings: Settings, problem: Problem, rows: int) -> None:
    run, adeim, static = settings.run, settings.adeim, settings.static
    n, samples = adeim.basis_size, sample_count(adeim.samples, rows)
    rules = [
        (run.steps is not None and run.end_time is not None, "Give steps or end_time, not both."),
        (settings.solver.tolerance < 1e-15, "solver.tolerance is below the round-off of double precision."),
    ]
    if run.tolerance is not None:
        rules += [
            (
                not 1e-8 <= run.tolerance < 1,
                f"The tolerance ({run.tolerance:g}) must lie between 1e-8 and 1.",
            ),
            (run.method != "adeim", f"--tolerance picks the models itself; leave out --method {run.method}."),
            (run.preset == "paper", "--tolerance and --preset paper exclude each other."),
        ]
    elif run.method == "adeim":
        startup = f"adeim.startup_steps ({adeim.startup_steps})"
        rules += [
            (
                n > adeim.startup_steps,
                f"adeim.basis_size ({n}) is above {startup}, which give its snapshots.",
            ),
            (
                adeim.window - 1 > adeim.startup_steps,
                f"adeim.window ({adeim.window}) cannot be filled by {startup}.",
            ),
            (
                adeim.window_rank < n,
                f"adeim.window_rank ({adeim.window_rank}) is below adeim.basis_size ({n}).",
            ),
            (n > rows, f"adeim.basis_size ({n}) is above the {rows} rows of the grid."),
            (
                adeim.samples > 1 and adeim.samples % 1 > 0,
                "adeim.samples is a share up to 1 or a whole number of rows.",
            ),
            (samples < n, f"adeim.samples gives {samples} rows, fewer than adeim.basis_size ({n})."),
            (samples > rows, f"adeim.samples ({samples}) is above the {rows} rows of the grid."),
            (
                adeim.points == "odeim" and not n <= adeim.point_count <= rows,
                f"adeim.point_count ({adeim.point_count}) must lie between adeim.basis_size and the {rows} rows.",
            ),
        ]
    elif run.method == "static":
        rules += [
            (not static.training, "--method static needs earlier results: --set static.training=DIR1,DIR2."),
            (static.basis_size > rows, f"static.basis_size is above the {rows} rows of the grid."),
            (
                static.projection == "odeim" and not static.basis_size <= static.point_count <= rows,
                f"static.point_count must lie between static.basis_size and the {rows} rows.",
            ),
        ]
    for point in settings.output.probes:
        inside = all(low <= x <= high for x, (low, high) in zip(point, problem.domain, strict=False))
        outside = not inside or len(point) != len(problem.domain)
        rules.append((outside, f"The probe {list(point)} lies outside the domain {list(problem.domain)}."))
    for broken, message in rules:
        if broken:
            raise InputError(message)


def _steps_to(end_time: float, dt: float) -> int:
    steps = end_time / dt
    if steps > 2**53:
        raise InputError(f"Reaching t = {end_time:g} with dt = {dt:g} would take {steps:.2g} steps.")
    return max(math.ceil(steps * (1 - 1e-12)), 1)


def set_end(settings: Settings) -> None:
    """Complete `steps` or `end_time` from the other. An end between two steps moves to the later one."""
    run = settings.run
    run.steps = run.steps or _steps_to(run.end_time, run.dt)
    run.end_time = run.steps * run.dt


def set_clock(settings: Settings, problem: Problem, stable_step: Callable[[], float]) -> None:
    """Fill in the time step, the length of the run and the output intervals."""
    run, output = settings.run, settings.output
    if run.steps is None:
        run.end_time = run.end_time or problem.end_time
    if run.dt is None:
        explicit = run.method == "explicit" and (limit := stable_step()) < math.inf
        run.dt = limit if explicit else problem.time_step(run.grid)
        if run.steps is None:
            # Shrink the default step to land on the end, and on default frames that all methods share.
            group = FRAMES if explicit or output.save_every is None else 1
            run.dt = run.end_time / (group * _steps_to(run.end_time / group, run.dt))
    set_end(settings)
    output.save_every = output.save_every or math.ceil(run.steps / FRAMES)
    output.probe_every = output.probe_every or math.ceil(run.steps / PROBE_RECORDS)
    _set_predictor(settings, stable_step, PAPERS_EVALUATIONS if is_built_in(problem) else math.inf)


def _set_predictor(settings: Settings, stable_step: Callable[[], float], most: float) -> None:
    """Choose the predictor and by default up to `most` evaluations, so that its Euler steps are stable."""
    run, adeim = settings.run, settings.adeim
    in_use = run.method == "adeim" and run.tolerance is None and adeim.strategy == "lookahead"
    limit = stable_step() if in_use and adeim.predictor != "relaxed" else math.inf
    fewest = max(math.ceil(run.dt / limit), 1)
    wanted = fewest + 1 if adeim.predictor in (None, "second-order") else max(fewest, PAPERS_EVALUATIONS)
    adeim.predictor_steps = adeim.predictor_steps or int(min(wanted, most))
    adeim.predictor = adeim.predictor or ("second-order" if adeim.predictor_steps > fewest else "euler")
    fewest += adeim.predictor == "second-order"  # its last evaluation makes no headway
    if adeim.predictor_steps < fewest:
        raise InputError(
            f"The predictor is unstable with {adeim.predictor_steps} evaluation(s) for dt = {run.dt:.3g}: the explicit "
            f"limit on this grid is {limit:.3g}. Set adeim.predictor_steps to {fewest} or more, or lower --dt."
        )
