"""Whether a solution has a derivative: no operator is at a kink, and the solution is unique."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import probe
from .._status import Status
from .._transforms.branching import alone_when
from ._conditions import Reference, prox_jacobian, reference_at, solve_transposed
from ._iteration import Answer
from ._parts import Parts
from ._splitting import Splitting

_ERROR_POWER = 0.6  # tol to this power is how far a solution may lie from the exact one.
_JUMP = 0.1  # A prox's Jacobian lies between 0 and I. A change by this much is no curvature.


def is_differentiable(problem: Splitting, answer: Answer, tol: Array) -> Array:
    at, devices = reference_at(problem, answer), problem.devices
    regular = answer.status == Status.SUCCESS
    for k, side in enumerate(problem.sides):
        if side.term.groups is not None:
            try:
                regular &= ~_is_near_kink(problem, at, k, tol**_ERROR_POWER)
            except (TypeError, ValueError, NotImplementedError):
                # A prox without a derivative, such as a callback, is still good for solving.
                return jnp.zeros_like(regular)
    # A strictly convex term fixes its own variable, and through a scalar the other one too.
    strict = [side.term.is_strictly_convex(at.values[k]) for k, side in enumerate(problem.sides)]
    f, g = (devices.max((~flag).astype(jnp.int32)) == 0 for flag in strict)
    unique = f & (g | problem.g.coupling.is_diagonal) | g & problem.f.coupling.is_diagonal
    size = at.values.x.size + at.values.y.size
    return regular & alone_when(
        regular & ~unique, lambda: _is_determined(problem, at), unique, size
    )


def _is_near_kink(problem: Splitting, at: Reference, k: int, distance: Array) -> Array:
    """Whether the Jacobian of side k's prox jumps within this relative distance of its argument."""
    largest, unit = problem.devices.largest, jnp.sqrt(at.diagonals[k])
    dual_term = problem.dual_terms(at.values.rows)[k]
    size = largest(at.values[k] * unit, dual_term / unit)
    reach = distance * jnp.where(size > 0, size, 1) * unit * probe(unit)
    image = lambda way: prox_jacobian(problem, at, k, dual_term + way * reach)(reach) / reach
    below, here, above = jax.lax.map(image, jnp.array([-1, 0, 1], unit.dtype))
    return largest(below - here, above - here) > _JUMP


def _is_determined(problem: Splitting, at: Reference) -> Array:
    """Whether a change of slope in no special direction moves the solution by a finite amount."""
    x, y = (jnp.sqrt(d + h) * probe(d) for d, h in zip(at.diagonals, at.curvatures, strict=True))
    change = solve_transposed(problem, at, Parts(x, y, jnp.zeros_like(at.values.rows)))
    return jnp.isfinite(problem.devices.largest(*change))
