"""Every setting, with its type, range and help text. None means that the problem or the run decides."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, NewType

Cells = NewType("Cells", tuple[int, ...])
Points = NewType("Points", tuple[tuple[float, ...], ...])
Paths = NewType("Paths", tuple[str, ...])
Levels = NewType("Levels", tuple[float, ...])
Duration = NewType("Duration", float)
#: The implicit schemes that a problem or a system may name.
SCHEMES = ("tr-bdf2", "implicit-euler")
#: The tolerance of a run that names no method.
TOLERANCE = 1e-3
#: Below this the steps' round-off adds up to more than the tolerance.
FINEST_TOLERANCE = 1e-8
#: By default, probe records enough for any plot.
_PROBE_RECORDS = 20_000
PredictorName = Literal[
    "second-order", "third-order", "fourth-order", "chebyshev", "relaxed", "relaxed-chebyshev", "euler", "reduced"
]


def setting(default: Any, text: str, example: Any = None) -> Any:
    """A field. Numbers must be above zero. `example` stands in for a default of None."""
    return field(default=default, metadata={"help": text, "example": example})


@dataclass
class RunSettings:
    method: str = setting(
        None,
        "tolerance: error control. adeim: adaptive reduced model. full: implicit full model. explicit: Heun's method. "
        "static: fixed basis. Default: adeim if the run or the problem has a setting of ADEIM, and else tolerance.",
        "adeim",
    )
    preset: Literal["default", "paper"] = setting(
        "default", "paper: Algorithm 1 as printed, with no safeguard that changes the result."
    )
    grid: Cells = setting(None, "Cells along each axis.", "500x500")
    initial: str | None = setting(
        None, "A result whose last frame is the state at t = 0. It may be on another grid.", "results/spun-up"
    )
    dt: float = setting(None, "Time step. Under error control, only the tick on which output is scheduled.", 1e-8)
    subdivide: bool = setting(
        None,
        "Let the explicit method split dt where stability or accuracy needs it. Default: unless dt is given.",
        True,
    )
    steps: int = setting(None, "Steps to take, start-up included. Give this or end_time.", 8000)
    end_time: float = setting(None, "Time to reach. Give this or steps.", 8e-5)
    tolerance: float | None = setting(
        None, "The error to keep to, relative to each variable's signal, by error control. Default: 1e-3.", 1e-2
    )
    absolute_tolerance: Levels = setting(
        None,
        "A root-mean-square difference that does not count as an error: one number, or one for each variable. "
        "Default: the problem's, or 0.",
        0.0,
    )
    adapt: bool = setting(True, "Under error control, take coarser cells where the state is smooth, if that pays.")
    force_tiles: bool = setting(False, "Adapt even where that does not pay, to try it on a small grid.")
    steady: bool = setting(False, "Solve f(q) = 0, with f at the end time. The last frame is that steady state.")
    full_runs: int | None = setting(
        None, "Of an ensemble: the most members that run on the full grid. Default: as many as the tolerance needs.", 30
    )
    max_wall_time: Duration | None = setting(
        None, "Stop with a checkpoint before this much time has passed: seconds or [D-]HH:MM:SS.", "01:30:00"
    )


@dataclass
class SolverSettings:
    type: Literal["auto", "fixed-point", "newton", "newton-unpreconditioned"] = setting(
        "auto", "Solver of implicit steps. auto: fixed point, and preconditioned Newton where that fails."
    )
    tolerance: float = setting(1e-10, "Root-mean-square residual, in scaled variables, that ends a solve.")
    single_precision: bool = setting(
        True,
        "Under a tolerance, take explicit stages in single precision where a comparison with double allows it. In "
        "ADEIM on a large grid, store the basis so, but for the state's own direction.",
    )


@dataclass
class AdeimSettings:
    strategy: Literal["lookahead", "lookback"] = setting("lookahead", "How the window is filled.")
    target_error: float = setting(1e-3, "The relative error that ADEIM may add to the implicit model's.")
    basis_size: int = setting(None, "n, the number of basis vectors. Default: 5.", 5)
    window: int = setting(None, "w, the number of samples that the basis is fitted to. Default: n.", 7)
    window_rank: int = setting(
        None, "Directions that the older samples keep at a refresh: n to n + w - 1 (all). Default: n.", 6
    )
    startup_steps: int = setting(None, "w_init, the implicit steps before the first basis. Default: 3 w.", 50)
    samples: float = setting(
        None,
        "m_s, the sampled rows: a share of all rows if at most 1, else a count. Default: 0.2%, and at least 4 n.",
        0.01,
    )
    sampling: Literal["residual", "leverage"] = setting(
        "residual", "Sample the rows where the window's residual is largest, or where the basis is."
    )
    refresh_every: int = setting(
        None,
        "z, the steps from one run of the full predictor to the next. Default: as many as target_error allows, chosen "
        "during the run.",
        3,
    )
    predictor_steps: int = setting(
        None, "C_tau, the predictor's right-hand sides for one sample. Default: as many as target_error needs.", 5
    )
    predictor: PredictorName = setting(
        None,
        "second-order: Heun's method, or its relative with more stages. third-order: three stages. fourth-order: steps "
        "of ten, for waves. chebyshev: for stiff diffusion. relaxed: damped iterations on the implicit Euler equation, "
        "which relaxed-chebyshev accelerates. euler: the paper's. reduced: its Remarks 2 and 3. Default: the cheapest "
        "that suits the problem's scheme and spectrum, chosen during the run.",
        "second-order",
    )
    fill: Literal["fit", "extrapolate"] = setting(
        "fit", "How the explicit predictors fill the rows that they do not sample."
    )
    start: Literal["recent", "all"] = setting(
        "recent", "The start-up states that the first basis is made from: the last w, or all."
    )
    projection: Literal["galerkin", "lspg"] = setting(
        "galerkin",
        "galerkin: fit the rate to f on the sampled rows. lspg: minimise each stage's residual there. It holds for the "
        "static model too.",
    )
    oversample: bool = setting(True, "Solve the reduced model on the sampled rows as well as the points.")
    spread: bool = setting(True, "With oversample: also fit on a few cells spread evenly, which stand for all others.")
    points: Literal["qdeim", "odeim"] = setting("qdeim", "How interpolation points are chosen.")
    point_count: int = setting(None, "Number of ODEIM points. Default: 2 n.", 12)
    points_every_step: bool = setting(False, "Choose points at every step, not only at a refresh.")
    form: Literal["fast", "plain"] = setting("fast", "plain: the slow, direct form that the fast one is tested on.")
    limit: bool = setting(True, "Keep the reduced solve near the predictor, as far as target_error needs that.")
    balance: bool = setting(True, "Weigh the variables in the basis by their signals, where those differ widely.")
    recover: bool = setting(True, "Take back a cycle that loses too much, and take implicit steps where need be.")
    alarm: float | None = setting(
        None, "An error indicator above which a cycle is taken back too. Default: none; for lookback 0.05.", 0.5
    )


def default_probe_every(steps: int) -> int:
    return math.ceil(steps / _PROBE_RECORDS)


def sample_count(samples: float, rows: int) -> int:
    """m_s from a share of the rows or a count."""
    return math.ceil(samples * rows - 1e-9) if samples <= 1 else int(samples)


@dataclass
class StaticSettings:
    training: Paths = setting((), "Result folders whose saved states the basis is made from.", ["run1", "run2"])
    basis_size: int = setting(20, "The number of POD modes.")
    projection: Literal["galerkin", "deim", "odeim"] = setting(
        "galerkin", "Project on all rows, interpolate at QDEIM points, or fit at ODEIM points."
    )
    point_count: int = setting(None, "Number of ODEIM points. Default: twice basis_size.", 40)


@dataclass
class OutputSettings:
    directory: str = setting(None, "The result folder. Default: a new one under results/.", "results/hot")
    save_every: int = setting(None, "Steps between saved fields. Default: a twentieth of the run.", 400)
    probes: Points = setting(None, "Positions at which every field is recorded often.", [[0.025, 0.02]])
    probe_every: int = setting(None, "Steps between probe records. Default: at most 20,000 records.", 1)
    checkpoint_every: int | None = setting(None, "Steps between checkpoints.", 10000)
    checkpoint_interval: Duration = setting(600.0, "Wall time between checkpoints: seconds or HH:MM:SS.")
    estimate_error: bool = setting(
        None,
        "Estimate the error by a second run alongside, and under error control correct it. Default: on in single runs.",
        False,
    )
    track_error: bool = setting(False, "Advance the implicit full model alongside, and record the error.")


@dataclass
class Settings:
    #: The problem's `name` and its parameters.
    problem: dict[str, Any] = field(default_factory=dict)
    run: RunSettings = field(default_factory=RunSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    adeim: AdeimSettings = field(default_factory=AdeimSettings)
    static: StaticSettings = field(default_factory=StaticSettings)
    output: OutputSettings = field(default_factory=OutputSettings)

    def as_dict(self) -> dict[str, dict[str, Any]]:
        return asdict(self)


SECTIONS: dict[str, Any] = {
    "run": RunSettings,
    "solver": SolverSettings,
    "adeim": AdeimSettings,
    "static": StaticSettings,
    "output": OutputSettings,
}


def all_keys() -> list[str]:
    keys = [f"{section}.{each.name}" for section, kind in SECTIONS.items() for each in fields(kind)]
    return ["problem.name", *keys]
