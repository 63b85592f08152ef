"""The opening: plain Newton steps, which bring most problems to their solution cheaply."""

from .loop import run, suits

__all__ = ["run", "suits"]
