"""What tells other programs a file's axes: dimension scales for netCDF readers, and XDMF files for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from h5py.h5ds import is_scale

from .chunks import store_checked
from .result import SOLUTION, Result, Stored
from .safe_writes import write_whole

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
    if "DIMENSION_LIST" in dataset.attrs:  # reading it would trust a heap that has no checksum
        return
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        if not is_scale(scale.id):
            scale.make_scale(scale.name.rpartition("/")[2])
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
    _label_texts_and_probes(file)


def _hide(dataset: Any) -> Any:
    if not is_scale(dataset.id):
        dataset.make_scale(f"{_NO_VARIABLE}{len(dataset):10d}")
    return dataset


def _dimension(group: Any, name: str, length: int) -> Any:
    """One without coordinates."""
    if name not in group:
        group.create_dataset(name, (length,), np.uint8, maxshape=(None,))
    group[name].resize(length, axis=0)
    return _hide(group[name])


def _label_texts_and_probes(file: Any, *member: Any) -> None:
    """An ensemble's records have the axis `member` too."""
    for name in ("problem_origin", "problem_source", "description", "output_errors"):
        if name in file and file[name].dtype == np.uint8:
            _hide(file[name])
    probes = file["probes"]
    _attach(probes["time"], probes["step"])  # a tree of groups cannot have two axes called time
    if probes["position"].size and "probe" not in probes:
        for name, count in zip(("probe", "axis"), probes["position"].shape, strict=True):
            store_checked(probes, name, np.arange(count))
        _attach(probes["position"], probes["probe"], probes["axis"])
        for dataset in probes["fields"].values():
            _attach(dataset, probes["step"], *member, probes["probe"])
    for dataset in probes.get("integrals", {}).values():
        _attach(dataset, probes["step"], *member, *(_dimension(probes, "one", 1) for _ in member))


def label_ensemble(file: Any) -> None:
    """Once it is complete. Statistics get a second link in the root, such as mean_NAME. This too may be repeated."""
    time = file["time"]
    members = file["members"]
    if "member" not in file:
        store_checked(file, "member", np.arange(len(members["role"])))
    member = file["member"]
    _attach(file["step"], time)
    for kind in ("mean", "std"):
        for name, dataset in file[kind].items():
            attach_axes(file, dataset, time)
            if f"{kind}_{name}" not in file:
                file[f"{kind}_{name}"] = dataset
    states = file["states"]
    axes = [file[axis] for axis in "zyx" if axis in file]
    _attach(states, _dimension(file, "row", len(states)), *axes, _dimension(file, "variable", states.shape[-1]))
    _attach(file["state_rows"], time, member)
    history = file["history"]
    _attach(history, _dimension(file, "tested_frame", len(history)), _dimension(file, "measure", history.shape[1]))
    _hide(members["failures"])
    for name in ("role", "error", "step"):
        _attach(members[name], member)
    for name, across in (("parameters", "parameter"), ("first", "axis"), ("spacing", "axis"), ("numbers", "number")):
        _attach(members[name], member, _dimension(members, across, members[name].shape[1]))
    _label_texts_and_probes(file, member)
    if "axis" in file["probes"]:
        _attach(file["probes/cell"], file["probes/probe"], file["probes/axis"])


def ascii_path(name: str, group: str = "fields") -> str:
    """Where the XDMF file finds a field. VTK's reader takes no other characters, so such a field has a second link."""
    if name.isascii():
        return f"{group}/{name}"
    return f"xdmf/{name.encode().hex()}" + ("" if group == "fields" else f"_{group}")


def _words(values: Any) -> str:
    return " ".join(map(str, values))


def _item(parent: Element, dimensions: object, text: str | None = None, **attributes: Any) -> Element:
    item = SubElement(
        parent, "DataItem", Dimensions=_words(dimensions), NumberType="Float", Precision="8", **attributes
    )
    item.text = text
    return item


def _mesh(grid: Element, result: Stored, path: Path) -> None:
    axes = list(result.coordinates.values())[::-1]
    absent = 3 - len(axes)
    kind = "3DRectMesh" if result.edges else "3DCoRectMesh"
    SubElement(grid, "Topology", TopologyType=kind, Dimensions=_words([1] * absent + [len(axis) for axis in axes]))
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ" if result.edges else "ORIGIN_DXDYDZ")
    if not result.edges:
        _item(geometry, [3], _words([0.0] * absent + [float(axis[0]) for axis in axes]), Format="XML")
        _item(geometry, [3], _words([1.0] * absent + [float(axis[1] - axis[0]) for axis in axes]), Format="XML")
        return
    for name, values in result.coordinates.items():
        _item(geometry, [len(values)], f"{path.name}:/{name}", Format="HDF")
    for _ in range(absent):
        _item(geometry, [1], "0.0", Format="XML")


def write_xdmf(folder: Path) -> None:
    result = Result(folder)
    describe(folder / SOLUTION, result, len(result.time), {name: ascii_path(name) for name in result.fields})


def describe(path: Path, result: Stored, frames: int, datasets: Mapping[str, str]) -> None:
    """Write the XDMF file beside an HDF5 file, whose `datasets`, given by their titles, hold so many frames.

    Values sit on the points of a 3-D mesh, one layer thick along absent axes, so that x stays x in all readers.
    """
    axes = list(result.coordinates.values())[::-1]
    absent = 3 - len(axes)
    shape = [len(axis) for axis in axes]
    points = [1] * absent + shape
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
    )
    for frame, time in enumerate(result.time[:frames]):
        grid = SubElement(series, "Grid", Name=f"step {result.step[frame]}", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time)))
        _mesh(grid, result, path)
        for name, dataset in datasets.items():
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            slab = _item(attribute, points, ItemType="HyperSlab")
            selection = [frame] + [0] * len(shape) + [1] * (len(shape) + 1) + [1, *shape]
            SubElement(slab, "DataItem", Dimensions=f"3 {len(shape) + 1}", Format="XML").text = _words(selection)
            _item(slab, [frames, *shape], f"{path.name}:/{dataset}", Format="HDF")
    indent(root)
    write_whole(path.with_suffix(".xdmf"), tostring(root, "utf-8", xml_declaration=True), sync=False)
