"""Wall time by phase."""

from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class Phases:
    """``with phases("name"):`` charges the time inside to that name, and not to the phase around it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._open = ["other"]
        self._since = perf_counter()

    def _charge(self) -> None:
        now = perf_counter()
        self.seconds[self._open[-1]] += now - self._since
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


def timed(name: str) -> Callable[[Method], Method]:
    """Charge a method's time to this phase of its object's `phases`."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def timed_method(self: Any, *arguments: Any) -> Any:
            with self.phases(name):
                return method(self, *arguments)

        return cast(Method, timed_method)

    return decorate
