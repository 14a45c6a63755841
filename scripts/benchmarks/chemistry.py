"""`Mechanism` beside Cantera, and a reacting flow by each method."""

import os
import tempfile
from time import perf_counter
from typing import Any

import numpy as np

from .harness import WORLD, interleaved

_LAYER = "parallel_adeim.examples.reacting_layer:ReactingLayer"


def rates(file: str, count: int) -> dict[str, float]:
    """Seconds for a cell's rates, without the calls from Python, and for the first call from an empty cache."""
    import cantera

    from parallel_adeim import Mechanism, Problem
    from parallel_adeim.grid.model import GridModel

    gas = Mechanism.load(file)
    theirs = cantera.Solution(file)
    random = np.random.default_rng(0)
    kelvins = random.uniform(600, 2600, count)
    fractions = random.dirichlet(np.ones(theirs.n_species), count)

    class Vessels(Problem):
        variables = ("T", *gas.species)
        domain = ((0.0, 1.0),)
        grid = (count,)
        end_time = 1.0

        def initial(self, x: Any) -> Any:
            return kelvins, *fractions.T

        def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
            return 0.0, *gas.production_rates(q[0, 0], 0.3, gas.read(q, 1, 0))

    def by_cantera(attribute: str) -> None:
        for kelvin, own in zip(kelvins.tolist(), fractions, strict=True):
            theirs.TDY = kelvin, 0.3, own
            getattr(theirs, attribute)

    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(NUMBA_CACHE_DIR=cache, XDG_CACHE_HOME=cache)
        began = perf_counter()
        model = GridModel(Vessels(), Vessels.grid, WORLD)
        out = model.rhs(state := model.initial_state(), 0.0)
        compiling = perf_counter() - began
    tasks = {
        "ours": (lambda: model.combine_rhs(state, 0.0, out, 1.0), count),
        "with rates": (lambda: by_cantera("net_production_rates"), count),
        "without": (lambda: by_cantera("molecular_weights"), count),
    }
    seconds = interleaved(tasks, 9)  # type: ignore[arg-type]
    return {"ours": seconds["ours"], "Cantera": seconds["with rates"] - seconds["without"], "compiling": compiling}


def reacting_layer(settings: dict[str, Any]) -> dict[str, float]:
    """After a short run that loads the kernels."""
    from parallel_adeim import simulate

    short = {"run.grid": [32, 64], "run.steps": 40, "run.force_tiles": True}
    with tempfile.TemporaryDirectory() as folder:
        for given in (settings | short, settings):
            summary = simulate(_LAYER, given, output=WORLD.bcast(folder), overwrite=True).summary
        WORLD.Barrier()
    return {"seconds": summary["wall_seconds"], "stated": summary["estimated_error"]}
