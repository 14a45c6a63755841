"""The schemes that error control chooses from."""

from .base import Scheme
from .chebyshev import Chebyshev
from .implicit import ImplicitFourthOrder, ImplicitSecondOrder
from .ssp import FourthOrder, SecondOrder

#: A run begins with the first, and returns to it. The others are tried in this order, so the cheapest come first.
SCHEMES: list[type[Scheme]] = [
    FourthOrder,
    SecondOrder,
    Chebyshev,
    ImplicitFourthOrder,
    ImplicitSecondOrder,
]
