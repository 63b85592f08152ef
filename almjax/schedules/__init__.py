"""Rules for the subproblem's penalty ω̃ and for when to update the multipliers."""

from ._adaptive import Adaptive
from ._classical import (
    BestViolation,
    DifficultyDriven,
    Fixed,
    LastViolation,
    PerConstraint,
    ToleranceDriven,
)
from ._interface import Progress, Schedule

__all__ = [
    "Adaptive",
    "BestViolation",
    "DifficultyDriven",
    "Fixed",
    "LastViolation",
    "PerConstraint",
    "Progress",
    "Schedule",
    "ToleranceDriven",
]
