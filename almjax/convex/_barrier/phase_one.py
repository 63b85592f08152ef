"""Phase I: find a strictly feasible point, or show that there is none.

    minimise  s   subject to  g(x) + s·inward ≥ 0,  A x = b.

If s goes below 0, x is strictly feasible. If s stays above 0, the multipliers prove that nothing
is feasible. If s converges to 0, there is no interior, and the rows are relaxed by that s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loops import repeat
from ..._core.norms import largest
from ..._status import RUNNING, Status
from .._problem import Expansion, Problem
from .._status import Goal, is_well_inside
from .._structure import jacobian
from .path import Original, follow_path, initial_weights

_MOST_RESCALINGS = 8


class Start(NamedTuple):
    x: Array
    relaxation: Array  # g(x) + relaxation is positive. Zero if x is strictly feasible.
    proof: Array  # The multipliers that prove infeasibility.
    steps: Array
    status: Array  # RUNNING if phase II can begin.


def find_interior(
    problem: Problem, x: Array, margin: Array, tol: Array, max_steps: Array, status: Array
) -> Start:
    """Move x inside the inequalities, unless it is there by `margin`."""
    slack = problem.g(x)
    unusable = (status == RUNNING) & ~jnp.isfinite(largest(slack))
    status = jnp.where(unusable, jnp.int32(Status.NONFINITE), status)
    start = Start(x, jnp.zeros_like(slack), jnp.zeros_like(slack), jnp.int32(0), status)
    if not slack.size:
        return start

    # A curved row can be far steeper at the start than near the feasible set. A relaxation
    # measured in the old slopes then means nothing, and phase I is run again.
    def attempt(carry: tuple[Start, Array]) -> tuple[Start, Array]:
        before = carry[0]
        after = _minimise_shift(problem, before, tol, max_steps)
        rescaled = (_inward(problem, before.x) > 10 * _inward(problem, after.x)).any()
        return after, (after.status != RUNNING) | ~(after.relaxation.any() & rescaled)

    done = (status != RUNNING) | (slack > margin * _inward(problem, x)).all()
    return repeat(attempt, (start, done), until=lambda c: c[1], most=_MOST_RESCALINGS)[0]


def _inward(problem: Problem, x: Array) -> Array:
    """The direction along which the rows are relaxed, in units of a step in x."""
    length = jnp.maximum(1, largest(x))
    return problem.inward(problem.g(x), jacobian(problem.g, x), length) / length


def _with_shift(problem: Problem, inward: Array) -> Problem:
    """The phase I problem, in the variables (s, x)."""
    old = problem.equalities
    equalities = old._replace(
        matrix=jnp.pad(old.matrix, ((0, 0), (1, 0))),
        inverse=jnp.pad(old.inverse, ((1, 0), (0, 0))),
        basis=jnp.pad(old.basis, ((1, 0), (1, 0))).at[0, 0].set(1),
        widths=tuple(width + 1 for width in old.widths),
    )
    return problem._replace(
        f=lambda v: v[0],
        g=lambda v: problem.g(v[1:]) + v[0] * inward,
        equalities=equalities,
        units=jnp.append(problem.units.max(), problem.units),
        origin=None,
    )


def _minimise_shift(problem: Problem, start: Start, tol: Array, max_steps: Array) -> Start:
    x, inward, zero = start.x, _inward(problem, start.x), jnp.zeros_like(tol)
    shifted = _with_shift(problem, inward)
    v = jnp.append(2 * jnp.maximum(1, jnp.max(-problem.g(x) / inward)), x)
    weights = initial_weights(shifted, v, jnp.zeros_like(v).at[0].set(1), jnp.zeros_like(inward))

    def without_shift(x: Array, at: Expansion) -> Expansion:
        slopes, hessian = at.jacobian[:, 1:], at.hessian
        hessian = None if hessian is None or problem.curved is None else hessian[1:, 1:]
        return Expansion(zero, 0 * x, problem.g(x), slopes, at.reduced[:, 1:], hessian)

    (x, slack, z), status, steps = follow_path(
        shifted,
        weights._replace(t=10 * weights.t),
        Original(problem, without_shift),
        Goal(tol, problem.floors.min(), x, jnp.bool_(True), proofs=(Status.INFEASIBLE,)),
        max_steps=max_steps,
        steps=start.steps,
        status=start.status,
    )
    rows, found = problem.g(x), status == Status.SUCCESS
    shift = jnp.max((slack - rows) / inward)
    # Rounding alone can put x inside rows that leave no interior.
    is_inside = (rows > 0).all() & (shift > tol * jnp.maximum(1, largest(x)))
    is_inside |= is_well_inside(problem, rows, slack)
    relaxation = jnp.where(is_inside, 0, 2 * shift + slack @ z) * inward
    return Start(x, relaxation, z, steps, jnp.where(found, RUNNING, status))
