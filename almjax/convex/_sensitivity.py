"""How a solution moves with its data, from the optimality conditions. The iterations play no part.

Near a solution, each complementary pair keeps either its slack or its multiplier at 0. With that
choice held, the conditions are smooth equations, and the implicit function theorem applies to any
order. Their Jacobian is nearly the central path's, whose factors therefore precondition it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat
from .._core.norms import largest
from ._model import Answer, Model
from ._newton import curvature_root, factor, proximal_diagonal
from ._optimality import Point
from ._problem import prepare

# The affine step takes away all the slack of an active pair, none of an inactive one, and half if
# both slack and multiplier vanish. That last case counts as inactive.
_ACTIVE = 0.6
_MOST_REFINEMENTS = 60  # Each leaves at most `_ACTIVE` of the error, and usually far less.


class _Unknowns(NamedTuple):
    """Changes in the scaled x, in λ, and in z in the coordinates of its `Face`."""

    x: Array
    eq: Array
    y: Array


Linear = Callable[[_Unknowns], _Unknowns]


def local_answer(pose: Callable[[Any], Model], parameters: Any, answer: Answer) -> dict[str, Array]:
    """The fields of `answer`, as functions that have the solution's derivatives in `parameters`."""
    x, eq, ineq = _local_solution(pose, *lax.stop_gradient((parameters, answer)))(parameters)
    # L is stationary, so its derivative needs no linear solve, and exists even if x is not unique.
    f, c, g, _ = pose(parameters)
    fun = f(answer.x) - answer.eq @ c(answer.x) - answer.ineq @ g(answer.x)
    return {"x": x, "fun": fun, "eq": eq, "ineq": ineq}


def _local_solution(
    pose: Callable[[Any], Model], parameters: Any, answer: Answer
) -> Callable[[Any], tuple[Array, Array, Array]]:
    """(x, λ, μ) as a function of the parameters, near those that gave `answer`."""
    model = pose(parameters)
    problem, cone = prepare(model, answer.x), model.cone
    units, equalities, (i, j) = problem.units, problem.equalities, cone.mirrored_pairs()
    skew = (answer.ineq[i] - answer.ineq[j]) / 2
    eq = jnp.concatenate([answer.eq, skew])
    point = Point(answer.x / units, answer.slack, cone.with_skew(answer.ineq, -skew))

    at = problem.expand(point.x, point.z)
    face = cone.face(
        point.s, point.z, abs(at.jacobian) @ jnp.maximum(1, abs(point.x)) + abs(point.s)
    )
    diagonal, size = proximal_diagonal(
        equalities, at, point, point.s @ point.z + jnp.finfo(eq.dtype).eps
    )
    root = curvature_root(at.hessian, diagonal, size, equalities)
    system = factor(face.root, at.reduced, root, equalities)
    _, affine = system.solve(jnp.zeros_like(point.x), face.pairs)
    active = face.pairs + affine > _ACTIVE * face.pairs

    def moved(parameters: Any, change: _Unknowns) -> tuple[_Unknowns, tuple[Array, Array, Array]]:
        f, c, g, _ = pose(parameters)
        x = answer.x + units * change.x
        rows = g(x)
        dz, complementarity = face.conditions(rows - model.g(answer.x), change.y, active)
        multipliers = eq + change.eq
        lam, skew = jnp.split(multipliers, [answer.eq.size])
        mu = cone.with_skew(point.z + dz, skew)
        gradient = jax.grad(lambda x: f(x) - lam @ c(x) - mu @ g(x))(x)
        feasibility = jnp.concatenate([c(x), rows[i] - rows[j]])
        return _Unknowns(gradient * units, feasibility, complementarity), (x, lam, mu)

    def nearly_solve(rhs: _Unknowns) -> _Unknowns:
        scale = lambda ds: face.root(ds[:, None])[:, 0]
        curve = lambda dx: jnp.zeros_like(dx) if at.hessian is None else at.hessian @ dx
        across = equalities.inverse @ rhs.eq
        force = system.force(curve(across) - rhs.x)
        halfway, y = system.solve(force, scale(at.jacobian @ across) - rhs.y)
        dx = across + system.step(halfway)
        left = curve(dx) - jax.vjp(scale, point.s)[1](y)[0] @ at.jacobian - rhs.x
        return _Unknowns(dx, left @ equalities.inverse, y)

    def solution(parameters: Any) -> tuple[Array, Array, Array]:
        still = _Unknowns(*map(jnp.zeros_like, (point.x, eq, face.pairs)))
        change = lax.custom_root(
            lambda change: moved(parameters, change)[0],
            still,
            solve=lambda _, start: start,
            tangent_solve=lambda jacobian, rhs: _solve(jacobian, nearly_solve, rhs),
        )
        return moved(parameters, change)[1]

    return solution


def _solve(jacobian: Linear, nearly: Linear, rhs: _Unknowns) -> _Unknowns:
    transposed = lambda v: jax.vjp(nearly, v)[1](v)[0]
    return lax.custom_linear_solve(
        jacobian,
        rhs,
        solve=lambda times, rhs: _refine(times, nearly, rhs),
        transpose_solve=lambda times, rhs: _refine(times, transposed, rhs),
    )


def _refine(times: Linear, nearly: Linear, rhs: _Unknowns) -> _Unknowns:
    """Solve by iterative refinement with an approximate inverse."""
    eps = jnp.finfo(rhs.x.dtype).eps

    def improve(carry: tuple[_Unknowns, Array]) -> tuple[_Unknowns, Array]:
        more = nearly(jax.tree.map(jnp.subtract, rhs, times(carry[0])))
        better = jax.tree.map(jnp.add, carry[0], more)
        size = lambda v: largest(jnp.concatenate(v))
        return better, ~(size(more) > eps**0.7 * size(better))

    first = jax.tree.map(jnp.zeros_like, rhs), jnp.bool_(False)
    return repeat(improve, first, until=lambda carry: carry[1], most=_MOST_REFINEMENTS)[0]
