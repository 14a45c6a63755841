"""XDMF files, which describe the fields of an HDF5 file to ParaView as a time series."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .result import SOLUTION, Result, Stored
from .safe_writes import write_whole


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
