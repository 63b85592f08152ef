"""Around a method: check the model and scale it, then measure the result in the user's units."""

import jax.numpy as jnp
from jax import Array

from .._core.norms import finite, largest
from .._status import Status, first_status
from ._model import Answer, Controls, Model
from ._phases import run_phases
from ._problem import is_curved, prepare
from ._product import Product


def search(model: Model, controls: Controls) -> Answer:
    f, c, g, cone = model
    x, rows = finite(controls.x), c(controls.x).size
    must_be_affine = lambda x: jnp.concatenate([c(x), g(x)[cone.coupled_rows()]])
    status = first_status(
        (~jnp.isfinite(largest(controls.x) + largest(must_be_affine(x))), Status.NONFINITE),
        (is_curved(must_be_affine, x).any() | ~(controls.tol > 0), Status.INVALID_INPUT),
    )
    problem, scales = prepare(f, c, g, cone, x)
    point, violation, steps, status = run_phases(
        problem, x / scales, controls.warm, controls.tol, controls.max_steps, status
    )
    x = jnp.where(jnp.isfinite(largest(point.x * scales)), point.x * scales, x)
    return Answer(
        x=x,
        fun=f(x),
        eq=finite(point.eq[:rows]),
        ineq=finite(_with_skew(cone, point.ineq, point.eq[rows:])),
        status=status,
        steps=steps,
        gap=point.gap,
        primal_residual=jnp.maximum(largest(c(x)), violation),
        dual_residual=largest(point.residual / scales),
        strictly_feasible=cone.contains(g(x)) & (status != Status.INFEASIBLE),
    )


def _with_skew(cone: Product, multipliers: Array, symmetry: Array) -> Array:
    """Fold the multipliers of the symmetry rows into μ, so that ∇L = 0 in the user's terms."""
    i, j = cone.mirrored_pairs()
    return multipliers.at[i].add(symmetry).at[j].add(-symmetry)
