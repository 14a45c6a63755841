"""What error control asks of a model that chooses its own rows as the run goes. `tiles/model.py` implements it."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...model.base import Model
from ..costs import Work


class Outlook(NamedTuple):
    """Where an integration stands, and what lies ahead of it."""

    t: float
    #: Steps will not pass this time before the model is asked again.
    end: float
    end_time: float
    #: A source that lasts longer than a tick counts, and so does one between two of the breaks.
    tick: float
    breaks: Array
    #: The stable step of forward Euler.
    euler_step: float
    #: For each variable, the norm that its errors are relative to, and that of a difference which is only round-off.
    sizes: Array
    round_off: Array
    #: That of the integration's steps.
    tolerance: float
    work: Work


class AdaptingModel(Model):
    """It stands for its `full` model, on that one's rows or on fewer. All methods are collective."""

    #: What it may leave out of a variable in a cell, over the root mean square of that variable's signal.
    #: With 0 it keeps the full model's rows.
    threshold: float
    #: The level of its finest cells. The stable step may be shorter on a lower one.
    finest = 0

    @property
    @abstractmethod
    def is_reduced(self) -> bool:
        """Whether its rows are not the full model's now."""

    @property
    @abstractmethod
    def was_reduced(self) -> bool:
        """Whether that was so at any time since `reset`."""

    @abstractmethod
    def reset(self) -> None:
        """For a run from t = 0, on the full model's rows."""

    @abstractmethod
    def is_due(self, reached: float, end: float, work: Work, is_sudden: bool) -> bool:
        """Whether to adapt before a step to the time `reached`. `is_sudden` says that the flow has just changed."""

    @abstractmethod
    def adapted(self, state: Array, outlook: Outlook) -> Array:
        """Choose the rows anew, and return the state on those. That is `state` itself if they stay."""

    @abstractmethod
    def expanded(self, state: Array, t: float) -> Array:
        """Take the full model's rows, and return the state on those."""

    @abstractmethod
    @contextmanager
    def on_full_rows(self) -> Iterator[None]:
        """Have the full model's rows within a block, and afterwards the same as before."""

    @abstractmethod
    def unseen_error(self, state: Array, outlook: Outlook) -> float:
        """The relative error so far that a run with a larger threshold would have made too."""

    @abstractmethod
    def in_coarse_cells(self, vector: Array) -> Array:
        """A vector of the full model, with zeros where this one has that model's own cells."""

    @abstractmethod
    def report(self, t: float) -> dict[str, Any]:
        """The summary's entry."""

    @abstractmethod
    def checkpoint(self, state: Array) -> Checkpoint:
        """Its vectors have the full model's rows."""

    @abstractmethod
    def restore(self, saved: Checkpoint, lifted: Array) -> Array:
        """Returns the state that was saved, of which `lifted` is the image on the full model's rows."""
