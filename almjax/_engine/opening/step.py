"""One Newton step, from one factorisation and one solve.

Every constraint a(x) enters in the same way, through a weight w and the multiplier that it would
have after the step:

    z⁺ = z − w (a + Δa) + p.

An equality or a held constraint has w = 1/ω̃ and p = 0, which is MALM's update. Within the barrier,
w = z/s and p = μ/s for the slack s, which is Newton's step on s z = μ. A constraint that is left
out has z⁺ = 0. So steps on an active set and barrier steps differ only in their numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.norms import largest_each, norm
from ..._linear.interface import Hessian, Jacobian
from ..._problem import Problem, Units
from .. import constants as k
from ..optimality import relative_moves
from ..scaling import magnitudes, positive_or
from .limits import Limits, net, total

_LEAP = 1e2  # A scaled change in a multiplier beyond this shows that the held rows conflict.


class Point(NamedTuple):
    """The primal and dual variables, or a step in them. The last two are shaped as `Limits`."""

    x: Array
    y: Array
    """The equalities' multipliers."""
    slacks: Array
    """They are 1 outside the barrier."""
    z: Array


class Expansion(NamedTuple):
    """The problem to second order at a point."""

    problem: Problem
    limits: Limits
    point: Point
    y: Array
    """The multipliers of all rows."""
    f: Array
    rows: Array
    """c + ωy and g + ωy."""
    gaps: Array
    f_gradient: Array
    jacobian: Jacobian
    hessian: Hessian
    units: Units

    @classmethod
    def at(cls, problem: Problem, limits: Limits, point: Point) -> "Expansion":
        """The user's units are trusted for x. The rows and f are scaled by their derivatives."""
        x, y = point.x, limits.on_rows(point.y, net(point.z))
        (f, rows, gradient, jacobian), hessian = problem.expand(x, y)
        scale, rows = magnitudes(problem, x), rows + problem.omega * y
        objective = norm((abs(gradient) + abs(hessian.diagonal()) * scale) * scale)
        units = Units(scale, positive_or(jacobian.row_sizes(scale), 1), positive_or(objective, 1))
        gaps = limits.gaps(limits.over_v(x, rows))
        return cls(problem, limits, point, y, f, rows, gaps, gradient, jacobian, hessian, units)

    @property
    def v_units(self) -> Array:
        return self.limits.over_v(self.units.x, self.units.rows)


class Step(NamedTuple):
    """A Newton step and its sizes. They are NaN if the matrix was not definite."""

    direction: Point
    stride: Array
    """The largest move of a variable, beside its scale."""
    size: Array
    """The largest of the `relative_moves`, by which the test of success judges a step."""
    dual_size: Array
    """The largest scaled change in a row's multiplier."""
    shift: Array
    """The scaled multiple of the identity that was added to the Hessian."""
    shifted: Array
    """Whether that was more than a guard against rounding."""

    @property
    def definite(self) -> Array:
        return jnp.isfinite(self.stride)

    @property
    def change(self) -> Array:
        return jnp.maximum(self.size, self.dual_size)

    @property
    def leaps(self) -> Array:
        return self.dual_size > _LEAP

    @property
    def longest(self) -> Array:
        """The length that the limit on a step allows."""
        return k.REACH / jnp.maximum(self.stride, k.REACH)


def omega_tilde(problem: Problem) -> float:
    """Return the scaled ω̃, which is about the smallest that a factorisation copes with."""
    return problem.eps**0.56


def newton_step(here: Expansion, held: Array, barrier: Array, mu: Array, shift: Array) -> Step:
    """Return the step, which is NaN unless the shifted Hessian is definite along the held rows.

    The constraints that are neither `held` nor in the `barrier` are left out.
    """
    problem, limits, units, point = here.problem, here.limits, here.units, here.point
    metric, n_eq = units.objective / (units.x * units.x), problem.n_eq
    of_rows = units.objective / omega_tilde(problem) / (units.rows * units.rows)
    # A bound's weight stands on the diagonal, where it may be far larger without harm.
    stiffness = limits.over_v(metric * problem.eps**-0.75, of_rows)
    inverse = jnp.where(barrier, 1 / point.slacks, 0)
    w = jnp.where(held, stiffness, point.z * inverse)
    pushes = jnp.where(held | barrier, mu * inverse - w * here.gaps, -point.z)

    # A soft row's value c + ωy also moves with its multiplier.
    weights = limits.on_rows(of_rows[:n_eq], total(w))
    softening = 1 / (1 + weights * problem.omega)
    weights *= softening
    dy = limits.on_rows(-of_rows[:n_eq] * here.rows[:n_eq], net(pushes)) * softening

    # Where data in float32 hide a flat valley, the least shift keeps the steps from converging.
    least = 0 if problem.rounded is None else k.CURVATURE * (problem.rounded.error > 0)
    shifted, shift = shift > 0, shift + least + 10 * problem.eps
    diagonal = limits.on_x(total(w)) + shift * metric
    factor = problem.backend.factor(here.hessian, here.jacobian, diagonal, weights)
    forces = here.jacobian.transpose_times(here.y + dy) + limits.on_x(net(point.z + pushes))
    dx = problem.backend.solve(here.hessian, here.jacobian, factor, forces - here.f_gradient)
    change = here.jacobian.times(dx)
    dy -= weights * change
    d_gaps = limits.inward(limits.over_v(dx, change + problem.omega * dy))
    d_slacks = jnp.where(limits.exists, here.gaps + d_gaps - point.slacks, 0)
    direction = Point(dx, dy[:n_eq], d_slacks, pushes - w * d_gaps)
    stride, size = largest_each(dx / units.x, relative_moves(point.x, dx, units.x))
    return Step(direction, stride, size, norm(dy * units.rows) / units.objective, shift, shifted)
