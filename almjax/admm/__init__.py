"""The alternating direction method of multipliers, for convex problems with nonsmooth terms."""

from ._api.consensus import consensus
from ._api.solve import solve
from ._blocks import Projection, Prox, Quadratic
from ._prox import prox_l1, prox_l2, prox_nuclear, prox_scaled
from ._solution import Solution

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
