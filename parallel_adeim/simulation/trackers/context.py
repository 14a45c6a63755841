"""What a tracker may know of a single run."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...core.settings import Settings
from ...grid.model import GridModel
from ...integrate.stepper import Stepper
from ...io.folder import Destination
from ..methods.base import Method
from ..origin import Origin
from ..progress import Progress


@dataclass
class Run:
    destination: Destination
    settings: Settings
    origin: Origin
    model: GridModel
    method: Method
    stepper: Stepper
    progress: Progress
    observer: Callable[[Any], Any] | None = None
    #: By dataset of solution.h5, the records that wait for the `Recorder` to write them.
    records: defaultdict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
