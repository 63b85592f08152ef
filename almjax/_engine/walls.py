"""The part of the engine that keeps x within its bounds and the slacks non-negative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.problem import Linearisation, Problem
from .scaling import Scales
from .subproblem import Point, Subproblem


class Terms(NamedTuple):
    """What the walls make of the first row of the Newton system."""

    gradient: Array
    """Of the Lagrangian in x."""
    diagonal: Array
    slack_gradient: Array
    slack_softness: Array
    """The inverse of the slacks' diagonal."""


class Walls:
    """The base class has no walls, so that a problem without any pays nothing.

    `state` is whatever a subclass carries from step to step.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def enter(self, x: Array, push: Array) -> Array:
        """The first x, from the user's. `push` is how far inside a barrier would like it."""
        return x

    def start(self, x: Array, rows: Array, scales: Scales) -> tuple[Array, Any]:
        """The first slacks and state."""
        return x[:0], ()

    def resume(
        self, point: Point, rows: Array, gradient: Array, scales: Scales, error: Array
    ) -> tuple[Array, Any]:
        """As `start`, for a warm start with this gradient of the Lagrangian and this error."""
        return self.start(point.x, rows + self.problem.omega * point.y, scales)

    def terms(
        self, state: Any, point: Point, here: Linearisation, sub: Subproblem, scales: Scales
    ) -> Terms:
        gradient = here.gradient - here.jacobian.transpose_times(point.y)
        return Terms(gradient, jnp.zeros_like(gradient), point.s, point.s)

    def barrier(self, state: Any, point: Point) -> Array:
        """The barrier's weight."""
        return jnp.zeros((), point.x.dtype)

    def forces(self, state: Any, point: Point, gradient: Array) -> tuple[Array, Array]:
        """The current multipliers of the bounds (lower minus upper) and of the slacks."""
        return jnp.zeros_like(point.x), point.s

    def tighten(self, state: Any, point: Point, error: Array, scales: Scales, least: Array) -> Any:
        """Update the state before a step, given the subproblem's error."""
        return state

    def longest(self, state: Any, point: Point, step: Point, scales: Scales) -> Array:
        """The longest admissible step length, at most 1."""
        return jnp.ones((), point.x.dtype)

    def confine(self, state: Any, point: Point, trial: Point, scales: Scales) -> Point:
        """The admissible point nearest to `trial`."""
        return trial

    def settle(self, state: Any, trial: Point, rows: Array, sub: Subproblem) -> Point:
        """`trial` with slacks that suit the rows' values there."""
        return trial

    def merit_change(self, state: Any, point: Point, step: Point, linear: bool = False) -> Array:
        return jnp.zeros((), point.x.dtype)

    def advance(self, state: Any, point: Point, step: Point, new: Point, scales: Scales) -> Any:
        """Update the state after the Newton step `step` led to `new`."""
        return state
