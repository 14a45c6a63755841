"""The methods that a run can name."""

from typing import Any, Literal

from ...core.parsing import convert
from ...core.settings import Settings
from .adeim import Adeim
from .base import Method
from .explicit import Explicit
from .full import Full
from .static import Static
from .steady import Steady
from .tolerance import Tolerance

METHODS: list[type[Method]] = [
    Adeim,
    Full,
    Explicit,
    Static,
    Tolerance,
    Steady,
]


def method_name(given: Any) -> str:
    """As it is registered. Raises InputError for one that is not."""
    return str(convert("run.method", given, Literal[tuple(method.name for method in METHODS)]))


def method_of(settings: Settings) -> Method:
    return next(method for method in METHODS if method.name == settings.run.method)(settings)
