"""Run many members of a batch in lock step, one in each lane of the vector units."""

from .pool import in_lanes
from .rules import is_plain_arithmetic
from .values import Value

__all__ = ["Value", "in_lanes", "is_plain_arithmetic"]
