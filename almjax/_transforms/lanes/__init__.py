"""Run many members of a batch in lock step, one in each lane of the vector units."""

from .loops import has_one_shape
from .pool import Queue, in_lanes
from .rules import is_plain_arithmetic
from .values import Value

__all__ = ["Queue", "Value", "has_one_shape", "in_lanes", "is_plain_arithmetic"]
