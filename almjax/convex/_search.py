"""Around a method: check the model and scale it, then measure the result in the user's units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance
from .._core.loops import repeat
from .._core.norms import all_finite, finite, largest
from .._status import Status, first_status
from .._transforms.branching import when
from ._active_set import ActiveSet
from ._model import Answer, Controls, Model
from ._optimality import Result
from ._problem import Problem, prepare
from ._structure import is_curved

Method = Callable[[Problem, Array, Array | None, Array, Array, Array], Result]
"""(problem, x on the equalities, earlier μ, tol, max_steps, status) ↦ where it ended."""

_PROJECTIONS = 3  # Each leaves only the rounding of the last, which matters for a distant start.


def search(method: Method, model: Model, controls: Controls) -> Answer:
    start, tol = finite(controls.x), controls.tol
    problem = prepare(model, start)
    equalities, x = problem.equalities, start / problem.units
    if model.coarse is not None:  # Along a flat direction, f is known only to its data's rounding.
        floor = jnp.where(problem.curvature_eps > jnp.finfo(x.dtype).eps, 2 * model.error, 0)
        tol = jnp.where(tol > 0, jnp.maximum(tol, floor), tol)
    if equalities.offset.size:
        x = repeat(equalities.project, x, until=lambda _: jnp.bool_(False), most=_PROJECTIONS)

    must_be_affine = lambda x: jnp.append(model.c(x), model.g(x)[model.cone.coupled_rows()])
    data = controls.x, must_be_affine(start), equalities.matrix, equalities.offset
    allowed = jnp.maximum(tol, tolerance(None, x.dtype))
    inconsistent = problem.drift(x) > allowed
    status = first_status(
        (~all_finite(*data), Status.NONFINITE),
        (is_curved(must_be_affine, start).any() | ~(tol > 0), Status.INVALID_INPUT),
        (inconsistent, Status.INFEASIBLE),
    )
    result = method(problem, x, controls.warm, tol, controls.max_steps, status)
    return _measure(model, problem, result, start, conflict=status == Status.INFEASIBLE)


def _measure(
    model: Model, problem: Problem, result: Result, start: Array, conflict: Array
) -> Answer:
    f, c, g, cone, *_ = model
    (scaled, slack, z), status, steps = result
    equalities, units = problem.equalities, problem.units
    x = jnp.where(all_finite(scaled * units), scaled * units, start)
    rows, z = g(x), finite(z)

    # A proof of infeasibility leaves f out, and has no scale of its own.
    infeasible = status == Status.INFEASIBLE
    z = jnp.where(infeasible, finite(z / largest(z)), z)
    value, gradient = jax.value_and_grad(f)(x)
    slope = (jnp.where(infeasible, 0, gradient) - jax.vjp(g, x)[1](z)[0]) * units
    eq = finite(jnp.where(conflict, equalities.conflict(scaled), slope @ equalities.inverse))

    eq_rows, inside = c(x), cone.contains(rows)
    gap = jnp.where(inside, rows, slack) @ z
    unfinished = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    is_regular = lambda: ActiveSet.at(problem, result.point).is_regular()
    violation = when(~inside, lambda: _violation(model, rows), jnp.zeros_like(value))
    return Answer(
        x=x,
        fun=value,
        eq=eq[: eq_rows.size],
        ineq=cone.with_skew(z, eq[eq_rows.size :]),
        slack=slack,
        status=status,
        steps=steps,
        gap=jnp.where((status == Status.SUCCESS) | (unfinished & inside & z.any()), gap, jnp.inf),
        primal_residual=jnp.maximum(largest(eq_rows), violation),
        dual_residual=largest((slope - eq @ equalities.matrix) / units),
        strictly_feasible=inside & ~infeasible,
        differentiable=when(status == Status.SUCCESS, is_regular, jnp.bool_(False)),
    )


def _violation(model: Model, rows: Array) -> Array:
    """The least shift along a fixed direction of size 1 that takes the rows into the cone."""
    depth = model.cone.depth(rows, model.cone.identity(rows.dtype))
    return largest(jnp.minimum(depth, 0))
