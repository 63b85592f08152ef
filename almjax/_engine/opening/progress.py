"""When the opening ends: its steps have converged, have become slow, or do not suit the problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .filter import Merit
from .modes import Move
from .step import Expansion, Step

_MOST_PASSES = 50
_MOST_SETBACKS = 20
_GRAVE = 3  # The setbacks that a blocked step, or a second entry into the barrier, counts for.
_GOOD, _BLOCKED = 0.5, 0.1  # The lengths of a step that makes up for a setback, and of a grave one.
_JAMMED, _LEAST_HALVED = 1e-3, 0.03  # The least length of a step, before and after a rejection.
_SPREAD = 1e6  # The most by which the variables' parts in f may differ.
_NEAR, _CONTRACTION = 5e-3, 0.6  # Near a regular solution, steps shrink by far more than this.
_LEAST_MU = 1e-7  # A barrier that points to no active set at this scaled μ has a degenerate one.


class Verdict(NamedTuple):
    converged: Array
    """Whether the step ends at a solution."""
    slow: Array
    """Whether the engine would go on faster from this point."""
    failed: Array
    """Whether the engine should begin at the start."""


class Progress(NamedTuple):
    """What the passes so far have shown."""

    passes: Array
    setbacks: Array
    change: Array
    """The size of the last step in x and y, if it was Newton's own on a set. Otherwise infinity."""
    ceiling: Array
    """The objective at the start if that was feasible. Otherwise infinity."""

    @classmethod
    def first(cls, like: Array) -> "Progress":
        never = jnp.full_like(like, jnp.inf)
        return cls(jnp.int32(0), jnp.int32(0), never, never)

    def after_rejection(self, length: Array) -> tuple["Progress", Verdict]:
        """Count a pass that rejects the step of this length."""
        setbacks, no = self.setbacks + 1, jnp.bool_(False)
        failed = (setbacks >= _MOST_SETBACKS) | (length < _LEAST_HALVED)
        never = jnp.full_like(self.change, jnp.inf)
        return Progress(self.passes + 1, setbacks, never, self.ceiling), Verdict(no, no, failed)

    def after_move(
        self, here: Expansion, merit: Merit, step: Step, move: Move, tol: Array, linear: bool
    ) -> tuple["Progress", Verdict]:
        """Count a pass that accepts its point. `linear` says that the optimality conditions are."""
        is_first, is_newtons = self.passes == 0, move.on_set & (move.length == 1) & ~step.shifted
        converged = is_newtons & (self._error_after(step, here.problem.eps, linear) < tol / 100)
        slow = move.on_set & (step.stride < _NEAR) & (step.change > _CONTRACTION * self.change)
        slow |= self.passes >= _MOST_PASSES
        if move.mode is not None:
            slow |= move.taken & ~move.on_set & (move.mode.mu < _LEAST_MU * here.units.objective)

        setbacks = jnp.maximum(self.setbacks + _setbacks(move), 0)
        failed = (setbacks >= _MOST_SETBACKS) | move.taken & (move.length < _JAMMED)
        failed |= move.on_set & step.leaps | is_first & _is_badly_scaled(here)
        # A slow run is kept only if it has come to a feasible point with positive curvature.
        promising = step.definite & ~step.shifted & (merit.violation <= _NEAR)
        failed |= slow & ~converged & ~promising
        # A point that is higher than a feasible start is no gain.
        ceiling = jnp.where(is_first & (merit.violation <= tol), merit.objective, self.ceiling)
        failed |= (converged | slow) & (merit.objective > ceiling + tol * here.units.objective)
        change = jnp.where(is_newtons, step.change, jnp.inf)
        return Progress(self.passes + 1, setbacks, change, ceiling), Verdict(
            converged, slow, failed
        )

    def _error_after(self, step: Step, eps: float, linear: bool) -> Array:
        """Estimate the error that a full step leaves: its size times the error in its matrix.

        That is the regularisation, and the change in the derivatives along the step. Newton's steps
        obey |next| ≈ K |last|², and the last two give K.
        """
        inexactness = step.shift + eps**0.5
        if not linear:
            inexactness += step.change * jnp.maximum(step.change / self.change**2, 1)
        return jnp.maximum(step.size * inexactness, step.dual_size * eps**0.5)


def _setbacks(move: Move) -> Array:
    """Return what a move adds to the count. A pass that takes no step adds 1."""
    grave = move.reenters | move.taken & (move.length < _BLOCKED)
    usual = jnp.where(move.taken, jnp.int32(-1) * (move.length >= _GOOD), 1)
    return jnp.where(grave, _GRAVE, usual)


def _is_badly_scaled(here: Expansion) -> Array:
    """Return whether f's curvature shows the units of x to be far off. The opening trusts them."""
    scale, curvature = here.units.x, abs(here.hessian.diagonal())
    parts = (abs(here.f_gradient) + curvature * scale) * scale
    return ((curvature > 0) & (_SPREAD * parts < here.units.objective)).any()
