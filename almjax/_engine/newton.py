"""The primal-dual Newton step (14), with inertia correction."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.problem import largest, probe
from .._linear.interface import Hessian
from .._linear.kkt import KKT
from .context import Context
from .scaling import sizes
from .subproblem import Point, of_inequalities, on_inequalities
from .walls import Terms


class NewtonSystem(NamedTuple):
    """System (14) with the slacks eliminated, factored with B = H + shift · metric."""

    context: Context
    kkt: KKT
    terms: Terms
    factor: Any
    shift: Array
    indefinite: Array
    """Whether the first shift tried was too small."""

    def with_slacks(self, dx: Array, dy: Array, defect: Array, slack_gradient: Array) -> Point:
        """Recover the slacks' step from whichever of its two equations is better conditioned."""
        dx, s = self.context.problem.movable(dx), slack_gradient
        if not s.size:
            return Point(dx, s, dy)
        softness = self.terms.slack_softness
        from_rows = self.kkt.jacobian.times(dx) + self.context.sub.delta * dy + defect
        from_duals = -(slack_gradient + of_inequalities(dy, s)) * softness
        loose = softness > of_inequalities(self.context.scales.penalty, s)
        return Point(dx, jnp.where(loose, of_inequalities(from_rows, s), from_duals), dy)

    def correction(self, error: Array) -> Point:
        """The second-order correction that removes `error` from the defect (section 4)."""
        point = self.context.point
        dx, dy = self.kkt.solve_moderate(self.factor, jnp.zeros_like(point.x), -error)
        return self.with_slacks(dx, dy, error, jnp.zeros_like(point.s))


def _metric(context: Context) -> Array:
    return context.scales.objective / sizes(context.point.x) ** 2


def newton_step(
    context: Context,
    hessian: Hessian,
    curvature: Array,
    least_shift: Array,
    last_shift: Array,
    nudge: Array,
) -> tuple[Point, NewtonSystem]:
    """Solve (14), shifting the Hessian until the inertia is that of a minimum.

    `curvature` is the size of H in the units of the shift. `nudge` is added to the gradient.
    """
    problem, point, here, scales, _, sub, walls, wall_state = context
    eps = jnp.finfo(point.x.dtype).eps
    terms = walls.terms(wall_state, point, here, sub, scales)
    defect = sub.defect(here.rows, point)
    a = -problem.movable(terms.gradient + nudge)
    b = -defect - on_inequalities(terms.slack_gradient * terms.slack_softness, defect)
    delta = sub.delta + on_inequalities(terms.slack_softness, defect)
    stiffest = jnp.maximum(curvature, 1)
    steepest = scales._replace(rows=jnp.maximum(scales.rows, context.optimality.row_sizes))
    floor = steepest.penalty / (problem.backend.condition_limit(a.dtype) * stiffest)
    kkt = KKT(problem.backend, hessian, here.jacobian, delta, floor)
    metric = _metric(context)
    rigid = (1 - problem.movable(jnp.ones_like(a))) * metric * stiffest / eps**2

    known = last_shift > 0
    guess = jnp.where(known, last_shift / 3, 1e-4 * stiffest)
    growth = jnp.where(known, 8, 30)
    last = kkt.factor_definite(terms.diagonal + rigid, metric, a, b, least_shift, guess, growth)
    dx, dy = kkt.refine(last.factor, b, last.dx, last.dy, eps**0.4)
    system = NewtonSystem(context, kkt, terms, last.factor, last.shift, last.tries > 1)
    return system.with_slacks(dx, dy, defect, terms.slack_gradient), system


def curvature_step(system: NewtonSystem, wanted: Array) -> tuple[Point, Array]:
    """A direction of negative curvature, by inverse iteration, and the curvature along it."""
    context = system.context
    point, metric, size = context.point, _metric(context), sizes(context.point.x)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pushed = context.problem.movable(metric * carry[0])
        dx, dy = system.kkt.solve_moderate(system.factor, pushed, jnp.zeros_like(point.y))
        norm = largest(dx / size)
        bend = jnp.sum(dx / norm * (pushed - system.shift * metric * dx)) / norm
        return dx / norm, dy / norm, bend

    def sharp(carry: tuple[Array, Array, Array]) -> Array:
        return carry[2] < -0.05 * system.shift * jnp.sum(metric * carry[0] ** 2)

    first = size * probe(size), jnp.zeros_like(point.y), jnp.zeros_like(system.shift)
    dx, dy, bend = repeat(iterate, first, until=sharp, most=jnp.where(wanted, 50, 0))
    sign = jnp.where(jnp.sum(system.terms.gradient * dx) > 0, -1, 1)
    step = system.with_slacks(sign * dx, sign * dy, jnp.zeros_like(dy), jnp.zeros_like(point.s))
    return step, bend
