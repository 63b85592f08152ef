"""The primal-dual Newton system (14), with the slacks eliminated and some variables held."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import largest_each, reciprocal
from .._linear.kkt import KKT, MOST_KRYLOV_STEPS
from .context import Context
from .subproblem import Point, of_inequalities, on_inequalities

_LIKELY = 1 / 32  # The rounding that a row is likely to have, as a share of the most it can.
_SPARED = 1 / 3  # The power of the condition limit by which a soft row may go below its floor.
_BRIEF_REFINEMENT = 30  # Steps for hard rows, where the dependent part of y is arbitrary anyway.


class Hold(NamedTuple):
    """What the walls do to each variable and slack."""

    pinned: Array
    stiffness: Array


class Metric(NamedTuple):
    """The diagonal in which the Hessian is shifted."""

    own: Array
    """The curvature that each variable has, or may meet within its unit."""
    shifted: Array


def metric(context: Context) -> Metric:
    problem, terms, units = context.problem, context.terms, context.units
    binding = ~problem.is_ineq | (context.point.y > 0) | (context.here.rows <= 0)
    softness = jnp.maximum(units.penalty, problem.omega)
    by_rows = context.here.jacobian.column_sizes(jnp.where(binding, lax.rsqrt(softness), 0)) ** 2
    slopes, by_unit = terms.slopes + terms.bends, units.objective / terms.unit**2
    by_slopes = slopes * (slopes / jnp.maximum(units.objective, terms.steepest))
    own = jnp.maximum(jnp.maximum(terms.diagonal, by_rows), by_slopes)
    return Metric(jnp.maximum(own, problem.eps**2 * by_unit), jnp.maximum(own, by_unit))


class Factored(NamedTuple):
    """The arrays of a `System`, which a loop can carry."""

    hold: Hold
    floor: Array
    factor: Any
    shift: Array


class System(NamedTuple):
    """System (14) with B = H + shift · metric."""

    context: Context
    metric: Metric
    hold: Hold
    floor: Array
    factor: Any
    shift: Array

    @classmethod
    def factored(cls, context: Context, metric: Metric, hold: Hold, shift: Array) -> "System":
        unfactored = cls(context, metric, hold, _floor(context, hold), None, shift)
        diagonal = hold.stiffness[: metric.own.size] + shift * metric.shifted + unfactored.trace
        return unfactored._replace(factor=unfactored.kkt.factor(diagonal))

    @property
    def trace(self) -> Array:
        """Of a shift. Below it, rounding would decide whether a singular matrix is definite."""
        return 10 * self.context.problem.eps * self.metric.own

    @property
    def arrays(self) -> Factored:
        return Factored(self.hold, self.floor, self.factor, self.shift)

    @property
    def softness(self) -> Array:
        """How far each slack yields to its multiplier. Infinite if nothing holds it."""
        n = self.context.point.x.size
        return jnp.where(self.hold.pinned[n:], 0, 1 / self.hold.stiffness[n:])

    @property
    def kkt(self) -> KKT:
        context, delta = self.context, self.context.sub.delta
        delta += on_inequalities(self.softness, delta)
        free = _free(context, self.hold)
        backend, jacobian = context.problem.backend, context.here.jacobian
        return KKT(backend, context.hessian, jacobian, delta, self.floor, free)

    def curvature(self, dx: Array) -> Array:
        """B dx."""
        return self.context.hessian.times(dx) + self.shift * self.metric.shifted * dx

    def solve(
        self, gradient: Array, defect: Array, move: Array | None = None, exact: bool = True
    ) -> Point:
        """The step that removes `gradient` and `defect`, while the pinned entries go by `move`."""
        context, softness = self.context, self.softness
        jacobian, n = context.here.jacobian, context.point.x.size
        a, b = -gradient[:n], -defect
        if move is not None:
            a -= context.hessian.times(move[:n])
            b += on_inequalities(move[n:], b) - jacobian.times(move[:n])
        if softness.size:
            # The row of a slack that nothing holds drops out, and its multiplier goes to zero.
            released = on_inequalities(jnp.where(softness < jnp.inf, 0, -gradient[n:]), b)
            a += jacobian.transpose_times(released)
            b -= on_inequalities(jnp.where(softness < jnp.inf, gradient[n:] * softness, 0), b)
        if exact:
            noise = _LIKELY * context.optimality.rounding.rows
            most = jnp.where(context.problem.hard.all(), _BRIEF_REFINEMENT, MOST_KRYLOV_STEPS)
            dx, dy = self.kkt.solve(self.factor, a, b, context.problem.eps**0.4, noise, most)
        else:
            dx, dy = self.kkt.solve_moderate(self.factor, a, b)
        dx = dx if move is None else dx + move[:n]
        if not softness.size:
            return Point(dx, softness, dy)

        # The slacks' step comes from whichever of its two equations is better conditioned.
        dy += released
        from_rows = of_inequalities(jacobian.times(dx) + context.sub.delta * dy + defect, softness)
        from_duals = -(gradient[n:] + of_inequalities(dy, softness)) * softness
        loose = softness > of_inequalities(context.units.penalty, softness)
        ds = jnp.where(loose, from_rows, from_duals)
        return Point(dx, ds if move is None else ds + move[n:], dy)


def _free(context: Context, hold: Hold) -> Array:
    x = context.point.x
    return (context.problem.movable(jnp.ones_like(x)) > 0) & ~hold.pinned[: x.size]


def _floor(context: Context, hold: Hold) -> Array:
    """The least δ with which each row leaves some digits of H in the condensed matrix."""
    problem, terms, units = context.problem, context.terms, context.units
    typical = terms.typical(units.objective)
    stiffness = hold.stiffness[: terms.unit.size] + typical / terms.unit**2
    reach = context.here.jacobian.row_sizes(
        jnp.where(_free(context, hold), lax.rsqrt(stiffness), 0)
    )
    limit = problem.backend.condition_limit(reach.dtype)
    floor = jnp.clip(reach**2, problem.eps * units.penalty, units.penalty) / limit
    # Without an objective the soft rows are the curvature, and there is none to protect.
    whole = ~terms.has_objective & (problem.omega >= problem.eps**0.5 * floor)
    floor = jnp.where(whole, jnp.minimum(floor, problem.omega), floor)
    # Soft rows that rise by one factor keep their relative weights. Otherwise each dependent row
    # has an eigenvalue of its own for conjugate gradients to find. They get there by going below
    # their floors, since a softer matrix would hide the curvature that dependent rows add.
    delta = jnp.where(problem.hard, 0, context.sub.delta)
    (rise,) = largest_each(floor * reciprocal(delta))
    spread = limit**_SPARED
    return jnp.where(problem.hard, floor, jnp.clip(rise * delta / spread, floor / spread, floor))
