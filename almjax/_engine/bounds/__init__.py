"""The ways to keep variables and slacks within their bounds."""

from .hybrid import Hybrid
from .interface import Strategy
from .projected import Projected, Shifted

__all__ = ["Hybrid", "Projected", "Shifted", "Strategy"]
