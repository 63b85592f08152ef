"""Phase I: find a strictly feasible point, or show that there is none.

    minimise  s   subject to  g(x) + s·inward in the cone,  A x = b.

If s goes below 0, x is strictly feasible. If a dual bound shows s > 0, nothing is feasible. If s
converges to 0, the feasible set has no interior, and the cone is relaxed by that s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import largest
from .._status import RUNNING, Status, first_status
from .._user.checks import tolerance
from ._optimality import Certificate
from ._path import follow_path, initial_weights
from ._problem import Equalities, Problem

_MOST_RESCALINGS = 8


class Start(NamedTuple):
    x: Array
    relaxation: Array  # g(x) + relaxation is interior. Zero if x is strictly feasible.
    eq: Array  # With `ineq`, the proof of infeasibility.
    ineq: Array
    steps: Array
    status: Array  # RUNNING if phase II can begin.


def _with_shift(problem: Problem, inward: Array) -> Problem:
    """The phase I problem, in the variables (s, x)."""
    matrix, offset, inverse, basis, scales = problem.equalities
    equalities = Equalities(
        jnp.pad(matrix, ((0, 0), (1, 0))),
        offset,
        jnp.pad(inverse, ((1, 0), (0, 0))),
        jnp.pad(basis, ((1, 0), (1, 0))).at[0, 0].set(1),
        jnp.pad(scales, (1, 0), constant_values=1),
    )
    shifted = lambda v: problem.g(v[1:]) + v[0] * inward
    return problem._replace(f=lambda v: v[0], g=shifted, equalities=equalities)


def _minimise_shift(problem: Problem, start: Start, tol: Array, max_steps: Array) -> Start:
    x, unit, cone = start.x, problem.unit, problem.cone
    slack, inward = problem.g(x), problem.inward(x)
    suffices = lambda s: cone.contains(slack + s * inward)
    shift = 2 * repeat(lambda s: 2 * s, unit, until=suffices, most=200)

    shifted = _with_shift(problem, inward)
    v = jnp.append(shift, x)
    weights = initial_weights(shifted, v, jnp.zeros_like(v).at[0].set(1))

    def verdict(point: Certificate, centred: Array) -> Array:
        s, residual = point.value, largest(point.residual)
        inside = (s < -unit) | ((s < 0) & centred & cone.contains(problem.g(point.x[1:])))
        # The dual bound holds for exact multipliers; a residual limits it to a ball around x.
        reach = 100 * jnp.maximum(weights.radius, largest(point.x))
        proved = centred & (s - 2 * point.gap > residual * reach) & (residual <= tol)
        return first_status((inside, Status.SUCCESS), (proved, Status.INFEASIBLE))

    path = follow_path(
        shifted,
        weights._replace(t=10 * weights.t),
        floor=unit,
        tol=jnp.maximum(tol / 100, 30 * jnp.finfo(x.dtype).eps),
        max_steps=max_steps,
        steps=start.steps,
        status=start.status,
        verdict=verdict,
    )
    s, x = path.point.x[0], path.point.x[1:]
    touches = s <= tol * jnp.maximum(unit, largest(x))
    ended = (path.status == Status.SUCCESS) | (path.status == Status.STALLED)
    # Phase I can reach its optimum, or rounding, with too large a residual for the verdict.
    bounded_away = (path.status == Status.SUCCESS) & (s > 2 * path.point.gap)
    status = jnp.where(bounded_away, jnp.int32(Status.INFEASIBLE), path.status)
    status = jnp.where(ended & touches, RUNNING, status)
    status = jnp.where(status == Status.SUCCESS, jnp.int32(Status.STALLED), status)
    relaxation = jnp.where(s < 0, 0, 2 * s + path.point.gap) * inward
    return Start(x, relaxation, path.point.eq, path.point.ineq, path.steps, status)


def find_interior(
    problem: Problem, x: Array, margin: Array, tol: Array, max_steps: Array, status: Array
) -> Start:
    """Move x onto the equalities, and into the cone unless it is there by `margin`."""
    equalities = problem.equalities
    x = repeat(equalities.project, x, until=lambda _: jnp.bool_(False), most=3)
    slack = problem.g(x)
    # Whether there is a feasible point should not depend on how roughly the optimum is wanted.
    strict = jnp.minimum(tol, tolerance(None, x.dtype))
    data = largest(slack) + largest(equalities.matrix) + largest(equalities.offset)
    inconsistent = equalities.violation(x, problem.unit) > jnp.maximum(tol, strict)
    failure = first_status(
        (~jnp.isfinite(data), Status.NONFINITE), (inconsistent, Status.INFEASIBLE)
    )
    status = jnp.where(status == RUNNING, failure, status)

    # The part of b outside the range of A proves equalities inconsistent.
    norms = jnp.max(abs(equalities.matrix), axis=1)
    eq = -equalities.residual(x) / jnp.where(norms > 0, norms, 1) ** 2
    start = Start(x, jnp.zeros_like(slack), eq, jnp.zeros_like(slack), jnp.int32(0), status)
    if not slack.size:
        return start

    # A curved row can be far steeper at the start than near the feasible set. A relaxation
    # measured in the old slopes then means nothing, and phase I is run again.
    def attempt(carry: tuple[Start, Array]) -> tuple[Start, Array]:
        before = carry[0]
        after = _minimise_shift(problem, before, strict, max_steps)
        rescaled = (abs(problem.inward(before.x)) > 10 * abs(problem.inward(after.x))).any()
        return after, (after.status != RUNNING) | ~(after.relaxation.any() & rescaled)

    done = (status != RUNNING) | problem.cone.contains(slack - margin * problem.inward(x))
    return repeat(attempt, (start, done), until=lambda c: c[1], most=_MOST_RESCALINGS)[0]
