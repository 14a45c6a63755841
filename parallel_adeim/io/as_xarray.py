"""A result as an xarray Dataset."""

import json
from typing import Any

from ..core.errors import InputError


def as_dataset(result: Any, frames: slice) -> Any:
    """Of anything that reads like a `Result`."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray: pip install xarray") from None

    def entry(name: str, dimensions: Any, values: Any) -> Any:
        return dimensions, values, {"units": result.units[name]} if result.units.get(name) else {}

    grid = [*result.coordinates][::-1]
    arrays = dict[str, Any]()
    coordinates = {axis: entry(axis, axis, values) for axis, values in result.coordinates.items()}
    coordinates |= {"time": entry("time", "time", result.time[frames]), "step": ("time", result.step[frames])}
    if result.probe_positions.size:
        coordinates["probe_time"] = entry("time", "probe_time", result.probe_time)
        for axis, positions in zip(result.coordinates, result.probe_positions.T, strict=True):
            coordinates[f"probe_{axis}"] = entry(axis, "probe", positions)
    if result.integrals:
        coordinates["integral_time"] = entry("time", "integral_time", result.integral_time)

    def add(title: str, name: str, dimensions: Any, values: Any) -> None:
        while title in (*coordinates, *arrays, "probe"):
            title += "_"
        arrays[title] = entry(name, dimensions, values)

    for name in dict.fromkeys([*result.fields, *result.variables]):
        add(name, name, ("time", *grid), result.field(name, frames))
    for name in result.data_names:
        add(name, name, grid, result.data(name))
    for name in result.integrals:
        add(name, name, "integral_time", result.integral(name))
    for name in result.fields if result.probe_positions.size else ():
        add(f"{name}_at_probes", name, ("probe_time", "probe"), result.probe(name))
    return xarray.Dataset(arrays, coordinates, {"settings": json.dumps(result.settings)})
