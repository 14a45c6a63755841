"""Store given values, and fill in and check ADEIM's settings. Runs and the library share this."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .errors import InputError, suggestion
from .parsing import convert
from .settings import SECTIONS, AdeimSettings, Settings, sample_count

#: The usual rows of a least-squares fit for each unknown: the default of ODEIM, and the least of sampling.
ROWS_A_MODE = 2
#: n. A refresh's passes grow with it, and with fewer vectors a shock's error rises fast.
_BASIS_SIZE = 5
#: The share of rows that are sampled. More rows hardly lower the error.
_SHARE = 0.002
#: But so many for each basis vector. With half as many, a stiff front's cycles are shorter.
_SAMPLES_A_MODE = 4
#: The windows of the start-up, after which a rough beginning has been forgotten.
_STARTUP_WINDOWS = 3
#: Lookback and the printed algorithm cannot tune themselves. They take these where the problem has no values, and a
#: window of n + 1.
_UNTUNED = {"basis_size": 8, "refresh_every": 3, "samples": 0.25, "startup_steps": 50}
#: Under ``--preset paper`` the window's samples also keep all their directions.
_PAPER = {
    "predictor": "euler",
    "sampling": "residual",
    "start": "all",
    "oversample": False,
    "spread": False,
    "points_every_step": True,
    "limit": False,
    "balance": False,
    "recover": False,
}
#: A lookback sample lies where the basis has just been, so little of it is outside even when the error is large.
_LOOKBACK_ALARM = 0.05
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
        vars(settings.adeim).update(_PAPER)
    apply(settings, given, known)
    if settings.solver.tolerance < _ROUND_OFF:
        raise InputError("solver.tolerance is below the round-off of double precision.")


def complete_adeim(settings: Settings, given: Mapping[str, Any], rows: int) -> None:
    """Fill in the defaults that do not depend on the time step. z stays open where the run can choose it."""
    adeim = settings.adeim
    is_paper = settings.run.preset == "paper"
    is_untuned = is_paper or adeim.strategy == "lookback"
    if is_untuned:
        vars(adeim).update({key: value for key, value in _UNTUNED.items() if getattr(adeim, key) is None})
    if adeim.strategy == "lookback":
        adeim.alarm = adeim.alarm or _LOOKBACK_ALARM
    adeim.basis_size = size = adeim.basis_size or _BASIS_SIZE
    if given.get("adeim.basis_size") is None:
        adeim.basis_size = size = min(size, rows)
    # With w = n the update takes in the whole newest sample. What a longer window leaves out of it can grow.
    adeim.window = adeim.window or size + is_untuned
    adeim.window_rank = adeim.window_rank or size + (adeim.window - 1) * is_paper
    adeim.startup_steps = adeim.startup_steps or _STARTUP_WINDOWS * max(adeim.window, size)
    adeim.point_count = adeim.point_count or ROWS_A_MODE * size
    if given.get("adeim.samples") is None:
        share = adeim.samples or _SHARE
        fewest = (ROWS_A_MODE if adeim.samples else _SAMPLES_A_MODE) * size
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
            adeim.predictor == "third-order" and (adeim.predictor_steps or 0) % 3 > 0,
            "The third-order predictor takes steps of three stages, so adeim.predictor_steps is a multiple of 3.",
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
