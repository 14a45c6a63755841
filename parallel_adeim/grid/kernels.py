"""Instantiate the templates of the kernels for a problem."""

import importlib.util
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..compiled.cache import digest
from ..problems.base import Problem
from ..problems.translate import Translation
from .geometry import Geometry

# Cells of a tile along x, y and z, by the number of axes. A tile of all values fits the second-level cache.
_TILES = {1: (1024, 1, 1), 2: (512, 16, 1), 3: (128, 16, 8)}
#: Doubles between a tile's lines, for their ghosts: one cache line. Three more keep its values in other cache sets.
LINE_MARGIN, _VALUE_GAP = 8, 24


@dataclass(frozen=True)
class KernelSpec:
    """All that is constant inside a problem's kernels. Tuples over axes have three entries."""

    methods: dict[str, Any] = field(repr=False)
    code_digest: str
    number_names: tuple[str, ...]
    axes: int
    variables: int
    values: int
    positive: tuple[int, ...]
    periodic: tuple[bool, ...]
    widths: tuple[int, ...]
    tile: tuple[int, ...]

    @property
    def tile_strides(self) -> tuple[int, int, int]:
        """Doubles from one line, plane and value of a tile to the next. Lines start on cache lines."""
        line = self.tile[0] + LINE_MARGIN
        plane = line * (self.tile[1] + 2 * self.widths[1])
        return line, plane, plane * (self.tile[2] + 2 * self.widths[2]) + _VALUE_GAP


class Kernels:
    """A problem's compiled kernels."""

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        translation = Translation(problem)
        names = [*problem.variables, *problem.derived_names]
        #: The numbers of the derived values that are fields.
        self.saved_derived = [names.index(name) for name in problem.fields or names if name in problem.derived_names]
        self.reads_time = translation.reads_time
        self.spec = KernelSpec(
            methods=translation.methods,
            code_digest=translation.digest,
            number_names=tuple(translation.numbers),
            axes=geometry.axes,
            variables=len(problem.variables),
            values=len(names),
            positive=tuple(names.index(name) for name in problem.positive),
            periodic=tuple(map(bool, geometry.periodic)),
            widths=tuple(map(int, geometry.widths)),
            tile=_TILES[geometry.axes],
        )
        self._module = _instantiate("kernel", self.spec)
        self.sweep, self.cell_values = self._module.sweep, self._module.cell_values

    def constants(self, problem: Problem, geometry: Geometry, scales: Array) -> Array:
        """All that may differ between two models with the same kernels, as `unpack` in the template reads it."""
        numbers = [float(getattr(problem, name)) for name in self.spec.number_names]
        return np.concatenate([geometry.first, geometry.spacing, geometry.cells, scales, 1 / scales, numbers])

    @cached_property
    def of_members(self) -> Any:
        """The module of `member_template.py`."""
        return _instantiate("member", self.spec, single=self._module, kept=self.saved_derived)

    @cached_property
    def mesh_rhs_address(self) -> int:
        if not hasattr(self._module, "compiled_mesh_rhs"):
            self._module.compiled_mesh_rhs = self._module.compile_mesh_rhs()
        return int(self._module.compiled_mesh_rhs.address)


def _instantiate(template: str, spec: KernelSpec, **more: Any) -> Any:
    name = f"{__package__}.{template}s_{digest(spec, spec.tile_strides, more.get('kept'))}"
    if name not in sys.modules:
        source: Any = importlib.util.spec_from_file_location(name, Path(__file__).with_name(f"{template}_template.py"))
        module: Any = importlib.util.module_from_spec(source)
        vars(module).update(more, spec=spec)
        sys.modules[name] = module
        source.loader.exec_module(module)
    return sys.modules[name]
