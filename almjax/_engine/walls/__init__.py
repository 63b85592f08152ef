"""The ways of keeping the variables within their bounds and the slacks positive."""

from .hybrid import Hybrid
from .interface import Outcome, Walls
from .projected import Projected, Shifted

__all__ = ["Hybrid", "Outcome", "Projected", "Shifted", "Walls"]
