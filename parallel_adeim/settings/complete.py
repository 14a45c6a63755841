"""Store given values, and fill in and check ADEIM's settings. Runs and the library share this."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ..common.errors import InputError, suggestion
from .schema import PAPER_PRESET, SECTIONS, AdeimSettings, Settings, sample_count
from .values import convert

#: C_τ in the paper. On its problems, a step that needs more is taken for a mistake.
PAPERS_EVALUATIONS = 5
#: By strategy, the indicator that sets off a rollback. At 0.5 the basis misses half of what happens. A lookback
#: sample lies where the basis has just been, so less of it is outside for the same error.
_ALARM = {"lookahead": 0.5, "lookback": 0.05}
#: The usual rows of a least-squares fit for each unknown: the default of ODEIM, and the least of sampling.
ROWS_A_MODE = 2
#: z where nothing speaks for another.
USUAL_CYCLE = 3
#: From so many evaluations on, a sampled row forgets its own value and follows its neighbours' fill, and the error
#: is erratic. Refreshing at every step cures that, and with the default share of samples costs no more.
_STIFF = 20
#: No residual of doubles gets below this.
_ROUND_OFF = 1e-15


def unknown_setting(key: str, known: Sequence[str]) -> InputError:
    same_name = [other for other in known if other.partition(".")[2] == key.rpartition(".")[2]]
    return InputError(f"Unknown setting {key}. {suggestion(same_name[0] if same_name else key, known)}")


def apply(settings: Settings, given: Mapping[str, Any], known: Sequence[str]) -> None:
    """Check each value, given by ``section.key``, and store it."""
    for key, value in given.items():
        if key not in known:
            raise unknown_setting(str(key), known)
        section, _, name = key.partition(".")
        if value is not None:
            kind = SECTIONS[section].__annotations__[name]
            setattr(getattr(settings, section), name, convert(key, value, kind, positive=True))


def apply_over_preset(settings: Settings, given: Mapping[str, Any], known: Sequence[str]) -> None:
    """`apply`, after the preset that `given` names."""
    apply(settings, {"run.preset": given.get("run.preset")}, known)
    if settings.run.preset == "paper":
        settings.adeim = dataclasses.replace(settings.adeim, **PAPER_PRESET)  # type: ignore[arg-type]
    apply(settings, given, known)
    if settings.solver.tolerance < _ROUND_OFF:
        raise InputError("solver.tolerance is below the round-off of double precision.")


def complete_adeim(settings: Settings, given: Mapping[str, Any], scheme: str, rows: int) -> None:
    """Fill in the defaults that do not depend on the time step."""
    adeim = settings.adeim
    adeim.window = adeim.window or adeim.basis_size + 1
    adeim.window_rank = adeim.window_rank or adeim.basis_size + (adeim.window - 1) * (settings.run.preset == "paper")
    adeim.alarm = adeim.alarm or _ALARM[adeim.strategy]
    adeim.point_count = adeim.point_count or ROWS_A_MODE * adeim.basis_size
    if adeim.predictor is None and scheme == "implicit-euler":
        adeim.predictor = "relaxed"
    if adeim.samples != AdeimSettings.samples or settings.run.preset == "paper":
        adeim.refresh_every = adeim.refresh_every or USUAL_CYCLE
    if given.get("adeim.samples") is None and sample_count(adeim.samples, rows) < ROWS_A_MODE * adeim.basis_size:
        adeim.samples = min(ROWS_A_MODE * adeim.basis_size, rows)


def refuse_broken(rules: Iterable[tuple[bool, str]]) -> None:
    """Raise the message of the first rule that is broken."""
    for broken, message in rules:
        if broken:
            raise InputError(message)


def adeim_rules(adeim: AdeimSettings, rows: int) -> list[tuple[bool, str]]:
    n, samples = adeim.basis_size, sample_count(adeim.samples, rows)
    startup = f"adeim.startup_steps ({adeim.startup_steps})"
    return [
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
        (n > rows, f"adeim.basis_size ({n}) is above the {rows} rows of the state."),
        (
            adeim.samples > 1 and adeim.samples % 1 > 0,
            "adeim.samples is a share up to 1 or a whole number of rows.",
        ),
        (samples < n, f"adeim.samples gives {samples} rows, fewer than adeim.basis_size ({n})."),
        (samples > rows, f"adeim.samples ({samples}) is above the {rows} rows of the state."),
        (
            adeim.points == "odeim" and not n <= adeim.point_count <= rows,
            f"adeim.point_count ({adeim.point_count}) must lie between adeim.basis_size and the {rows} rows.",
        ),
    ]


def choose_predictor(adeim: AdeimSettings, dt: float, stable_step: Callable[[], float], most: float = math.inf) -> None:
    """Choose the predictor and by default up to `most` evaluations, so that its Euler steps are stable, and z."""
    limit = stable_step() if adeim.strategy == "lookahead" and adeim.predictor != "relaxed" else math.inf
    fewest = max(math.ceil(dt / limit), 1)
    wanted = fewest + 1 if adeim.predictor in (None, "second-order") else max(fewest, PAPERS_EVALUATIONS)
    adeim.predictor_steps = adeim.predictor_steps or int(min(wanted, most))
    adeim.predictor = adeim.predictor or ("second-order" if adeim.predictor_steps > fewest else "euler")
    adeim.refresh_every = adeim.refresh_every or (1 if fewest >= _STIFF else USUAL_CYCLE)
    fewest += adeim.predictor == "second-order"  # its last evaluation makes no headway
    if adeim.predictor_steps < fewest:
        raise InputError(
            f"The predictor is unstable with {adeim.predictor_steps} evaluation(s) for dt = {dt:.3g}: the explicit "
            f"limit is {limit:.3g}. Set adeim.predictor_steps to {fewest} or more, or lower dt."
        )
