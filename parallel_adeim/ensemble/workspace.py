"""What all parts of an ensemble's job share."""

from dataclasses import dataclass

from ..common.arrays import Array
from ..common.timing import Phases
from ..settings.schema import Settings
from ..storage.ensemble_file import EnsembleWriter, Ledger
from .members import Members
from .schedule import Schedule
from .totals import Totals


@dataclass
class Workspace:
    members: Members
    settings: Settings
    schedule: Schedule
    #: The natural numbers of the rows at the probes, and their cells' extras.
    probe_rows: Array
    probe_extras: Array
    writer: EnsembleWriter
    ledger: Ledger
    phases: Phases
    totals: Totals

    @property
    def tolerance(self) -> float:
        return self.settings.run.tolerance or 0.0
