"""Interior-point methods for convex and conic problems, with certificates and derivatives."""

from ._api import barrier, conic
from ._cones import Exponential, Nonnegative, SecondOrder, Semidefinite
from ._solution import Solution

__all__ = [
    "Exponential",
    "Nonnegative",
    "SecondOrder",
    "Semidefinite",
    "Solution",
    "barrier",
    "conic",
]
