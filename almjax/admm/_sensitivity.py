"""Derivatives of a solution, from the optimality conditions of the user's problem.

For a smooth term the condition is ∇f(x) − Aᵀλ = 0, and for a proximal one it is
(x − prox(x + t Aᵀλ, t))/t = 0, with any step t. Together with c − Ax − By = 0 they are linearised
and solved by GMRES, with a step of ADMM as the preconditioner. The iterations play no part.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import probe
from .._core.trees import split
from .._transforms.batching import memberwise
from .._transforms.derivative import Motion, with_derivative
from ._coupling import Map
from ._equilibration import equilibrate
from ._gmres import System, gmres
from ._iteration import Answer, Controls, run
from ._optimality import Criterion
from ._parts import Parts
from ._splitting import Iterate, Splitting
from ._term import Point


def differentiable_run(problem: Any, controls: Controls, adaptive: bool) -> Answer:
    """`run` on `problem.pose()`, with a derivative with respect to the arrays in `problem`."""
    arrays, skeleton = split(problem)
    pose = lambda data: skeleton.fill(data).pose()
    # The derivative's rule calls the search again, and need not trace it again.
    search = jax.jit(lambda data, controls: run(pose(data), controls, adaptive))
    return with_derivative(search, functools.partial(_changes, pose))(arrays, controls)


def _changes(pose: Callable[[Any], Splitting], motion: Motion, answer: Answer) -> dict[str, Parts]:
    """The change in the solution that keeps its conditions at 0."""
    at = _anchor(pose(motion.fixed), lax.stop_gradient(answer))
    # One vector, since JAX cannot transpose a solve in which a part is known to be 0.
    values, parts = jnp.concatenate(answer.values), answer.values.split
    conditions = lambda data, v: jnp.concatenate(_conditions(pose(data), at, parts(v)))

    def solver(solve: Callable[[Splitting, _Anchor, Parts], Parts]) -> Callable[..., Array]:
        posed = lambda data, at, rhs: solve(pose(data), at, rhs)
        alone = memberwise(posed, shared_work=2)
        return lambda _, rhs: jnp.concatenate(alone(motion.fixed, at, parts(rhs)))

    change = lax.custom_linear_solve(
        lambda v: jax.jvp(functools.partial(conditions, motion.data), (values,), (v,))[1],
        -motion.push(lambda data: conditions(data, values)),
        solve=solver(_solve),
        transpose_solve=solver(_solve_transposed),
    )
    return {"values": parts(change)}


class _Anchor(NamedTuple):
    """A solution, and how its conditions are written."""

    values: Parts
    stiffness: Array
    """The ρ at which λ/ρ and the rows are of a size, so that neither hides the other in a prox."""
    diagonals: list[Array]
    """What that ρ gives each side. A proximal term's step is its inverse."""
    curvatures: list[Array]
    shifts: list[Array]
    """They make Aᵀλ and Bᵀλ exact subgradients, and move the prox off any kink."""


def _anchor(problem: Splitting, answer: Answer) -> _Anchor:
    points, multipliers = list(map(Point, answer.values, answer.slopes)), answer.values.rows
    z, eps = Iterate(points[0], points[1], multipliers), jnp.finfo(multipliers.dtype).eps
    scaling = equilibrate(problem, z)
    seen = Criterion(problem, scaling, tol=jnp.zeros_like(answer.rho)).measure(*problem.refresh(z))
    balanced = seen.force / seen.size
    is_degenerate = ~(abs(jnp.log(balanced / answer.rho)) < -jnp.log(eps))  # x = 0 or λ = 0.
    stiffness = jnp.where(is_degenerate, answer.rho, balanced) * scaling.weights.rows
    diagonals, shifts = [side.diagonal(stiffness) for side in problem.sides], []
    for point, pull, diagonal in zip(points, problem.pulls(multipliers), diagonals, strict=True):
        # On a kink JAX averages the two sides, which is wrong even if they agree, as they do
        # where lower = upper. The nudge is below the tolerance and well above rounding.
        size, unit = abs(point.x * diagonal + point.slope), jnp.sqrt(diagonal)
        typical = problem.devices.largest(size / unit)
        size = jnp.where(size > 0, size, jnp.where(typical > 0, typical, eps) * unit)
        # Against the slope, it would release a bound whose multiplier is small.
        way = jnp.where(point.slope == 0, probe(size), jnp.copysign(probe(size), point.slope))
        shifts.append(point.slope - pull + eps**0.75 * size * way)
    return _Anchor(answer.values, stiffness, diagonals, scaling.curvatures, shifts)


def _imbalance(problem: Splitting, at: _Anchor, k: int, x: Array, pull: Array) -> Array:
    return problem.sides[k].term.imbalance(x, pull + at.shifts[k], 1 / at.diagonals[k])[1]


def _conditions(problem: Splitting, at: _Anchor, values: Parts) -> Parts:
    pulls = problem.pulls(values.rows)
    x, y = (_imbalance(problem, at, k, values[k], pulls[k]) for k in range(2))
    return Parts(x, y, -problem.residual(values.x, values.y))


def _prox_jacobians(problem: Splitting, at: _Anchor) -> list[Map]:
    """For each side v ↦ J v, with J the Jacobian of its prox, or I for a smooth term."""
    moved = lambda k: lambda pull: -_imbalance(problem, at, k, at.values[k], pull)
    return [jax.linearize(moved(k), p)[1] for k, p in enumerate(problem.pulls(at.values.rows))]


def _preconditioner(problem: Splitting, at: _Anchor) -> Any:
    """One step of ADMM on the linearised problem, from 0."""
    jacobians, stiffness = _prox_jacobians(problem, at), at.stiffness
    # For an entry that is a group by itself, this is J's diagonal. For others it cancels below.
    passed = [jacobians[k](jnp.ones_like(at.values[k])).clip(0, 1) for k in range(2)]
    if problem.lead is not None:  # Its curvature is the ρ that makes a step exact.
        share, spread = passed[problem.lead.side], jnp.finfo(stiffness.dtype).eps ** -0.3
        curvature = ((1 - share) / share).clip(1 / spread, spread)
        stiffness = jnp.where(problem.lead.alone, curvature * stiffness, stiffness)

    def updater(k: int) -> Any:
        side, x = problem.sides[k], at.values[k]
        spring = side.spring(stiffness, at.diagonals[k], at.curvatures[k])
        pull = lambda target: side.coupling.transpose_times(stiffness * target)
        if side.term.groups is None:
            factor = side.term.factor(x, spring)
            return lambda own, target: side.term.divide(x, own + pull(target), spring, factor)
        divisor = (1 - passed[k]) * at.diagonals[k] + passed[k] * spring.diagonal
        return lambda own, target: (own + jacobians[k](pull(target))) / divisor

    update_x, update_y = updater(0), updater(1)

    def step(rhs: Parts) -> Parts:
        dx = update_x(rhs.x, -rhs.rows)
        left = -rhs.rows - problem.f.coupling.times(dx)
        dy = update_y(rhs.y, left)
        return Parts(dx, dy, stiffness * (left - problem.g.coupling.times(dy)))

    return step


def _solve(problem: Splitting, at: _Anchor, rhs: Parts) -> Parts:
    """Solve with the Jacobian of the conditions, scaled on both sides."""
    devices, parts = problem.devices, at.values.split
    x, y = (lax.rsqrt(d + h) for d, h in zip(at.diagonals, at.curvatures, strict=True))
    # Every device holds y, which must count once in a norm.
    copies = Parts(x, y / devices.number**0.5, jnp.sqrt(at.stiffness))
    left, right = (
        jnp.concatenate(copies),
        jnp.concatenate(copies._replace(y=y * devices.number**0.5)),
    )
    jacobian = jax.linearize(functools.partial(_conditions, problem, at), at.values)[1]
    step = _preconditioner(problem, at)
    system = System(
        times=lambda v: left * jnp.concatenate(jacobian(parts(right * v))),
        precondition=lambda v: jnp.concatenate(step(parts(v / left))) / right,
        total=devices.sum,
    )
    scaled = left * jnp.concatenate(rhs._replace(y=devices.sum(rhs.y) / devices.number))
    size = devices.largest(scaled)  # Its squares must not overflow or underflow.
    size = jnp.where(size > 0, size, 1)
    return parts(size * right * gmres(system, scaled / size, scaled.size * devices.number))


def _solve_transposed(problem: Splitting, at: _Anchor, rhs: Parts) -> Parts:
    """The Jacobian is a symmetric matrix with the rows of each proximal term multiplied by J.

    Each device's y is a copy, so the transposed solve adds up their shares and deals them out.
    """
    rhs = rhs._replace(y=problem.devices.sum(rhs.y))
    in_f, in_g = _prox_jacobians(problem, at)
    solution = _solve(problem, at, Parts(in_f(rhs.x), in_g(rhs.y), rhs.rows))
    x, y = (
        solution[k] if side.term.groups is None else solution[k] + (rhs[k] + pull) / at.diagonals[k]
        for k, (side, pull) in enumerate(
            zip(problem.sides, problem.pulls(solution.rows), strict=True)
        )
    )
    return Parts(x, y / problem.devices.number, solution.rows)
