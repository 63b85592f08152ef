"""The barrier method for convex and conic problems, with a duality gap as its certificate."""

from ._cones import Exponential, Nonnegative, SecondOrder, Semidefinite
from ._solution import Solution
from ._solve import barrier, conic

__all__ = [
    "Exponential",
    "Nonnegative",
    "SecondOrder",
    "Semidefinite",
    "Solution",
    "barrier",
    "conic",
]
