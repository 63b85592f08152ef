"""The barrier method for convex and conic problems, with a duality gap as its certificate."""

from .._api.convex import barrier, conic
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
