"""The opening: plain Newton steps, which bring most problems to their solution cheaply."""

from .loop import run, suits
from .record import unless_stopped

__all__ = ["run", "suits", "unless_stopped"]
