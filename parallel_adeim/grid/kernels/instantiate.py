"""Instantiate the templates of the kernels for a problem."""

import importlib.util
import sys
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...kernels.cache import digest
from ...kernels.stencil import Reach
from ...problems.base import Problem, has_solid, value_names
from ...problems.translate import Translation, passed_numbers
from ..dmda import Geometry

# Cells of a patch along x, y and z, by the number of axes. A patch of all values fits the second-level cache.
_PATCHES = {1: (1024, 1, 1), 2: (512, 16, 1), 3: (128, 16, 8)}
#: Doubles between a patch's lines, for their ghosts: one cache line.
LINE_MARGIN = 8
#: Three more keep its values in other cache sets.
_VALUE_GAP = 24
#: The *kinds* of cells: one whose stencil holds no solid, any other of the domain, and a solid one.
CLEAR, NEAR_WALL, SOLID = range(3)
#: No thread may find a module that another has only begun to execute.
_INSTANTIATING = threading.RLock()


@dataclass(frozen=True)
class KernelSpec:
    """All that is constant inside a problem's kernels. Tuples over axes have three entries."""

    methods: dict[str, Any] = field(repr=False)
    make_own: Any = field(repr=False)
    code_digest: str
    axes: int
    variables: int
    data: int
    derived: int
    integrals: int
    has_solid: bool
    stretched: tuple[int, ...]
    positive: tuple[int, ...]
    nonnegative: tuple[int, ...]
    periodic: tuple[bool, ...]
    widths: tuple[int, ...]
    patch: tuple[int, ...]
    single: bool = False

    @property
    def given(self) -> int:
        """The first columns of the extras, which the problem gives: its data, and the cell's kind if it has solids."""
        return self.data + self.has_solid

    @property
    def extras(self) -> int:
        """The columns of `CellReader.extras`."""
        return self.given + 2 * len(self.stretched) + bool(self.stretched)

    @property
    def values(self) -> int:
        """What a kernel keeps of a cell: variables, data, derived values, and the rest of its extras."""
        return self.variables + self.derived + self.extras

    @property
    def reach(self) -> Reach:
        return Reach(self.values, self.widths[0])

    @property
    def patch_strides(self) -> tuple[int, int, int]:
        """Doubles from one line, plane and value of a patch to the next. Lines start on cache lines."""
        line = self.patch[0] + LINE_MARGIN
        plane = line * (self.patch[1] + 2 * self.widths[1])
        return line, plane, plane * (self.patch[2] + 2 * self.widths[2]) + _VALUE_GAP


class Kernels:
    """A problem's compiled kernels."""

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        translation = Translation(problem)
        names = value_names(problem)
        self.timed_methods = translation.timed_methods
        self.reads_time = bool(self.timed_methods)
        self.reads_position = translation.reads_position
        self.attributes = translation.attributes
        self.series = translation.series
        self.spec = KernelSpec(
            methods=translation.methods,
            code_digest=translation.digest,
            make_own=translation.make_own,
            axes=geometry.axes,
            variables=len(problem.variables),
            data=len(problem.data_names),
            derived=len(problem.derived_names),
            integrals=len(problem.integral_names),
            has_solid=has_solid(problem),
            stretched=tuple(geometry.edges),
            positive=tuple(names.index(name) for name in problem.positive),
            nonnegative=tuple(names.index(name) for name in problem.nonnegative),
            periodic=tuple(map(bool, geometry.periodic)),
            widths=tuple(map(int, geometry.widths)),
            patch=_PATCHES[geometry.axes],
        )
        self._problem = problem
        self._physics = _instantiate("physics", self.spec)
        self._walls = _instantiate("wall", self.spec, physics=self._physics) if self.spec.has_solid else None
        self._patches = patches = _instantiate("patch", self.spec, physics=self._physics, walls=self._walls)
        self.combine_rhs = patches.combine_rhs
        self.cell_values = patches.cell_values
        self.integrate = patches.integrate

    def constants(self, problem: Problem, geometry: Geometry, scales: Array) -> Array:
        """All that may differ between two models with the same kernels, as `unpack` in the template reads it."""
        numbers = passed_numbers(problem, self.attributes.slots)
        return np.concatenate([geometry.first, geometry.spacing, geometry.cells, scales, 1 / scales, numbers])

    def own_parts(self, constants: Array) -> tuple[Array, Array, Array]:
        """Of rows of `constants`: the first cell's position, the spacings, and the problem's numbers."""
        at = self._physics
        return constants[:, at.FIRST : at.SPACING], constants[:, at.SPACING : at.CELLS], constants[:, at.NUMBERS :]

    def rescaled(self, constants: Array, factors: Array) -> Array:
        """Rows of `constants`, with all scales of each times its row of `factors`."""
        at = self._physics
        rescaled = constants.copy()
        rescaled[:, at.SCALES : at.INVERSE_SCALES] *= factors
        rescaled[:, at.INVERSE_SCALES : at.NUMBERS] /= factors
        return rescaled

    def weighted(self, constants: Array, weights: Array) -> Array:
        """For stages on planes, which use the inverse scales only to measure a change: with those times `weights`."""
        weighted = constants.copy()
        weighted[self._physics.INVERSE_SCALES : self._physics.NUMBERS] *= weights
        return weighted

    def for_members(self, kept: list[int]) -> Any:
        """The module of `member_template.py`. It sums the values with the numbers in `kept`."""
        return _instantiate("member", self.spec, physics=self._physics, patches=self._patches, kept=kept)

    def for_stages(self, template: str | Path, single: bool) -> Any:
        """The module of a template that takes explicit stages in either precision."""
        spec = self.spec
        if single:
            rounded = Translation(self._problem, True)
            spec = replace(spec, methods=rounded.methods, make_own=rounded.make_own, single=True)
        return _instantiate(
            template, spec, physics=_instantiate("physics", spec), exact=self._physics, walls=self._walls
        )

    @cached_property
    def mesh_rhs_address(self) -> int:
        return int(_instantiate("mesh", self.spec, physics=self._physics, walls=self._walls).compiled.address)


def _instantiate(template: str | Path, spec: KernelSpec, **more: Any) -> Any:
    """`template` is a file, or the first word of one in this folder."""
    path = template if isinstance(template, Path) else Path(__file__).with_name(f"{template}_template.py")
    package = ".".join(path.parts[-4:-1])
    name = f"{package}.{path.stem}_{digest(spec, spec.patch_strides, more.get('kept'))}"
    with _INSTANTIATING:
        if name not in sys.modules:
            source: Any = importlib.util.spec_from_file_location(name, path)
            module: Any = importlib.util.module_from_spec(source)
            vars(module).update(more, spec=spec)
            sys.modules[name] = module
            try:
                source.loader.exec_module(module)
            except BaseException:
                del sys.modules[name]
                raise
    return sys.modules[name]
