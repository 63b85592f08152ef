"""A backtracking line search with second-order corrections."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import ARMIJO, select, shorten
from .._core.norms import norm
from . import constants as k
from .bounds import active_set
from .box import joined, on_rows
from .derivatives import Exact
from .direction import Direction
from .merit import Merit
from .scaling import magnitudes


class Trial(NamedTuple):
    v: Array
    y: Array
    length: Array
    corrections: Array
    miss: Array
    """By how much the rows missed their linearisation before the last correction, squared."""
    accepted: Array
    over: Array
    kept: Any
    """What the next evaluation can use of the last one here."""


def first_length(merit: Merit) -> Array:
    """Return the longest step length that the bounds and the limit on a step allow."""
    it, step = merit.it, merit.step
    longest, sizes = merit.strategy.longest(it, step), magnitudes(it.problem, it.here.x)
    stride = norm(step.dv[: it.n] / jnp.maximum(it.units.x, sizes))
    return longest / jnp.maximum(1, longest * stride / k.REACH)


def search(
    merit: Merit,
    direction: Direction,
    derivatives: Exact,
    first: Array,
    wanted: Array,
    trusted: Array,
) -> Trial:
    """Return the accepted point, or the iterate itself with a length of 0.

    A `trusted` step is accepted wherever the functions are finite.
    """
    it, step, strategy, sub = merit.it, merit.step, merit.strategy, direction.system.sub
    problem, n, plan, y0 = it.problem, it.n, step.plan, it.here.y
    reach, rounding = norm(step.dv[:n] / it.units.x), jnp.where(trusted, jnp.inf, merit.rounding)
    to_bound = active_set.reaches_bound(it, plan)

    def attempt(last: Trial) -> Trial:
        v, y, length = strategy.confine(it, plan, last.v, last.length), last.y, last.length
        (f, rows), kept = derivatives.values(v[:n])
        ideal = sub.primal_residual(rows, y)
        v = joined(v[:n], strategy.reset_slacks(it, plan, v[n:], ideal[problem.n_eq :]))
        residual = ideal - on_rows(v[n:], problem)
        miss = residual - merit.residual - length * merit.residual_change
        change, size = merit.change(v, y, f, rows, residual, miss)
        accepted = jnp.isfinite(change) & (change <= ARMIJO * length * merit.slope + rounding)

        helps = ~accepted & (last.corrections < k.CORRECTIONS) & (size > 0) & (size < last.miss / 2)
        fixed_v, fixed_y = _corrected(direction, v, y, miss, helps)
        corrects = helps & (norm((fixed_v - v)[:n] / it.units.x) < length * reach)

        length = jnp.where(accepted | corrects, length, shorten(length, change, merit.slope))
        pick = lambda at, fix, back: jnp.where(accepted, at, jnp.where(corrects, fix, back))
        # A crossover is all or nothing. A function that is undefined on a bound needs the barrier.
        fails = is_crossover(merit) | to_bound & ~jnp.isfinite(change) | ~(length > 1e-12 * first)
        return Trial(
            v=pick(v, fixed_v, it.v + length * step.dv),
            y=pick(y, fixed_y, y0 + length * step.dy),
            length=length,
            corrections=jnp.where(corrects, last.corrections + 1, 0),
            miss=jnp.where(corrects, size, jnp.inf),
            accepted=accepted,
            over=accepted | ~corrects & fails,
            kept=kept,
        )

    v, y, never = it.v + first * step.dv, y0 + first * step.dy, jnp.full_like(first, jnp.inf)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(derivatives.values, v[:n])[1])
    trial = Trial(v, y, first, jnp.int32(0), never, jnp.bool_(False), ~wanted, blank)
    trial = lax.while_loop(lambda trial: ~trial.over, attempt, trial)
    v, y, length = select(
        trial.accepted, (trial.v, trial.y, trial.length), (it.v, y0, jnp.zeros_like(first))
    )
    return trial._replace(v=v, y=y, length=length)


def is_crossover(merit: Merit) -> Array:
    """Whether the step leaves the barrier for an active set."""
    return merit.step.plan.on_set & (merit.it.bounds.mu > 0) & merit.it.problem.has_bounds


def _corrected(
    direction: Direction, v: Array, y: Array, miss: Array, wanted: Array
) -> tuple[Array, Array]:
    """The trial point after a second-order correction. Only soft rows' multipliers take part."""

    def correct() -> tuple[Array, Array]:
        dv, dy = direction.system.correct(direction.factor, miss)
        return v + dv, jnp.where(direction.system.it.problem.hard, y, y + dy)

    return lax.cond(wanted, correct, lambda: (v, y)) if miss.size else (v, y)
