"""The adaptation of ρ: first as one multiple of the rows' weights, then row by row.

Both move ρ halfway, on a log scale, to the change in λ over the change in y. At that ρ the two
halves of the iterate move equally, and unlike the ratio of the residuals it needs no choice of
units. For one row it is the curvature of g there: huge at a bound, and 0 between the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from .._core.norms import ROUNDING, largest
from ._equilibration import Scaling
from ._splitting import Splitting
from ._status import Progress

_SMALLEST_CHANGE = 1.2
_SMALLEST_LATE_CHANGE = 2.0  # Once progress is slow, since a change makes extrapolation start anew.
_LARGEST_CHANGE = 100.0
_LARGEST_ROW_CHANGE = 10.0  # A row at a bound always asks for more, though it may yet leave it.
_SOFTENING = 0.3
_ROUGHLY = 1e-2
_EAGER_CHANGES = 30  # After this many, the wait between changes doubles each time.
_MOST_CHANGES = 50  # Then ρ is fixed, and the convergence proof for a fixed ρ applies.
_MOST_ROUNDS_BY_ROW = 200  # For the same reason.
_FIRST_ROUNDS = 3  # Until then the rate says little.
_PATIENCE = 10  # Rounds that cost about as much as a factorisation.


class Penalty(NamedTuple):
    rho: Array
    rows: Array
    """The ρ of each row, once they have parted."""
    changes: Array
    wait: Array
    """Rounds until `rho` may change again."""
    rounds: Array
    slow_rounds: Array
    """Rounds since progress was first found slow."""
    excess: Array
    """Of the residuals, in the last round."""

    @classmethod
    def first(cls, rho: Array, rows: Array) -> "Penalty":
        zero = jnp.int32(0)
        return cls(rho, jnp.ones_like(rows), zero, zero, zero, zero, jnp.full_like(rho, jnp.inf))

    def is_by_row(self, problem: Splitting) -> Array:
        is_due = (self.slow_rounds > 0) & (self.slow_rounds <= _MOST_ROUNDS_BY_ROW)
        return is_due & (problem.separable is not None)


def adapt(problem: Splitting, scaling: Scaling, penalty: Penalty, progress: Progress) -> Penalty:
    adapted = select(penalty.is_by_row(problem), penalty, _adapt_rho(problem, penalty, progress))
    excess = jnp.maximum(progress.primal_excess, progress.dual_excess)
    ends_soon = jnp.log(excess) < _PATIENCE * jnp.log(penalty.excess / excess)
    is_settled = abs(jnp.log(adapted.rho / penalty.rho)) < jnp.log(_LARGEST_ROW_CHANGE)
    is_slow = (penalty.rounds + 1 >= _FIRST_ROUNDS) & is_settled & ~ends_soon
    return adapted._replace(
        rows=penalty.rows
        if problem.separable is None
        else _adapt_rows(problem, scaling, penalty.rho, progress),
        rounds=penalty.rounds + 1,
        slow_rounds=jnp.where(is_slow | (penalty.slow_rounds > 0), penalty.slow_rounds + 1, 0),
        excess=excess,
    )


def _adapt_rho(problem: Splitting, penalty: Penalty, progress: Progress) -> Penalty:
    rho, changes, eps = penalty.rho, penalty.changes, problem.eps
    dual_move, primal_move = (problem.devices.sum(v @ v) for v in progress.moves[:2])
    # A linearised block adds its proximal term to the norm in which ADMM contracts.
    primal_move += progress.proximal_move
    factor = jnp.nan_to_num((dual_move / primal_move) ** 0.25, nan=1)
    # A larger ρ serves only the primal residual.
    ceiling = jnp.where(progress.primal_excess > 1, _LARGEST_CHANGE, 1)
    # A smaller ρ lengthens the steps, which must wait until they roughly keep the constraint.
    least = jnp.where(progress.gap > _ROUGHLY, 1, 1 / _LARGEST_CHANGE)
    factor = jnp.clip(factor, least, ceiling)
    # Once the moves are rounding, all that ρ can do is to shift it from one residual to the other.
    shift = jnp.where(
        (progress.dual_excess > 1) | (progress.primal_excess <= 1),
        jnp.minimum(factor, _SOFTENING),
        _LARGEST_ROW_CHANGE,
    )
    factor = jnp.where(progress.gap > ROUNDING * eps, factor, shift)

    smallest = jnp.where(penalty.slow_rounds > 0, _SMALLEST_LATE_CHANGE, _SMALLEST_CHANGE)
    due = (penalty.wait <= 0) & (changes < _MOST_CHANGES)
    due &= (factor >= smallest) | (factor <= 1 / smallest)
    due &= abs(jnp.log(rho * factor)) < jnp.maximum(-2 * jnp.log(eps), abs(jnp.log(rho)))
    wait = 2 ** jnp.maximum(changes - _EAGER_CHANGES, 0) - 1
    changed = penalty._replace(rho=rho * factor, changes=changes + 1, wait=wait)
    return select(due, changed, penalty._replace(wait=penalty.wait - 1))


def _adapt_rows(problem: Splitting, scaling: Scaling, rho: Array, progress: Progress) -> Array:
    assert problem.separable is not None
    rhos, seen, eps = progress.rhos, progress.residuals, problem.eps
    before, after = ((z.x, z.y)[problem.separable.side] for z in (progress.before, progress.after))
    diagonal = problem.sides[problem.separable.side].coupling.column_squares(rhos)
    length = lambda v: jnp.sqrt(problem.tie(v**2))
    ratio = length((after.slope - before.slope) / diagonal) / length(after.x - before.x)
    factor = jnp.nan_to_num(jnp.sqrt(ratio), nan=1)
    factor = jnp.where(progress.primal_excess > 1, factor, jnp.minimum(factor, _SOFTENING))

    # Rows much further apart would be lost to each other in the factorisation.
    # Their centre follows λ only so far, since that grows without end if nothing is feasible.
    balanced = jnp.minimum(seen.dual_size / seen.size, eps**-0.25 * jnp.maximum(rho, scaling.rho))
    weights = scaling.weights.rows
    low, high = eps**0.75 * jnp.minimum(balanced, scaling.rho), eps**-0.5 * balanced
    # In a row softer than this, the rounding of u = λ/ρ would hide the residual.
    visible = length(2 * eps * progress.after.multipliers / progress.allowed)
    low = jnp.maximum(low * weights, visible)
    factor = factor.clip(low / rhos, jnp.maximum(high * weights, low) / rhos)
    factor = jnp.nan_to_num(factor, nan=1).clip(1 / _LARGEST_ROW_CHANGE, _LARGEST_ROW_CHANGE)
    return jnp.where(largest(jnp.log(factor)) < jnp.log(_SMALLEST_LATE_CHANGE), 1, factor) * rhos
