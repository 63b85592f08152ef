"""How a solution moves with its data, from the optimality conditions. The iterations play no part.

Near a solution, each complementary pair keeps either its slack or its multiplier at 0. With that
choice held, the conditions are smooth equations, and the implicit function theorem applies to any
order. Their Jacobian is nearly the central path's, whose factors therefore precondition it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat
from .._core.norms import ROUNDING, largest
from .._transforms.derivative import Convention, Motion
from ._active_set import ActiveSet
from ._cones.interface import Map
from ._model import Answer, Model
from ._optimality import Point
from ._problem import prepare

_MOST_REFINEMENTS = 60  # Enough for a nearly weak pair, where each leaves over half the error.
_STAGNANT = 0.8  # A correction that shrinks by less than this is rounding,
_MOST_IDLE = 3  # if that happens this often in a row.
_MOST_DRIFT = 0.01  # Of the change in x.
_MOST_IMBALANCE = 3e-4  # Of the right-hand side for x. Less may be rounding.

Pose = Callable[[Any], Model]


def changes(pose: Pose, motion: Motion, answer: Answer) -> dict[str, Array]:
    return motion.push(lambda moved: _local_answer(pose, moved, answer, motion.convention))


def _local_answer(
    pose: Pose, parameters: Any, answer: Answer, convention: Convention
) -> dict[str, Array]:
    """The fields of `answer`, as functions that have the solution's derivatives in `parameters`."""
    near = _Neighbourhood(pose, *lax.stop_gradient((parameters, answer)))
    change = lax.custom_root(
        lambda change: near.conditions(parameters, change)[0],
        jnp.zeros(near.size, answer.x.dtype),
        solve=lambda _, start: start,
        tangent_solve=functools.partial(near.solve, convention),
    )
    # L is stationary, so its derivative needs no linear solve, and exists even if x is not unique.
    f, c, g, *_ = pose(parameters)
    fun = f(answer.x) - answer.eq @ c(answer.x) - answer.ineq @ g(answer.x)
    return near.conditions(parameters, change)[1] | {"fun": fun}


class _Refinement(NamedTuple):
    solution: Array
    added: Array
    """The size of the last correction, in each part."""
    residual: Array
    """The one that called for it."""
    idle: Array
    taken: Array


class _Neighbourhood:
    """The conditions near a solution. The unknowns are changes in the scaled x, in λ, and in z."""

    def __init__(self, pose: Pose, parameters: Any, answer: Answer) -> None:
        self.pose, self.answer, model = pose, answer, pose(parameters)
        self.problem, self.rows = prepare(model, answer.x), model.g(answer.x)
        cone = model.cone
        i, j = cone.mirrored_pairs()
        skew = (answer.ineq[i] - answer.ineq[j]) / 2
        self.eq, self.z = jnp.concatenate([answer.eq, skew]), cone.with_skew(answer.ineq, -skew)
        x, s = answer.x / self.problem.units, answer.slack

        self.set = ActiveSet.at(self.problem, Point(x, s, self.z))
        self.at, self.face = self.set.expansion, self.set.face
        self.size = x.size + self.eq.size + self.face.pairs.size

    def _parts(self, v: Array) -> list[Array]:
        return jnp.split(v, [self.answer.x.size, self.answer.x.size + self.eq.size])

    def conditions(self, parameters: Any, change: Array) -> tuple[Array, dict[str, Array]]:
        """The residuals of stationarity, the equalities and complementarity, and the point."""
        (f, c, g, cone, *_), (dx, d_eq, y) = self.pose(parameters), self._parts(change)
        x, (i, j) = self.answer.x + self.problem.units * dx, cone.mirrored_pairs()
        rows = g(x)
        dz, complementarity = self.face.conditions(rows - self.rows, y, self.set.active)
        eq, skew = jnp.split(self.eq + d_eq, [self.answer.eq.size])
        ineq = cone.with_skew(self.z + dz, skew)
        gradient = jax.grad(lambda x: f(x) - eq @ c(x) - ineq @ g(x))(x) * self.problem.units
        residuals = jnp.concatenate([gradient, c(x), rows[i] - rows[j], complementarity])
        return residuals, {"x": x, "eq": eq, "ineq": ineq}

    def _scale(self, ds: Array) -> Array:
        return self.face.root(ds[:, None])[:, 0]

    def _multipliers(self, y: Array) -> Array:
        return _transpose(self._scale, self.rows.shape, y.dtype)(y)

    def _nearly_solve(self, rhs: Array) -> Array:
        """Solve with the Jacobian of the central path's conditions."""
        at, system, inverse = self.at, self.set.system, self.problem.equalities.inverse
        in_x, in_eq, in_y = self._parts(rhs)
        curve = lambda dx: jnp.zeros_like(dx) if at.hessian is None else at.hessian @ dx
        across = inverse @ in_eq
        forward = system.forward(curve(across) - in_x)
        halfway, y = system.solve(forward, self._scale(at.jacobian @ across) - in_y)
        dx = across + system.step(halfway)
        left = curve(dx) - self._multipliers(y) @ at.jacobian - in_x
        return jnp.concatenate([dx, left @ inverse, y])

    def solve(self, convention: Convention, jacobian: Map, rhs: Array) -> Array:
        """Solve with the Jacobian of `conditions`, in a way that JAX can transpose."""
        transposed = _transpose(self._nearly_solve, rhs.shape, rhs.dtype)
        return lax.custom_linear_solve(
            jacobian,
            rhs,
            solve=lambda *given: convention.of_solve(self._refine(self._nearly_solve, *given)),
            transpose_solve=lambda *given: convention.of_solve(self._refine(transposed, *given)),
        )

    def _refine(self, nearly: Map, times: Map, rhs: Array) -> Array:
        """Iterative refinement, for as long as it improves any of the parts, whose units differ.

        The result is NaN if x has not settled.
        """
        eps = jnp.finfo(rhs.dtype).eps
        sizes = lambda v: jnp.stack([largest(part) for part in self._parts(v)])

        def improve(last: _Refinement) -> _Refinement:
            left = rhs - times(last.solution)
            more = nearly(left)
            added, size = jax.vmap(sizes)(jnp.stack([more, last.solution]))
            matters = added > eps**0.7 * size
            gains = (matters & (added < _STAGNANT * last.added)).any()
            idle = jnp.where(matters.any(), jnp.where(gains, 0, last.idle + 1), _MOST_IDLE)
            return _Refinement(last.solution + more, added, left, idle, last.taken + 1)

        zero = jnp.int32(0)
        first = _Refinement(jnp.zeros_like(rhs), jnp.full(3, jnp.inf, rhs.dtype), rhs, zero, zero)
        done = lambda last: last.idle >= _MOST_IDLE
        last = repeat(improve, first, until=done, most=_MOST_REFINEMENTS)

        # The slower the refinement, the more of the error lies beyond its last correction.
        dx, given = self._parts(last.solution)[0], sizes(rhs)[0]
        is_moving = last.taken * last.added[0] > _MOST_DRIFT * largest(dx)
        # Rounding alone moves an x that is 0 or not unique, but leaves no residual.
        is_unbalanced = (given > 0) & (self._imbalance(last) > _MOST_IMBALANCE * given)
        return jnp.where(is_moving & is_unbalanced, jnp.nan, last.solution)

    def _imbalance(self, last: _Refinement) -> Array:
        """The residual of stationarity, or the part that inactive rows balance, as they cannot."""
        (in_x, _, in_y), jacobian = self._parts(last.residual), self.at.jacobian
        inactive = self._multipliers(jnp.where(self.set.loose, in_y, 0)) @ jacobian
        # Multipliers that are not unique can grow, and cancel only to rounding.
        terms = abs(self._multipliers(self._parts(last.solution)[2])) @ abs(jacobian)
        rounding = ROUNDING * jnp.finfo(terms.dtype).eps * largest(terms)
        return jnp.maximum(largest(in_x) - rounding, largest(inactive))


def _transpose(linear: Map, shape: tuple[int, ...], dtype: Any) -> Map:
    return lambda v: jax.vjp(linear, jnp.zeros(shape, dtype))[1](v)[0]
