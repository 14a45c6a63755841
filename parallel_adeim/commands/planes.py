"""The planes in which a 3-D field is drawn: those that the user names, or three through its feature."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.parsing import convert
from ..io.result import Stored, cell_edges

#: The most cells that are searched for a feature. A larger field is thinned.
_SEARCHED = 1 << 25
#: A feature's core deviates from the field's median by at least this share of the most.
_CORE = 0.9


class Plane(NamedTuple):
    """Across an `axis`. With none, it is all of a field of fewer than three axes."""

    axis: str = ""
    position: float = 0.0

    def layer(self, stored: Stored) -> int:
        return int(np.abs(stored.coordinates[self.axis] - self.position).argmin())

    def where(self, stored: Stored) -> tuple[int | slice, ...]:
        """Its indices in a frame."""
        return (*[slice(None)] * "zyx".index(self.axis), self.layer(stored)) if self.axis else ()

    @property
    def along(self) -> list[str]:
        """The axes that run to the right and up."""
        return list("xyz".replace(self.axis or "z", ""))

    def place(self, stored: Stored) -> str:
        """For the end of a title."""
        return f", {self.axis} = {stored.coordinates[self.axis][self.layer(stored)]:.4g}" if self.axis else ""


def named_planes(texts: Sequence[str], stored: Stored) -> list[Plane]:
    """From the arguments of --slice."""
    planes = []
    for text in texts:
        if len(stored.coordinates) < 3:
            raise InputError(f"--slice cuts a 3-D result, and {stored.folder} has {len(stored.coordinates)} axes.")
        if not (parts := re.fullmatch(r"\s*([xyz])\s*=(.*)", text.lower())):
            raise InputError(f"--slice {text}: expected an axis and a position, such as z=0.3.")
        plane = Plane(parts[1], convert(f"--slice {parts[1]}", parts[2], float))
        low, high = cell_edges(stored, parts[1])[[0, -1]]
        half = (high - low) / len(stored.coordinates[parts[1]]) / 2  # where in its cell a value sits is not stored
        if not low - half <= plane.position <= high + half:
            raise InputError(
                f"--slice {text} lies outside the domain, which has {parts[1]} from {low:.4g} to {high:.4g}."
            )
        planes.append(plane)
    return planes


class Survey:
    """Of one frame of a field, from what `read` gives for indices along its axes."""

    def __init__(self, stored: Stored, read: Callable[..., Array]) -> None:
        lines = [*stored.coordinates.items()][::-1]
        stride = math.ceil((math.prod(len(line) for _, line in lines) / _SEARCHED) ** (1 / len(lines)))
        values = read(*[slice(None, None, stride)] * len(lines))
        #: A colour scale for the whole field, so that a plane beside the feature looks as empty as it is.
        self.limits = {"vmin": float(values.min()), "vmax": float(values.max())}
        deviation = np.nan_to_num(np.abs(values - np.median(values)))
        core = np.argwhere(deviation >= _CORE * deviation.max())
        middle = core[np.square(core - core.mean(axis=0)).sum(axis=1).argmin()]
        #: By axis, the position of the cell in the middle of where the field stands out most.
        self.feature = {axis: float(line[stride * index]) for (axis, line), index in zip(lines, middle, strict=True)}

    def planes(self, named: Sequence[Plane]) -> list[Plane]:
        if len(self.feature) < 3:
            return [Plane()]
        return list(named) or [Plane(*entry) for entry in self.feature.items()]
