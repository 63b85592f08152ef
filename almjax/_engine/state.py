"""What the loop carries from one step to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem import Answer, Units
from .watchdog import Watchdog


class BoundState(NamedTuple):
    """The arrays are shaped as those of a `Box`."""

    active: Array
    """The guess at the active set."""
    multipliers: Array
    """The barrier's. They are 0 without it."""
    mu: Array
    """The barrier parameter, or 0 while steps are taken on an active set."""
    crossover: Array
    """The μ below which the active set is tried again."""
    wants_barrier: Array

    @classmethod
    def blank(cls, edges: Array, wants_barrier: Array) -> "BoundState":
        none, zero = jnp.zeros_like(edges), jnp.zeros((), edges.dtype)
        return cls(none > 0, none, zero, zero + jnp.inf, wants_barrier)


class Outer(NamedTuple):
    """The outer iteration."""

    estimate: Array
    """λ."""
    omega_tilde: Array
    unit: Array
    """The unit of each row's ω̃."""
    memory: Any
    """The schedule's own state."""


class LastStep(NamedTuple):
    origin: Array
    """The point v that it left."""
    length: Array
    shift: Array
    """The last shift that an indefinite Hessian needed."""
    damping: Array
    """The least shift for the next step. It rises after a step that was cut short."""


class Records(NamedTuple):
    """The best values so far, by which progress is judged."""

    violation: Array
    """For each row, its unit times the least norm of the scaled violation."""
    objective: Array
    error: Array
    idle: Array
    """Steps since the last progress."""


class Escapes(NamedTuple):
    """The moves off a saddle, in a solve without second derivatives."""

    made: Array
    """Those from points with about this `objective`."""
    objective: Array


class Origin(NamedTuple):
    """Where a run began."""

    x: Array
    objective: Array


class Phase(NamedTuple):
    """Whether the run minimises the objective or restores feasibility, and what came before."""

    omega: Array
    """The rows' ω. Restoration makes the hard rows soft."""
    goal: Array
    """The penalty at which restoration ends, or 0 outside it."""
    restarts: Array
    feasible_seen: Array
    flat: Array | None
    """Whether f has proved flat to the rounding of its data. None if they are exact."""

    @property
    def restoring(self) -> Array:
        return self.goal > 0


class State(NamedTuple):
    v: Array
    """x, followed by the slacks."""
    y: Array
    bounds: BoundState
    outer: Outer
    last: LastStep
    derivatives: Any
    """The memory of a quasi-Newton Hessian."""
    origin: Origin
    units: Units
    records: Records
    phase: Phase
    escapes: Escapes | None
    watchdog: Watchdog | None
    fresh: Array
    """Whether a run begins here, at the start or after a restart."""
    retreats: Array
    """Successive points whose derivatives were not finite."""
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status
