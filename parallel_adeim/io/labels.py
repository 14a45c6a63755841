"""Dimension scales, by which netCDF readers such as xarray know the axes of solution.h5."""

from typing import Any

import numpy as np
from h5py.h5ds import is_scale

#: netCDF's mark on a dataset that is a dimension and nothing to show.
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."
#: Names in the root that mean something else, whether a file has them or not.
_RESERVED = (
    "x",
    "y",
    "z",
    "edges",
    "data",
    "start",
    "integrals",
    "conserved",
    "xdmf",
    "problem_source",
    "problem_origin",
)


def _attach(dataset: Any, *scales: Any) -> None:
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        if not is_scale(scale.id):
            scale.make_scale(scale.name.rpartition("/")[2])
        if not len(dimension):
            dimension.attach_scale(scale)


def attach_axes(file: Any, dataset: Any, *before: Any) -> None:
    """For a dataset whose last axes are the grid's."""
    _attach(dataset, *before, *(file[axis] for axis in "zyx" if axis in file))


def label_solution(file: Any) -> None:
    """Fields get a second link in the root, beside their coordinates. It does no harm to repeat this."""
    _attach(file["step"], file["time"])
    for name, dataset in (*file["fields"].items(), *file.get("conserved", {}).items()):
        attach_axes(file, dataset, file["time"])
        if name not in file and name not in _RESERVED:
            file[name] = dataset
    for name in ("problem_origin", "problem_source"):
        if name in file and not is_scale(file[name].id):
            file[name].make_scale(f"{_NO_VARIABLE}{len(file[name]):10d}")
    probes = file["probes"]
    _attach(probes["time"], probes["step"])  # a tree of groups cannot have two axes called time
    if probes["position"].size and "probe" not in probes:
        probes["probe"], probes["axis"] = map(np.arange, probes["position"].shape)
        _attach(probes["position"], probes["probe"], probes["axis"])
        for dataset in probes["fields"].values():
            _attach(dataset, probes["step"], probes["probe"])
    for dataset in probes.get("integrals", {}).values():
        _attach(dataset, probes["step"])
