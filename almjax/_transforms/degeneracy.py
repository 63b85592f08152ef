"""Which constraints the derivative holds, where some are weakly active."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.fusion import sharing_work
from .._linear.conjugate_gradients import conjugate_gradients
from .._problem import Answer, Problem

_MOST_STEPS = 100


def held_constraints(problem: Problem, answer: Answer) -> tuple[Array, Array]:
    """The rows and the bounds. Weak ones are let go, if x can leave them all at once.

    Otherwise some pin a direction from both sides, as g ≥ 0 and −g ≥ 0 do, and all are held.
    """
    (binding, held), (weak_rows, weak_bounds) = answer.active, answer.weak
    if not (problem.has_bounds and answer.y.size):
        return binding, held
    pinning = ~_can_leave(problem, answer)
    return binding | pinning & weak_rows, held | pinning & weak_bounds


def _can_leave(problem: Problem, answer: Answer) -> Array:
    """Whether some move opens each weak gap by one unit, and keeps the active constraints.

    That is a linear system A d = b. Conjugate gradients on A Aᵀ u = b remove its residual if it
    has a solution, and take no step unless a constraint is weak.
    """
    x, units = answer.x, answer.units
    (binding, held), (weak_rows, weak_bounds) = answer.active, answer.weak
    rows_at, zero = lambda v: problem.model(x + v * units.x)[1], jnp.zeros_like(x)
    push = lambda v: sharing_work(lambda: jax.jvp(rows_at, (zero,), (v,))[1])
    pull = lambda u: sharing_work(lambda: jax.vjp(rows_at, zero)[1](u))
    weights = jnp.where((binding | weak_rows) & problem.hard, 1 / units.rows, 0)
    free = ~(held | weak_bounds)

    def inward(limits: tuple[Array, Array], value: Array, weak: Array) -> Array:
        return jnp.where(value - limits[0] <= limits[1] - value, 1, -1) * weak.astype(x.dtype)

    wanted = (weak_rows & problem.hard).astype(x.dtype)
    if problem.limits is not None:
        wanted = inward(problem.limits, sharing_work(lambda: rows_at(zero)), wanted)
    if problem.bounds is not None:
        wanted -= weights * push(inward(problem.bounds, x, weak_bounds))

    def times(u: Array) -> Array:
        return weights * push(jnp.where(free, pull(weights * u)[0], 0))

    goal = 1e-4 * jnp.minimum(wanted @ wanted, 1)
    reached = lambda it, _: it.size <= goal
    last = conjugate_gradients(times, lambda v: v, wanted, close=reached, most=_MOST_STEPS)
    return last.size <= goal
