"""The alternating direction method of multipliers, for convex problems with nonsmooth terms."""

from ._blocks import Projection, Prox, Quadratic
from ._consensus import consensus
from ._prox import prox_l1, prox_l2, prox_nuclear, prox_scaled
from ._solution import Solution
from ._solve import solve

__all__ = [
    "Projection",
    "Prox",
    "Quadratic",
    "Solution",
    "consensus",
    "prox_l1",
    "prox_l2",
    "prox_nuclear",
    "prox_scaled",
    "solve",
]
