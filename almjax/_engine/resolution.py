"""Whether float32 resolves a solution, or hides it among points that pass the same test."""

import jax.numpy as jnp
from jax import Array

from .._core.norms import ROUNDING, beyond, norm, probe
from . import constants as k
from .bounds import active_set
from .direction import Direction


def is_resolved(direction: Direction, singular: Array) -> Array:
    """Whether an error in the optimality conditions as large as their rounding barely moves x.

    The move solves the Newton system for such an error, with signs in no special pattern. It is
    long if the matrix is `singular`. That is harmless only on a plateau, where the
    gradient vanishes beside its first-order terms, so there the rows' rounding alone is tried.
    """
    system = direction.system
    it, here, eps = system.it, system.it.here, system.it.problem.eps
    scales = it.optimality.scales
    size = lambda v: norm(it.problem.movable(v) * scales.x)
    terms = size(abs(here.f_gradient) + here.terms.dual)
    free = active_set.unbalanced(it, direction.step.plan.active)[: it.n]
    vanishes = (size(free) <= it.tol * terms) | ~here.f_gradient.any() & it.problem.hard.all()
    plateau = vanishes & (eps * terms <= k.LOOSE * it.tol * scales.objective)

    of_gradient = jnp.where(plateau, 0, eps * (here.terms.gradient + here.terms.dual))
    of_rows = eps * here.terms.rows
    errors = of_gradient * probe(of_gradient), of_rows * probe(of_rows)
    move, dy = system.kkt.solve(direction.factor, *errors, eps**0.4, most=k.KRYLOV_STEPS[0])
    # What no move removes from soft rows is a clash that rounding could hide. It would change their
    # multipliers by 1/ω times as much, and those act on x through the rounding of J.
    clash = errors[1] - here.jacobian.times(move) - system.kkt.delta * dy
    soft = ~it.problem.hard & jnp.isfinite(system.kkt.delta)
    force = ROUNDING**2 * eps * scales.rows @ jnp.where(soft, abs(clash) / it.problem.omega, 0)
    move = abs(move) + abs(direction.step.dv[: it.n])
    # The error is judged in norm, since an entry near zero inherits the rounding of the others.
    unit = scales.x
    sizes = unit * jnp.clip(norm(here.x / unit), k.FINEST, 1)
    error = norm(beyond(move, ROUNDING * eps * abs(here.x)) / sizes)
    return (plateau | ~singular) & (error + force / size(scales.gradient) <= k.UNCERTAINTY)
