"""The parameters of an ensemble's members."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError

KINDS: Mapping[str, Any] = {"float": float, "int": int, "bool": bool}


@dataclass
class MemberTable:
    #: The parameters, and the name of each one's type in `KINDS`.
    names: list[str]
    kinds: list[str]
    #: A row a member.
    values: Array
    #: What the user calls each member, if the table had such a column.
    ids: Sequence[str] = ()
    #: For messages: the file that the table was read from, and each member's row in it.
    file: str | None = None
    rows: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.values)

    def row(self, member: int) -> dict[str, Any]:
        values = self.values[member].tolist()
        return {name: KINDS[kind](value) for name, kind, value in zip(self.names, self.kinds, values, strict=True)}

    def title(self, member: int) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.row(member).items())
        return (f"{self.file}, row {self.rows[member]}" if self.file else f"member {member}") + f" ({values})"

    def refusal(self, member: int, cause: str) -> InputError:
        return InputError(f"Cannot run {self.title(member)}: {cause}")

    def is_same(self, other: "MemberTable") -> bool:
        order = [other.names.index(name) for name in self.names if name in other.names]
        return len(order) == len(other.names) and np.array_equal(self.values, other.values[:, order])

    def places(self) -> Array:
        """A row a member: the parameters that vary, in [−1, 1]. One that is even in its logarithm is taken so."""
        values = self.values[:, np.ptp(self.values, axis=0) > 0]
        with np.errstate(all="ignore"):
            plain = _centred(values)
            logarithmic = _centred(np.log(values))
        is_logarithmic = np.abs(np.median(logarithmic, axis=0)) < np.abs(np.median(plain, axis=0))
        return np.where(is_logarithmic, logarithmic, plain)


def _centred(values: Array) -> Array:
    low = values.min(axis=0)
    high = values.max(axis=0)
    centred: Array = (2 * values - low - high) / (high - low)
    return centred


def farthest_first(points: Array, count: int) -> list[int]:
    """The most central point, and then always the one that is farthest from those before."""
    chosen = [int(np.square(points - points.mean(axis=0)).sum(axis=1).argmin())]
    distance = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.square(points - points[chosen[-1]]).sum(axis=1))
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return chosen
