"""Write solution.h5. docs/reference/formats.md describes the layout."""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..core.arrays import Array
from ..core.checkpoint import FORMAT_VERSION
from ..core.collective import on_root
from ..core.errors import InputError
from ..core.settings import Settings
from ..grid.model import GridModel
from ..grid.slabs import SLAB_VALUES
from ..linalg.rows import summed
from .chunks import append, growing, store_checked, store_text
from .folder import Destination
from .inputs import store_inputs
from .labels import ascii_path, label_solution, write_xdmf
from .result import CHOICES, LEVELS
from .safe_writes import aside, journal_of, put_in_place, reading, transaction
from .shared_file import Change, Region, changing, slab_chunks
from .stored_file import run_of

#: solution.xdmf waits this many times as long as it took to write, which keeps it to 1% of a run.
_XDMF_WAIT = 100


class Frame(NamedTuple):
    step: int
    time: float
    state: Array
    #: The local rows that a reduced model samples.
    sample_rows: Array | None
    #: See `Model.levels`.
    levels: Array | None = None


def field_paths(model: GridModel) -> dict[str, str]:
    """Where each saved quantity goes. Variables that are not fields are kept too, to give the whole state."""
    fields = model.fields
    hidden = [name for name in model.problem.variables if name not in fields]
    return {name: f"fields/{name}" for name in fields} | {name: f"conserved/{name}" for name in hidden}


def stamp(file: Any, settings: Settings) -> None:
    file.attrs.update(format_version=FORMAT_VERSION, version=__version__)
    store_text(file, "settings", json.dumps(settings.as_dict()))


def create_file(
    path: Path, model: GridModel, probe_cells: Array, texts: Mapping[str, bytes], lay_out: Callable[[Any], None]
) -> None:
    """A new file with what every kind of result has, and what `lay_out` adds. It appears whole."""
    geometry = model.geometry
    problem = model.problem
    units = problem.units
    for stale in (aside(path), journal_of(path)):
        stale.unlink(missing_ok=True)
    with transaction(aside(path), create=True) as file:
        store_text(file, "run", uuid.uuid4().hex)
        file.attrs["scales"] = model.scales
        store_text(file, "variables", json.dumps(list(problem.variables)))
        store_text(file, "fields", json.dumps(list(model.fields)))
        store_text(file, "data", json.dumps(list(problem.data_names)))
        store_text(file, "integrals", json.dumps(list(problem.integral_names)))
        store_text(file, "named_units", json.dumps(dict(units)))
        for axis, name in enumerate("xyz"[: geometry.axes]):
            store_checked(file, name, geometry.coordinates(axis)).attrs["units"] = units.get(name, "")
            if axis in geometry.edges:
                store_checked(file, f"edges/{name}", geometry.edges[axis])
        for group in ("", "probes/"):
            growing(file, f"{group}step", dtype=np.int64)
            growing(file, f"{group}time").attrs["units"] = units.get("time", "")
        store_checked(file, "probes/position", geometry.position_of(probe_cells))
        for name, text in texts.items():
            store_checked(file, name, np.frombuffer(text, np.uint8))
        lay_out(file)
    put_in_place(aside(path), path)


class SolutionWriter:
    """All methods are collective, and each is one transaction."""

    def __init__(self, destination: Destination, model: GridModel) -> None:
        self._destination = destination
        self._model = model
        self._comm = model.comm
        self._paths = field_paths(model)
        self._describe_after = 0.0

    @property
    def _path(self) -> Path:
        return self._destination.file

    def create(self, settings: Settings, probe_cells: Array, texts: Mapping[str, bytes]) -> None:
        def lay_out(file: Any) -> None:
            self._lay_out(file, probe_cells)
            self._stamp(file, settings)

        on_root(self._comm, lambda: create_file(self._path, self._model, probe_cells, texts, lay_out))
        store_inputs(self._path, self._model)

    def _stamp(self, file: Any, settings: Settings) -> None:
        """What a restart may change, also in a file of an earlier format."""
        stamp(file, settings)
        if CHOICES not in file:
            growing(file, CHOICES, (3,), np.int64)
        for name in file["fields"]:
            if ascii_path(name) not in file:
                file[ascii_path(name)] = file["fields"][name]
        label_solution(file)

    def _lay_out(self, file: Any, probe_cells: Array) -> None:
        model = self._model
        geometry = self._model.geometry
        units = self._model.problem.units
        for name, path in self._paths.items():
            chunks = (1, *slab_chunks(geometry.shape))
            growing(file, path, geometry.shape, chunks=chunks).attrs["units"] = units.get(name, "")
            if path.startswith("fields/") and probe_cells.size:
                growing(file, f"probes/{path}", (probe_cells.size,))
        for name in model.problem.integral_names:
            growing(file, f"probes/integrals/{name}").attrs["units"] = units.get(name, "")
        for name in ("samples/rows", "samples/count", "error/step", "indicator/step"):
            growing(file, name, dtype=np.int64)
        growing(file, "indicator/value")
        for name in ("error/difference", "error/reference"):
            growing(file, name, (model.rows.variables,))

    def write(self, series: Mapping[str, Array], frames: Sequence[Frame] = ()) -> None:
        """Append rank 0's `series` by dataset name, and the frames."""
        with changing(self._comm, self._path) as change:
            if change.file:
                for name, values in series.items():
                    append(change.file[name], values)
            if frames:
                self._put_frames(change, frames)
        if frames:
            self.describe(at_once=False)

    def describe(self, at_once: bool = True) -> None:
        """Bring solution.xdmf up to date. That takes longer with every frame, so it may wait to keep its share low."""

        def work() -> None:
            if at_once or monotonic() >= self._describe_after:
                began = monotonic()
                write_xdmf(self._destination.folder)
                self._describe_after = monotonic() + _XDMF_WAIT * (monotonic() - began)

        if not self._destination.is_aside:
            on_root(self._comm, work)

    def _put_frames(self, change: Change, frames: Sequence[Frame]) -> None:
        model = self._model
        file = change.file
        first = self._comm.bcast(file and len(file["step"]))
        steps, times, states, sampled, levels = zip(*frames, strict=True)
        counts = [0 if rows is None else self._list_rows(file, model.rows.ids[rows]) for rows in sampled]
        if file:
            for name, values in (("step", steps), ("time", times), ("samples/count", counts)):
                append(file[name], values)
            for number, tiles in enumerate(levels, first):
                if tiles is not None:
                    _put_levels(file, number, tiles)
        for name, path in self._paths.items():
            if file:
                file[path].resize(first + len(frames), axis=0)
            for number, state in enumerate(states, first):
                change.put(Region(path, number, model.geometry.shape), model.grid, partial(model.values, state, name))

    def _list_rows(self, file: Any, ids: Array) -> int:
        """Append all ranks' ascending rows in order, about a slab's worth at a time, and count them."""
        ranges = -(-self._model.rows.count // SLAB_VALUES)
        totals = summed(self._comm, np.bincount(ids // SLAB_VALUES, minlength=ranges)).cumsum()
        cuts = SLAB_VALUES * (np.flatnonzero(np.diff(totals // SLAB_VALUES)) + 1)
        for own in np.split(ids, ids.searchsorted(cuts)):
            if parts := self._comm.gather(own):
                append(file["samples/rows"], np.sort(np.concatenate(parts)))
        return int(totals[-1])

    def rewind(self, settings: Settings, counts: Mapping[str, int]) -> None:
        """Cut each growing dataset back to its length in `counts`, and store new settings."""

        def work() -> None:
            with transaction(self._path) as file:
                self._stamp(file, settings)
                for name, count in ({name: 0 for name in (CHOICES, LEVELS) if name in file} | dict(counts)).items():
                    if len(file[name]) < count:
                        raise InputError(f"{self._path} ends before the checkpoint: they are not of one run.")
                    file[name].resize(count, axis=0)

        on_root(self._comm, work)
        self.describe()


def _put_levels(file: Any, frame: int, levels: Array) -> None:
    """Frames without coarse tiles have zeros, or lie beyond the dataset's end."""
    dataset = file[LEVELS] if LEVELS in file else growing(file, LEVELS, levels.shape, np.int8)
    dataset.resize(frame + 1, axis=0)
    dataset[frame] = levels


def _lengths(file: Any) -> dict[str, int]:
    lengths = {}

    def note(name: str, item: Any) -> None:
        if getattr(item, "maxshape", (0,))[0] is None:
            lengths[name] = len(item)

    file.visititems(note)
    return lengths


def written_so_far(path: Path) -> dict[str, Any]:
    """For a checkpoint: the name of the run, and the length of each dataset that grows with time."""
    with reading(path) as file:
        return {"run": run_of(file), "lengths": _lengths(file)}
