"""The optimality conditions near a solution, and linear systems with their Jacobian.

For a smooth term the condition is ∇f(x) − Aᵀλ = 0, and for a proximal one it is
(x − prox(x + t Aᵀλ, t))/t = 0, with any step t. Together with c − Ax − By = 0 they are linearised
and solved by GMRES, with a step of ADMM as the preconditioner.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import probe
from .._core.rounded_data import unit_of_rounding
from ._coupling import Map
from ._equilibration import equilibrate
from ._gmres import System, gmres
from ._iteration import Answer
from ._optimality import Criterion
from ._parts import Parts
from ._splitting import Iterate, Splitting
from ._term import Point


class Reference(NamedTuple):
    """A solution, and how its conditions are written."""

    values: Parts
    rhos: Array
    """The ρ at which λ/ρ and the rows are of a size, so that neither hides the other in a prox."""
    diagonals: list[Array]
    """What that ρ gives each side. A proximal term's step is its inverse."""
    curvatures: list[Array]
    shifts: list[Array]
    """They make Aᵀλ and Bᵀλ exact subgradients, and move the prox off any kink."""


def reference_at(problem: Splitting, answer: Answer) -> Reference:
    points, multipliers = list(map(Point, answer.values, answer.slopes)), answer.values.rows
    z, eps = Iterate(points[0], points[1], multipliers), jnp.finfo(multipliers.dtype).eps
    scaling = equilibrate(problem, z)
    seen = Criterion(problem, scaling, tol=jnp.zeros_like(answer.rho)).measure(*problem.refresh(z))
    balanced = seen.dual_size / seen.size
    is_degenerate = ~(abs(jnp.log(balanced / answer.rho)) < -jnp.log(eps))  # x = 0 or λ = 0.
    rhos = jnp.where(is_degenerate, answer.rho, balanced) * scaling.weights.rows
    diagonals, shifts = [side.diagonal(rhos) for side in problem.sides], []
    for point, dual_term, diagonal in zip(
        points, problem.dual_terms(multipliers), diagonals, strict=True
    ):
        # On a kink JAX averages the two sides, which is wrong even if they agree, as they do
        # where lower = upper. The nudge is below the tolerance and well above rounding.
        size, unit = abs(point.x * diagonal + point.slope), jnp.sqrt(diagonal)
        typical = problem.devices.largest(size / unit)
        size = jnp.where(size > 0, size, jnp.where(typical > 0, typical, eps) * unit)
        # Against the slope, it would release a bound whose multiplier is small.
        way = jnp.where(point.slope == 0, probe(size), jnp.copysign(probe(size), point.slope))
        shifts.append(point.slope - dual_term + eps**0.75 * size * way)
    return Reference(answer.values, rhos, diagonals, scaling.curvatures, shifts)


def _imbalance(problem: Splitting, at: Reference, k: int, x: Array, dual_term: Array) -> Array:
    return problem.sides[k].term.imbalance(x, dual_term + at.shifts[k], 1 / at.diagonals[k])[1]


def conditions(problem: Splitting, at: Reference, values: Parts) -> Parts:
    dual_terms = problem.dual_terms(values.rows)
    x, y = (_imbalance(problem, at, k, values[k], dual_terms[k]) for k in range(2))
    return Parts(x, y, -problem.residual(values.x, values.y))


def prox_jacobian(problem: Splitting, at: Reference, k: int, dual_term: Array) -> Map:
    """For side k, v ↦ J v, with J the Jacobian of its prox, or I for a smooth term."""
    return jax.linearize(
        lambda dual_term: -_imbalance(problem, at, k, at.values[k], dual_term), dual_term
    )[1]


def _prox_jacobians(problem: Splitting, at: Reference) -> list[Map]:
    return [
        prox_jacobian(problem, at, *side) for side in enumerate(problem.dual_terms(at.values.rows))
    ]


def _preconditioner(problem: Splitting, at: Reference) -> Any:
    """One step of ADMM on the linearised problem, from 0."""
    jacobians, rhos = _prox_jacobians(problem, at), at.rhos
    # For an entry that is a group by itself, this is J's diagonal. For others it cancels below.
    passed = [jacobians[k](jnp.ones_like(at.values[k])).clip(0, 1) for k in range(2)]
    if problem.separable is not None:  # Its curvature is the ρ that makes a step exact.
        share, spread = passed[problem.separable.side], jnp.finfo(rhos.dtype).eps ** -0.3
        curvature = ((1 - share) / share).clip(1 / spread, spread)
        rhos = jnp.where(problem.separable.alone, curvature * rhos, rhos)

    def updater(k: int) -> Any:
        side, x = problem.sides[k], at.values[k]
        augmentation = side.augmentation(rhos, at.diagonals[k], at.curvatures[k])
        dual_term = lambda target: side.coupling.transpose_times(rhos * target)
        if side.term.groups is None:
            factor = side.term.factor(x, augmentation)
            return lambda own, target: side.term.divide(
                x, own + dual_term(target), augmentation, factor
            )
        divisor = (1 - passed[k]) * at.diagonals[k] + passed[k] * augmentation.diagonal
        return lambda own, target: (own + jacobians[k](dual_term(target))) / divisor

    update_x, update_y = updater(0), updater(1)

    def step(rhs: Parts) -> Parts:
        dx = update_x(rhs.x, -rhs.rows)
        left = -rhs.rows - problem.f.coupling.times(dx)
        dy = update_y(rhs.y, left)
        return Parts(dx, dy, rhos * (left - problem.g.coupling.times(dy)))

    return step


def solve(problem: Splitting, at: Reference, rhs: Parts) -> Parts:
    """Solve with the Jacobian of the conditions, scaled on both sides."""
    devices, parts = problem.devices, at.values.split
    x, y = (lax.rsqrt(d + h) for d, h in zip(at.diagonals, at.curvatures, strict=True))
    # Every device holds y, which must count once in a norm.
    copies = Parts(x, y / devices.number**0.5, jnp.sqrt(at.rhos))
    left, right = (
        jnp.concatenate(copies),
        jnp.concatenate(copies._replace(y=y * devices.number**0.5)),
    )
    jacobian = jax.linearize(functools.partial(conditions, problem, at), at.values)[1]
    step = _preconditioner(problem, at)
    system = System(
        times=lambda v: left * jnp.concatenate(jacobian(parts(right * v))),
        precondition=lambda v: jnp.concatenate(step(parts(v / left))) / right,
        total=devices.sum,
        eps=unit_of_rounding(problem.matrix_error, left.dtype),
    )
    scaled = left * jnp.concatenate(rhs._replace(y=devices.sum(rhs.y) / devices.number))
    size = devices.largest(scaled)  # Its squares must not overflow or underflow.
    size = jnp.where(size > 0, size, 1)
    return parts(size * right * gmres(system, scaled / size, scaled.size * devices.number))


def solve_transposed(problem: Splitting, at: Reference, rhs: Parts) -> Parts:
    """The Jacobian is a symmetric matrix with the rows of each proximal term multiplied by J.

    Each device's y is a copy, so the transposed solve adds up their shares and deals them out.
    """
    rhs = rhs._replace(y=problem.devices.sum(rhs.y))
    in_f, in_g = _prox_jacobians(problem, at)
    solution = solve(problem, at, Parts(in_f(rhs.x), in_g(rhs.y), rhs.rows))
    x, y = (
        solution[k]
        if side.term.groups is None
        else solution[k] + (rhs[k] + dual_term) / at.diagonals[k]
        for k, (side, dual_term) in enumerate(
            zip(problem.sides, problem.dual_terms(solution.rows), strict=True)
        )
    )
    return Parts(x, y / problem.devices.number, solution.rows)
