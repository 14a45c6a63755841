"""Our own code beside the library routine that would do its job."""

from typing import Any

import numpy as np

from parallel_adeim.core.petsc import PETSc
from parallel_adeim.integrate.schemes.ssp import FOURTH_ORDER
from parallel_adeim.linalg.tsqr import triangular_factor
from parallel_adeim.model.sample_mesh import SampleMesh

from .harness import WORLD, developed, interleaved, repeated, stepping, warmed


def _full_steps(given: dict[str, Any], state: Any) -> tuple[Any, Any]:
    ours = warmed(given, state)
    for name, value in {"snes_type": "nrichardson", "snes_linesearch_type": "basic"}.items():
        PETSc.Options().setValue(name, value)
    theirs = warmed(given, state)
    PETSc.Options().delValue("snes_type"), PETSc.Options().delValue("snes_linesearch_type")
    return stepping(ours, 2), stepping(theirs, 2)


def _explicit_steps(model: Any, state: Any, dt: float) -> tuple[Any, Any]:
    ours = state.copy()
    work = [model.vector() for _ in range(3)]
    theirs = model.grid.dmda.createGlobalVec()
    theirs.array[:] = state
    PETSc.Options().setValue("ts_ssp_type", "rk104")
    PETSc.Options().setValue("ts_ssp_nstages", FOURTH_ORDER.stages)
    ts = PETSc.TS().create()
    ts.setType("ssp")
    ts.setRHSFunction(lambda _, t, q, f: model.combine_rhs(q.array_r, t, f.array_w, 1.0), theirs.duplicate())
    ts.setSolution(theirs), ts.setTimeStep(dt), ts.setMaxSteps(10**6), ts.setFromOptions()
    return (lambda: FOURTH_ORDER.step(model.plain_stages(), ours, 0.0, dt, work, ours), 1), (ts.step, 1)


def _fetches(model: Any, tall: Any, vector: Any) -> tuple[Any, Any]:
    """The messages for a new mesh of 5000 cells, and the basis on it."""
    cells = np.unique(np.random.default_rng(WORLD.rank).integers(model.rows.cell_count, size=5000))
    size = model.rows.variables
    owner, place = model.grid.locate(cells)
    none = np.zeros(0, np.int64)
    blocks = (np.array(vector.getOwnershipRanges())[owner] // size + place).astype(PETSc.IntType)

    def by_route() -> None:
        mesh = SampleMesh(model.rows.handle, size)
        mesh.fetcher.choose(owner, place)
        mesh._list_rows(none, none)
        mesh.fetch(tall.T)

    def by_scatter() -> None:
        wanted = PETSc.IS().createBlock(size, blocks, PETSc.COMM_SELF)
        arrived = PETSc.Vec().createSeq(cells.size * size, comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(vector, wanted, arrived, None)
        on_mesh = []
        for column in tall.T:
            vector.placeArray(column)
            scatter.scatter(vector, arrived)
            vector.resetArray()
            on_mesh.append(arrived.array_r.copy())
        scatter.destroy(), arrived.destroy(), wanted.destroy()

    return repeated(by_route, 4), repeated(by_scatter, 4)


def libraries(cells: int, rounds: int) -> dict[str, float]:
    """The library's time over ours, on the mixing layer."""
    given = {"run.grid": (cells, cells), "run.method": "full"}
    state = developed(given, 1e-5)
    full = warmed(given)
    model = full.model
    dmda = full.model.grid.dmda
    whole = dmda.createGlobalVec()
    ghosted = dmda.createLocalVec()
    tall = np.random.default_rng(0).standard_normal((7, state.size)).T
    pairs = {
        "LAPACK's QR": ((lambda: triangular_factor(tall, WORLD), 1), (lambda: np.linalg.qr(tall, "r"), 1)),
        "SNES nrichardson": _full_steps(given, state),
        "TS ssp rk104": _explicit_steps(model, state, full.dt),
        "DMDA global-to-local": (
            repeated(lambda: model._halo.fetch(state), 8),
            repeated(lambda: dmda.globalToLocal(whole, ghosted), 8),
        ),
        "VecScatter": _fetches(model, tall, whole),
    }
    found = {}
    for name, (ours, theirs) in pairs.items():
        times = interleaved({"ours": ours, "theirs": theirs}, rounds)
        found[name] = times["theirs"] / times["ours"]
    return found
