"""What the engine's Newton step says of its point, in the terms of the test of success."""

import jax.numpy as jnp

from .._core.norms import norm, sum_each
from . import constants as k
from .direction import Direction
from .merit import Merit
from .optimality import NewtonCheck, longest_step, relative_moves
from .state import Phase


def check_step(merit: Merit, direction: Direction, phase: Phase) -> NewtonCheck:
    """Examine the step that solves (H + D) Δx = −g along the active constraints.

    D is the diagonal that was added to H: the shift, and a guard against rounding. D Δx is the part
    of the gradient that no curvature of the problem balances. If it holds a good share of the
    step's energy gᵀΔx, the matrix counts as singular, and D Δx must vanish: in each entry beside
    that variable's own terms, and along the whole step beside f.
    """
    it, step, kkt = merit.it, merit.step, direction.system.kkt
    here, eps, scales, dx = it.here, it.problem.eps, it.optimality.scales, step.dv[: it.n]
    # Where the least violation is a flat valley, x need not stop following f along it.
    size = norm(relative_moves(here.x, dx, scales.x))
    size *= jnp.where(phase.restoring & it.loose, k.FINEST, 1)

    dx = jnp.where(kkt.free, dx, 0)
    unbalanced = direction.added * dx
    added, energy = sum_each(unbalanced * dx, step.gradient[: it.n] * dx)
    singular = added > k.SINGULAR * abs(energy)
    vanishing = it.optimality.gradient_rounding + eps**k.LEVEL * scales.curvature * scales.x
    # The rounding of huge terms could hide a slope that is large beside f itself.
    least = jnp.minimum(scales.objective, it.problem.user_units.objective)
    noticeable = it.tol * abs(here.objective) + eps * least + eps**1.5 * scales.objective
    lengths = jnp.maximum(scales.x, jnp.sqrt(it.tol) * abs(here.x))
    level = (abs(unbalanced) <= vanishing).all() & (added <= noticeable * norm(dx / lengths))
    # A long step may also have a part that the Hessian does decide, unless only rounding is left.
    level &= (size <= longest_step(it.tol)) | (it.optimality.error <= eps**k.LEVEL)
    if phase.flat is not None:  # The gradient is known only to the rounding of f's data.
        singular, level = singular | phase.flat, level | phase.flat
    return NewtonCheck(size, step.shift, singular, level)
