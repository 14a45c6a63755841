"""Wall time by phase."""

from collections import defaultdict
from collections.abc import Sequence
from time import perf_counter

from .arrays import Array


class Phases:
    """``with phases("name"):`` charges the time inside to that name, and not to the phase around it."""

    def __init__(self) -> None:
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._open = ["other"]
        self._since = perf_counter()
        self._laps: list[tuple[Sequence[str], Array]] = []

    def include(self, names: Sequence[str], seconds: Array) -> None:
        """Take in what another stopwatch adds to these `seconds` while no phase is open."""
        self._laps.append((names, seconds))

    @property
    def seconds(self) -> defaultdict[str, float]:
        self._charge()
        for names, laps in self._laps:
            for place in laps.nonzero()[0]:
                self._seconds[names[int(place)]] += float(laps[place])
                self._seconds["other"] -= float(laps[place])
            laps.fill(0.0)
        return self._seconds

    def _charge(self) -> None:
        now = perf_counter()
        self._seconds[self._open[-1]] += now - self._since
        self._since = now

    def __call__(self, name: str) -> "Phases":
        self._charge()
        self._open.append(name)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._charge()
        self._open.pop()
