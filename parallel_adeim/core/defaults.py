"""Store given values, and fill in and check ADEIM's settings. Runs and the library share this."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .errors import InputError, suggestion
from .parsing import convert
from .settings import PAPER_PRESET, SECTIONS, AdeimSettings, Settings, is_fine, sample_count

#: C_τ in the paper. On its problems, a step that needs more is taken for a mistake.
PAPERS_EVALUATIONS = 5
#: By strategy, the indicator that sets off a rollback. At 0.5 the basis misses half of what happens. A lookback
#: sample lies where the basis has just been, so less of it is outside for the same error.
_ALARM = {"lookahead": 0.5, "lookback": 0.05}
#: The usual rows of a least-squares fit for each unknown: the default of ODEIM, and the least of sampling.
ROWS_A_MODE = 2
#: n for a fine target; and for lookback and the printed algorithm, whose errors a refresh cannot measure.
_LARGE_SIZE = 8
#: For those two also the paper's share of sampled rows,
_FIXED_SHARE = 0.25
#: and its z.
_FIXED_CYCLE = 3
#: n otherwise. A refresh's passes grow with it, and with fewer vectors a shock's error rises fast.
_SMALL_SIZE = 5
#: The share of rows otherwise. More rows hardly lower the error.
_SHARE = 0.002
#: But so many for each basis vector. With half as many, a stiff front's cycles are shorter.
_SAMPLES_A_MODE = 4
#: The start-up must outlast a rough beginning if z is fixed.
_FIXED_STARTUP = 50
#: A run that chooses z begins at 1, which copes with that after so many windows.
_STARTUP_WINDOWS = 3
#: The predictors whose stability does not follow from that of a forward Euler step.
_BY_SPECTRUM = ("third-order", "fourth-order", "chebyshev", "relaxed-chebyshev")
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


def complete_adeim(settings: Settings, given: Mapping[str, Any], rows: int) -> None:
    """Fill in the defaults that do not depend on the time step. z stays open where the run can choose it."""
    adeim = settings.adeim
    is_paper = settings.run.preset == "paper"
    is_fixed = is_paper or adeim.strategy == "lookback"
    adeim.basis_size = size = adeim.basis_size or min(_LARGE_SIZE if is_fixed or is_fine(adeim) else _SMALL_SIZE, rows)
    if is_fixed:
        adeim.refresh_every = adeim.refresh_every or _FIXED_CYCLE
    # With w = n the update takes in the whole newest sample. What a longer window leaves out of it can grow.
    adeim.window = adeim.window or size + (adeim.refresh_every is not None)
    shortest = _STARTUP_WINDOWS * max(adeim.window, size)
    adeim.startup_steps = adeim.startup_steps or (_FIXED_STARTUP if adeim.refresh_every else shortest)
    adeim.window_rank = adeim.window_rank or size + (adeim.window - 1) * is_paper
    adeim.alarm = adeim.alarm or _ALARM[adeim.strategy]
    adeim.point_count = adeim.point_count or ROWS_A_MODE * size
    if given.get("adeim.samples") is None:
        is_chosen = adeim.samples is None and not is_fixed
        share = adeim.samples or (_SHARE if is_chosen else _FIXED_SHARE)
        fewest = (_SAMPLES_A_MODE if is_chosen else ROWS_A_MODE) * size
        adeim.samples = share if sample_count(share, rows) >= fewest else min(fewest, rows)


def refuse_broken(rules: Iterable[tuple[bool, str]]) -> None:
    """Raise the message of the first rule that is broken."""
    for broken, message in rules:
        if broken:
            raise InputError(message)


def adeim_rules(adeim: AdeimSettings, rows: int) -> list[tuple[bool, str]]:
    n = adeim.basis_size
    samples = sample_count(adeim.samples, rows)
    startup = f"adeim.startup_steps ({adeim.startup_steps})"
    return [
        (n > adeim.startup_steps, f"adeim.basis_size ({n}) is above {startup}, which give its snapshots."),
        (adeim.window - 1 > adeim.startup_steps, f"adeim.window ({adeim.window}) cannot be filled by {startup}."),
        (adeim.window_rank < n, f"adeim.window_rank ({adeim.window_rank}) is below adeim.basis_size ({n})."),
        (
            adeim.predictor == "fourth-order" and (adeim.predictor_steps or 0) % 10 > 0,
            "The fourth-order predictor takes steps of ten stages, so adeim.predictor_steps is a multiple of 10.",
        ),
        (
            adeim.predictor == "third-order" and adeim.predictor_steps not in (None, 3),
            "The third-order predictor has three stages. Leave adeim.predictor_steps out.",
        ),
        (adeim.target_error >= 1, f"adeim.target_error ({adeim.target_error:g}) is relative, and must be below 1."),
        (n > rows, f"adeim.basis_size ({n}) is above the {rows} rows of the state."),
        (adeim.samples > 1 and adeim.samples % 1 > 0, "adeim.samples is a share up to 1 or a whole number of rows."),
        (samples < n, f"adeim.samples gives {samples} rows, fewer than adeim.basis_size ({n})."),
        (samples > rows, f"adeim.samples ({samples}) is above the {rows} rows of the state."),
        (
            adeim.points == "odeim" and not n <= adeim.point_count <= rows,
            f"adeim.point_count ({adeim.point_count}) must lie between adeim.basis_size and the {rows} rows.",
        ),
    ]


def complete_predictor(
    adeim: AdeimSettings, scheme: str, dt: float, stable_step: Callable[[], float], most: float = math.inf
) -> None:
    """Complete a predictor of the paper's kind, so that its Euler steps are stable, with up to `most` evaluations.

    That is done where the settings name such a predictor or its evaluations, or where `most` is finite. Otherwise the
    run chooses from the spectrum.
    """
    if adeim.predictor == "third-order":
        adeim.predictor_steps = 3
    is_open = adeim.predictor_steps is None and adeim.predictor not in ("euler", "reduced") and most == math.inf
    if adeim.strategy == "lookback" or is_open or adeim.predictor in _BY_SPECTRUM:
        return
    if adeim.predictor is None and scheme == "implicit-euler":
        adeim.predictor = "relaxed"
    limit = math.inf if adeim.predictor == "relaxed" else stable_step()
    fewest = max(math.ceil(dt / limit), 1)
    wanted = fewest + 1 if adeim.predictor in (None, "second-order") else max(fewest, PAPERS_EVALUATIONS)
    adeim.predictor_steps = adeim.predictor_steps or int(min(wanted, most))
    adeim.predictor = adeim.predictor or ("second-order" if adeim.predictor_steps > fewest else "euler")
    fewest += adeim.predictor == "second-order"  # its last evaluation makes no headway
    if adeim.predictor_steps < fewest:
        raise InputError(
            f"The predictor is unstable with {adeim.predictor_steps} evaluation(s) for dt = {dt:.3g}: the explicit "
            f"limit is {limit:.3g}. Set adeim.predictor_steps to {fewest} or more, or lower dt."
        )
