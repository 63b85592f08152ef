"""The adaptation of ρ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import select
from ._optimality import Residual
from ._proximal import Proximal
from ._splitting import Iterate, Splitting

_SMALLEST_CHANGE = 1.2
_LARGEST_CHANGE = 100.0
_ROUGHLY = 1e-2
_EAGER_CHANGES = 30  # After this many, the wait between changes doubles each time.
_MOST_CHANGES = 50  # Then ρ is fixed, and the convergence proof for a fixed ρ applies.


class Penalty(NamedTuple):
    rho: Array
    changes: Array
    wait: Array  # Rounds until it may change again.


def adapt(
    problem: Splitting, penalty: Penalty, before: Iterate, after: Iterate, primal: Residual
) -> Penalty:
    """Move ρ halfway, on a log scale, to ‖Δλ‖/‖BΔy‖ over the last round.

    At that ρ the two halves of the iterate, u and By, move equally. Unlike the ratio of the
    residuals, it needs no choice of units.
    """
    rho, changes, wait = penalty
    eps = jnp.finfo(rho.dtype).eps
    dx, dy = after.x.x - before.x.x, after.y.x - before.y.x
    square = lambda v: problem.sum_over_devices(v @ v)
    dual_move, primal_move = square(after.u - before.u), square(problem.b.times(dy))
    for term, move in (problem.f, dx), (problem.g, dy):
        if isinstance(term, Proximal) and not term.coupling.isotropic:
            # A linearised block adds its proximal term to the norm in which ADMM contracts.
            primal_move += term.coupling.gain * square(move) - square(term.coupling.times(move))
    factor = jnp.nan_to_num((dual_move / primal_move) ** 0.25, nan=1)
    # A larger ρ serves only the primal residual, and it amplifies rounding in the dual one.
    ceiling = jnp.where(primal.excess > 1, _LARGEST_CHANGE, 1)
    ceiling = jnp.where(primal.norm > 10 * eps * primal.scale, ceiling, 0.5)
    # A smaller ρ lengthens the steps, which must wait until they roughly keep the constraint.
    least = jnp.where(primal.norm > _ROUGHLY * primal.scale, 1, 1 / _LARGEST_CHANGE)
    factor = jnp.clip(factor, least, ceiling)

    due = (wait <= 0) & (changes < _MOST_CHANGES)
    due &= abs(jnp.log(factor)) > jnp.log(_SMALLEST_CHANGE)
    due &= abs(jnp.log(rho * factor)) < -2 * jnp.log(eps)
    changed = Penalty(rho * factor, changes + 1, 2 ** jnp.maximum(changes - _EAGER_CHANGES, 0) - 1)
    return select(due, changed, Penalty(rho, changes, wait - 1))
