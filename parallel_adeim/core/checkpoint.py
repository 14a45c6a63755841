"""What a method needs to go on from where it stands.

The *portable* part of a checkpoint holds the state, the clock, the records and the summed errors. Every later release
reads it. The *controllers* hold all else that decides the next steps, and only the release that wrote them uses them.
"""

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array

#: Of results and checkpoints. docs/reference/formats.md has the versions.
FORMAT_VERSION = 7
#: In a result's folder.
NEWEST = "checkpoint.h5"
#: A larger array is stored as its bytes. As text it would take ten times its memory on the way.
_AS_TEXT = 1 << 14
_CONTROLLERS = "controllers"
#: The folders whose classes have controllers.
_CONTROLLED = ("integrate", "adeim", "tiles")


@cache
def release() -> str:
    """A name for the controllers' code, which differs also between two checkouts of one version."""
    package = Path(__file__).parents[1]
    sources = sorted(path for folder in _CONTROLLED for path in (package / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]


def is_portable(name: str) -> bool:
    """Of a vector in a checkpoint's `tall`."""
    return _CONTROLLERS not in name.split("/")


def _without_controllers(small: dict[str, Any]) -> dict[str, Any]:
    kept = ((key, value) for key, value in small.items() if key != _CONTROLLERS)
    return {key: _without_controllers(value) if isinstance(value, dict) else value for key, value in kept}


@dataclass
class Checkpoint:
    """All that a stepper needs to go on: `tall` vectors split like the state, and `small` values on all ranks."""

    tall: Mapping[str, Array] = field(default_factory=dict)
    small: dict[str, Any] = field(default_factory=dict)

    @property
    def row_bytes(self) -> int:
        """Of all `tall` vectors, for one row."""
        return sum(vector.itemsize for vector in self.tall.values())

    def with_(self, tall: Mapping[str, Array] | None = None, **small: Any) -> "Checkpoint":
        return Checkpoint({**self.tall, **(tall or {})}, self.small | small)

    def inside(self, name: str) -> "Checkpoint":
        """This checkpoint under a name, so that it can join others by ``|``."""
        return Checkpoint({f"{name}/{key}": vector for key, vector in self.tall.items()}, {name: self.small})

    def part(self, name: str) -> "Checkpoint":
        """The inverse of `inside`."""
        prefix = f"{name}/"
        tall = {key.removeprefix(prefix): vector for key, vector in self.tall.items() if key.startswith(prefix)}
        return Checkpoint(tall, self.small[name])

    def __or__(self, other: "Checkpoint") -> "Checkpoint":
        return self.with_(other.tall, **other.small)

    def with_controllers(self, controllers: "Checkpoint") -> "Checkpoint":
        """With these besides any that it has."""
        return self | ((self.controllers or Checkpoint()) | controllers).inside(_CONTROLLERS)

    @property
    def controllers(self) -> "Checkpoint | None":
        """None if another release has written them."""
        return self.part(_CONTROLLERS) if _CONTROLLERS in self.small else None

    def portable(self) -> "Checkpoint":
        """Without the controllers of any of its parts."""
        tall = {key: vector for key, vector in self.tall.items() if is_portable(key)}
        return Checkpoint(tall, _without_controllers(self.small))

    def columns(self, name: str) -> list[Array]:
        """The vectors stored by `numbered`."""
        count = sum(key.rpartition("_")[0] == name for key in self.tall)
        return [self.tall[f"{name}_{i}"] for i in range(count)]


class Keys:
    """The keys under which a checkpoint holds an object's attributes: ``Keys(key="attribute")``.

    An attribute may be renamed freely. A portable key is part of the format, and a change to one needs `upgrades.py`.
    """

    def __init__(self, **attributes: str) -> None:
        self._attributes = attributes

    def saved(self, owner: object) -> dict[str, Any]:
        return {key: getattr(owner, name) for key, name in self._attributes.items()}

    def arguments(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """The saved values by attribute, for a constructor."""
        return {name: saved[key] for key, name in self._attributes.items()}

    def restore(self, owner: object, saved: Mapping[str, Any]) -> None:
        for name, value in self.arguments(saved).items():
            setattr(owner, name, value)


def numbered(name: str, vectors: Any) -> dict[str, Array]:
    return {f"{name}_{i}": vector for i, vector in enumerate(vectors)}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size > _AS_TEXT:
        return {"base64": base64.b64encode(value.tobytes()).decode(), "shape": value.shape, "dtype": value.dtype.str}
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    return value.item()


def _decode(entry: dict[str, Any]) -> Any:
    if "base64" in entry:
        return (
            np.frombuffer(base64.b64decode(entry["base64"]), entry.get("dtype", "<f8")).reshape(entry["shape"]).copy()
        )
    return np.array(entry["array"], entry["dtype"]).reshape(entry["shape"]) if "array" in entry else entry


def to_bytes(record: Mapping[str, Any]) -> Array:
    """Small values and arrays as JSON, in an array of bytes."""
    return np.frombuffer(json.dumps(record, default=_encode).encode(), np.uint8)


def from_bytes(data: Array) -> dict[str, Any]:
    return dict(json.loads(data.tobytes(), object_hook=_decode))
