"""Read a result folder. This needs neither MPI nor PETSc, and is safe while the run goes on."""

import inspect
import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from .as_xarray import as_dataset
from .basis import scaled_basis
from .stored_file import StoredFile, check_version

SOLUTION = "solution.h5"
ENSEMBLE = "ensemble.h5"
SUMMARY = "summary.json"
#: An ensemble's table.
OUTPUTS = "outputs.csv"
#: In solution.h5: a row of (step, z, C_τ) for each change.
CHOICES = "indicator/choices"
#: Also there: for each frame and each finest tile, the level of the tile that held it.
LEVELS = "levels"
_OTHER_KIND = {
    SOLUTION: "a single run, which is for `parallel-adeim run` and `open_result`",
    ENSEMBLE: "an ensemble, which is for `parallel-adeim ensemble` and `open_ensemble`",
}
#: Coordinates are the same within this share of a cell,
_SAME_PLACE = 1e-6
#: or within their own round-off.
_ROUND_OFF = 1e-14


def renewed(name: str) -> str:
    """Of a result's file or summary: the name under which it is computed anew, until it takes the old one's place."""
    return name.replace(".", ".next.")


def with_checksum(record: dict[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in record.items() if key != "checksum"}
    return rest | {"checksum": zlib.crc32(json.dumps(rest).encode())}


def read_json(path: Path, remedy: str) -> dict[str, Any]:
    try:
        record = dict(json.loads(path.read_bytes()))
        if record.get("checksum") not in (None, with_checksum(record)["checksum"]):
            raise ValueError("it does not match its checksum")
        return record
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). {remedy}") from None


class Stored:
    """What a result and an ensemble have in common. Arrays are read on request, in physical units.

    A read raises InputError if what it asks for has since been replaced, by an overwrite or a restart.
    """

    _FILE = SOLUTION
    _summary_name = SUMMARY

    #: The result folder.
    folder: Path
    #: The resolved settings, by section and key.
    settings: dict[str, dict[str, Any]]
    #: Names of the saved fields.
    fields: list[str]
    #: Names of the problem's unknowns. `field` reads these too.
    variables: list[str]
    #: The time of each frame.
    time: Array
    #: The number of each frame's step.
    step: Array
    #: Positions along "x", "y" and "z", as far as the grid has them.
    coordinates: dict[str, Array]
    #: The cells' edges along each stretched axis.
    edges: dict[str, Array]
    #: Names of the problem's data.
    data_names: list[str]
    #: Names of the problem's integrals.
    integrals: list[str]
    #: Units by name, of fields, data, integrals, coordinates and "time".
    units: dict[str, str]
    #: The times of the probe records.
    probe_time: Array
    #: The positions of the probes' cells, shaped (probes, axes).
    probe_positions: Array
    #: The size that each variable is divided by before any reduction.
    scales: Array

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        path = Path(folder) if Path(folder).name in (self._FILE, renewed(self._FILE)) else Path(folder) / self._FILE
        self.folder = path.parent
        if not path.is_file():
            other = next((hint for name, hint in _OTHER_KIND.items() if (self.folder / name).is_file()), None)
            raise InputError(f"{self.folder} holds {other or f'no result: it has no {self._FILE}'}.")
        self._file = StoredFile(path)
        self._file.read(self._describe)

    def _describe(self, file: Any) -> None:
        check_version(file, self._file.path)
        self.settings = json.loads(file.attrs["settings"])
        self.fields = json.loads(file.attrs["fields"])
        self.variables = json.loads(file.attrs["variables"])
        self.scales = file.attrs["scales"]
        self.time = file["time"][:]
        self.step = file["step"][:]
        self.coordinates = {axis: file[axis][:] for axis in "xyz" if axis in file}
        self.edges = {axis: file[f"edges/{axis}"][:] for axis in self.coordinates if f"edges/{axis}" in file}
        self.data_names = json.loads(file.attrs.get("data", "[]"))
        self.integrals = json.loads(file.attrs.get("integrals", "[]"))
        self.probe_time = file["probes/time"][:]
        self.probe_positions = file["probes/position"][:]

    def _describe_as(self, other: "Stored") -> None:
        """Take over the attributes above from another view of the same file."""
        self._file = other._file
        for name in inspect.get_annotations(Stored):
            setattr(self, name, getattr(other, name))

    def _require_probe(self, name: str) -> None:
        if name not in self.fields or not self.probe_positions.size:
            raise InputError(f"{self.folder} has no probe of {name}. {suggestion(name, self.fields)}")

    def _require_integral(self, name: str) -> None:
        if name not in self.integrals:
            raise InputError(f"{self.folder} has no integral {name}. {suggestion(name, self.integrals)}")

    def data(self, name: str, *where: int | slice) -> Array:
        """One of the problem's data fields, shaped like a frame. Further indices read only a part."""
        if name not in self.data_names:
            raise InputError(f"{self.folder} has no data {name}. {suggestion(name, self.data_names)}")
        return self._file.read(lambda file: file[f"data/{name}"][where])

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json; empty if there is none yet."""
        path = self.folder / self._summary_name
        summary = read_json(path, "--restart writes it anew.") if path.exists() else {}
        self._file.read(lambda _: None)  # it must still be this run's
        return summary


S = TypeVar("S", bound=Stored)


class Result(Stored):
    """The result in a `folder`, as it stood when it was opened. `simulate` and `open_result` return one.

    Arrays are read on request, in physical units and grid order.

    >>> from parallel_adeim import simulate
    >>> result = simulate(None, {"run.grid": "26x19", "run.steps": 40})
    >>> result.field("pressure", -1).shape  # the last frame, as (ny, nx)
    (19, 26)
    >>> result.probe("pressure").shape == (len(result.probe_time), len(result.probe_positions))
    True
    """

    def _require_steps(self, found: Array, expected: Array) -> None:
        if not np.array_equal(found, expected):
            raise InputError(
                f"A restart of {self.folder} has replaced these records since it was opened. Open it again."
            )

    def _describe(self, file: Any) -> None:
        super()._describe(file)
        self._paths = {name: f"conserved/{name}" for name in self.variables} | {n: f"fields/{n}" for n in self.fields}
        labelled = self._paths | {name: name for name in (*self.coordinates, "time")}
        labelled |= {name: f"probes/integrals/{name}" for name in self.integrals}
        labelled |= {name: f"data/{name}" for name in self.data_names if "data" in file}
        if "named_units" in file.attrs:
            stated = json.loads(file.attrs["named_units"])
            self.units = {name: stated.get(name, "") for name in labelled}
        else:
            self.units = {name: file[path].attrs["units"] for name, path in labelled.items()}
        if any(len(file[path]) < len(self.time) for path in (*self._paths.values(), "step")):
            raise OSError("its datasets differ in length")
        self._probe_step = file["probes/step"][:]

    def field(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """A field, shaped (frames, nz, ny, nx) as far as the grid has axes.

        A single `frame`, such as −1 for the last, drops the first axis. Further indices read only a part of the grid.
        """
        require_field(self, name)
        path = self._paths[name]
        frames = range(len(self.time))[frame]
        index = frames if isinstance(frames, int) else slice(frames.start, frames.stop, frames.step)

        def pick(file: Any) -> Array:
            self._require_frames(file, index)
            return file[path][(index, *where)]

        if isinstance(frames, int) or len(frames) < 2:
            return self._file.read(pick)
        halves = [slice(p.start, p.stop, p.step) for p in (frames[: len(frames) // 2], frames[len(frames) // 2 :])]
        return self._file.read(pick, lambda: np.concatenate([self.field(name, half, *where) for half in halves]))

    def _require_frames(self, file: Any, index: int | slice) -> None:
        index = slice(index, index + 1) if isinstance(index, int) else index
        self._require_steps(file["step"][index], self.step[index])

    def probe(self, name: str) -> Array:
        """A field at the probes, shaped (records, probes)."""
        self._require_probe(name)
        return self._records(f"probes/fields/{name}")

    def _records(self, path: str) -> Array:
        def pick(file: Any) -> Array:
            self._require_steps(file["probes/step"][: len(self._probe_step)], self._probe_step)
            return file[path][: len(self._probe_step)]

        return self._file.read(pick)

    @property
    def integral_time(self) -> Array:
        """The times of the integrals: those of the probes, or for an ensemble's member those of the frames."""
        return self.probe_time

    def integral(self, name: str) -> Array:
        """One of the problem's integrals over the domain, at each `integral_time`."""
        self._require_integral(name)
        return self._records(f"probes/integrals/{name}")

    def to_xarray(self, frames: slice = slice(None)) -> Any:
        """An ``xarray.Dataset`` in memory, with the fields of these frames, the data, the probes and the integrals."""
        return as_dataset(self, frames)

    def _series(self, group: str, *names: str) -> tuple[Array, ...]:
        def pick(file: Any) -> tuple[Array, ...]:
            steps = file[f"{group}/step"][:]
            return steps * self.settings["run"]["dt"], *(file[f"{group}/{name}"][: len(steps)] for name in names)

        return self._file.read(pick)

    def indicator(self) -> tuple[Array, ...]:
        """Times, and a reduced run's largest error indicator since the time before."""
        return self._series("indicator", "value")

    def choices(self) -> tuple[Array, Array, Array]:
        """Times, and the z and C_τ that an ADEIM run used from each on, as the probe records saw them."""
        rows = self._file.read(lambda file: file[CHOICES][:] if CHOICES in file else np.zeros((0, 3), np.int64))
        return rows[:, 0] * self.settings["run"]["dt"], rows[:, 1], rows[:, 2]

    def basis(self) -> Array:
        """A reduced run's last basis, from its checkpoint: (n, variables, nz, ny, nx), in physical units."""
        shape = [len(values) for values in self.coordinates.values()][::-1]
        count = len(self.variables)
        scaled = scaled_basis(self.folder, self._file.run, count).reshape(-1, *shape, count)
        return np.ascontiguousarray(np.moveaxis(scaled * self.scales, -1, 1) / np.sqrt(relative_volumes(self)))

    def tracked_error(self) -> tuple[Array, ...]:
        """Times, and by variable the squared norms of the error and of the full model's state.

        Each entry is a sum over the steps since the time before. Empty unless the run tracked its error.
        """
        return self._series("error", "difference", "reference")

    def levels(self, frame: int) -> Array:
        """For each cell, how many times its tile was coarsened at a frame. Each time doubles the cells' widths.

        It is shaped like a frame, and is 0 where the run took the user's own cells.
        """
        number = range(len(self.time))[frame]
        shape = [len(values) for values in self.coordinates.values()][::-1]

        def pick(file: Any) -> Array:
            self._require_frames(file, number)
            has_tiles = LEVELS in file and number < len(file[LEVELS])
            return file[LEVELS][number] if has_tiles else np.zeros([1] * len(shape), np.int8)  # type: ignore[no-any-return]

        levels = self._file.read(pick)
        for axis, (cells, tiles) in enumerate(zip(shape, levels.shape, strict=True)):
            levels = levels.repeat(np.diff(np.arange(tiles + 1) * cells // tiles), axis)
        return levels

    def samples(self, frame: int) -> tuple[Array, Array]:
        """Where a reduced model evaluated f at a frame. Both arrays are empty where a full model took the steps.

        Returns:
            The positions of the sampled rows' cells, shaped (samples, axes), and for each row the index of its
            variable in `variables`.
        """

        def pick(file: Any) -> Array:
            ends = np.concatenate([[0], file["samples/count"][:].cumsum()])
            number = range(len(self.time))[frame]
            self._require_frames(file, number)
            return file["samples/rows"][ends[number] : ends[number + 1]]

        cells, variable = np.divmod(self._file.read(pick), len(self.variables))
        axes = list(self.coordinates.values())
        index = np.unravel_index(cells, [len(axis) for axis in axes], order="F")
        return np.column_stack([axis[i] for axis, i in zip(axes, index, strict=True)]), variable


def latest(kind: type[S], folder: Path) -> S:
    """What a restart goes on with: the folder's result, or the one that is to replace it."""
    stored = kind(folder)
    path = stored.folder / renewed(stored._FILE)
    return kind(path) if path.exists() else stored


def with_job_summary(stored: S) -> S:
    """For the caller of a job. If that has stopped before its result could replace the old one, it says so."""
    if (stored.folder / renewed(SUMMARY)).exists():
        stored._summary_name = renewed(SUMMARY)
    return stored


def file_of(result: Stored) -> StoredFile:
    """For the package's own use. It is no part of a result's public names."""
    return result._file


def require_field(result: Stored, name: str) -> None:
    known = dict.fromkeys([*result.variables, *result.fields])
    if name not in known:
        raise InputError(f"{result.folder} has no field {name}. {suggestion(name, known)}")


def sound_summary(result: Stored) -> dict[str, Any]:
    """A damaged one counts as none, so that a restart writes it anew."""
    with suppress(InputError):
        return result.summary
    return {}


def cell_edges(result: Stored, axis: str) -> Array:
    """On a uniform axis, halfway between the coordinates."""
    if axis in result.edges:
        return result.edges[axis]
    centres = result.coordinates[axis]
    return centres[0] + (centres[-1] - centres[0]) / (centres.size - 1) * (np.arange(centres.size + 1) - 0.5)


def relative_volumes(result: Stored, *where: int | slice) -> Array | float:
    """Each cell's volume over the mean, indexed like a frame."""
    shape = [len(values) for values in result.coordinates.values()][::-1]
    volumes = 1.0
    for axis, edges in result.edges.items():
        widths = np.diff(edges).reshape(-1, *[1] * "xyz".index(axis))
        volumes = volumes * np.broadcast_to(widths / widths.mean(), shape)[where]
    return volumes


def same_cells(ours: Sequence[Array], theirs: Sequence[Array]) -> bool:
    """Whether two grids' coordinates along each axis agree, to a small share of a cell in whatever units."""
    return len(ours) == len(theirs) and all(
        a.shape == b.shape and np.allclose(a, b, rtol=_ROUND_OFF, atol=_SAME_PLACE * np.diff(b).min(initial=np.ptp(b)))
        for a, b in zip(ours, theirs, strict=True)
    )


def open_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result's `folder`, finished or not. This needs no MPI.

    >>> from parallel_adeim import simulate
    >>> _ = simulate("detonation", {"run.grid": 64, "run.steps": 100}, output="ring")
    >>> open_result("ring").fields
    ['intensity', 'progress']
    """
    return Result(folder)
