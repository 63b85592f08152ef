"""Nonlinear constrained optimization for JAX: compiled, batched and differentiable."""

from ._linear.dense import Dense
from ._status import Status

__all__ = ["Dense", "Status"]
