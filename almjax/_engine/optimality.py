"""The test of success, which looks only at one point. Every method of `solve` ends through it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance as default_tolerance
from .._core.norms import ROUNDING, beyond, largest_each, norm, share
from .._core.rounded_data import DATA_ERROR
from .._problem import Problem
from .._solution import Residuals
from . import constants as k
from .evaluation import Evaluation, Terms
from .scaling import PointScales, resolution


class Optimality(NamedTuple):
    """How well the first-order conditions hold at a point."""

    residuals: Residuals
    scales: PointScales
    row_errors: Array
    row_rounding: Array
    """The rows' error from arithmetic."""
    row_noise: Array
    """Their error from arithmetic and from data in float32."""
    gradient_rounding: Array

    @property
    def error(self) -> Array:
        """The largest of the three relative residuals."""
        r = self.residuals
        return jnp.maximum(jnp.maximum(r.stationarity, r.feasibility), r.complementarity)


class NewtonCheck(NamedTuple):
    """What the Newton step from a point says of it."""

    size: Array
    """The largest of the step's `relative_moves`."""
    shift: Array
    """The multiple of each variable's own curvature that made the Hessian definite."""
    singular: Array
    """Whether a shift or rounding decides the step, so that its size shows nothing."""
    level: Array
    """Whether the gradient vanishes along such a step."""


def is_solution(error: Array, newton: NewtonCheck, tol: Array) -> Array:
    """Return whether a point with this `Optimality.error` and this Newton step is a success."""
    settled = jnp.where(newton.singular, newton.level, newton.size <= longest_step(tol))
    return (error <= tol) & settled & (newton.shift <= k.CURVATURE)


def rows_conflict(
    problem: Problem, optimality: Optimality, residual: Array, left: Array, tol: Array
) -> Array:
    """Return whether the linearised rows contradict each other, so that Newton's step is none.

    `left` is what the step leaves of their `residual`.
    """
    unexplained = beyond(left, optimality.row_noise + abs(residual) / 2)
    return (problem.hard & ~(unexplained <= k.CONFLICT * tol * optimality.scales.rows)).any()


def longest_step(tol: Array) -> Array:
    """Return the longest Newton step at a solution. A step of this size gains about `tol` in f."""
    return jnp.sqrt(k.STEP * tol)


def relative_moves(x: Array, dx: Array, scale: Array) -> Array:
    """Return each move beyond rounding, beside |x| kept within [FINEST, 1] `scale`."""
    rounding = ROUNDING * float(jnp.finfo(x.dtype).eps) * abs(x)
    return beyond(dx, rounding) / jnp.clip(abs(x), k.FINEST * scale, scale)


def assess(
    here: Evaluation, tol: Array, restoring: Array | bool = False, flat: Array | None = None
) -> Optimality:
    """Measure ∇f − Jᵀy = z, c + ωy = 0 and complementarity, each beside its own terms.

    While `restoring` feasibility, f counts for nothing. If f is `flat`, its data's rounding counts.
    """
    problem, terms, scales = here.problem, here.terms, PointScales.at(here, restoring)
    rounding = _gradient_noise(problem, terms, scales, tol, flat)
    errors = stationarity(problem, here.x, here.gradient, rounding, scales.x, scales.gradient)

    size = jnp.maximum(scales.rows, abs(here.margins))
    noise = _row_noise(problem, terms.rows, size * jnp.minimum(norm(here.x / scales.x), 1))
    violation = beyond(problem.violation(here.shifted_rows), noise)
    row_errors = share(violation, resolution(terms.rows, size))

    # A multiplier is measured by its largest part in the terms of any entry of the gradient.
    weights = problem.movable(1 / (scales.gradient + rounding / tol))
    multipliers = abs(here.y) * here.jacobian.row_sizes(weights)
    room = jnp.maximum(room_of_rows(problem, here.shifted_rows, here.y) - noise, 0)
    products = share(room, size) * jnp.minimum(multipliers, 1)
    # Multipliers of dependent rows may blow up, until their rounding hides every slope of f.
    forces = norm(jnp.where(problem.hard, here.y * scales.rows, 0))
    slopes = jnp.maximum(norm(here.f_gradient * scales.x), problem.user_units.objective)
    errors = jnp.where(problem.eps * forces > k.SWAMPED * slopes, 1, errors)
    residuals = Residuals(norm(errors), *largest_each(row_errors, products))
    arithmetic = ROUNDING * problem.eps * terms.rows
    return Optimality(residuals, scales, row_errors, arithmetic, noise, rounding)


def stationarity(
    problem: Problem, x: Array, gradient: Array, rounding: Array, scale: Array, terms: Array
) -> Array:
    """Return each entry of the gradient beside its `terms`.

    Near the bound that it points away from, an entry is that bound's multiplier, and only its
    product with the scaled gap must vanish.
    """
    errors = share(beyond(problem.movable(gradient), rounding), terms)
    if problem.bounds is None:
        return errors
    gap = jnp.where(gradient > 0, x - problem.bounds[0], problem.bounds[1] - x)
    return errors * jnp.minimum(beyond(gap, ROUNDING * problem.eps * abs(x)) / scale, 1)


def _gradient_noise(
    problem: Problem, terms: Terms, scales: PointScales, tol: Array, flat: Array | None
) -> Array:
    """Return the error in each entry of ∇f − Jᵀy.

    A linear solve finds each multiplier only to a share of the largest slope. Multipliers of
    dependent rows may have blown up, and their rounding must not hide a slope of f.
    """
    eps, steepest = ROUNDING * problem.eps, scales.objective / scales.x
    least, most = max(problem.eps, k.MULTIPLIER_ERROR), k.LOOSE * tol
    of_multipliers = jnp.clip(eps * terms.dual, least * steepest, most * steepest)
    noise = eps * terms.gradient + jnp.where(terms.dual > 0, of_multipliers, 0)
    if flat is None:
        return noise
    of_data = DATA_ERROR * norm((terms.gradient + terms.dual) * scales.x) / scales.x
    return noise + jnp.where(flat, jnp.minimum(of_data, k.MOST_NOISE * steepest), 0)


def _row_noise(problem: Problem, terms: Array, size: Array) -> Array:
    """Return the error in each row.

    A step spreads a clash of rounded data over all the rows that take part in it. So even a row
    whose own terms vanish is known only to the data's rounding of its typical `size`.
    """
    arithmetic = ROUNDING * problem.eps * terms
    if problem.rounded is None:
        return arithmetic
    of_data = problem.rounded.error * jnp.maximum(terms, size)
    return arithmetic + jnp.minimum(of_data, k.MOST_NOISE * size)


def room_of_rows(problem: Problem, rows: Array, y: Array) -> Array:
    """How far each inequality lies within the limit that its multiplier belongs to."""
    if problem.limits is None:
        return jnp.where(problem.is_ineq, rows, 0) if problem.n_ineq else jnp.zeros_like(rows)
    lower, upper = problem.limits
    return jnp.where((y != 0) & (lower < upper), jnp.where(y > 0, rows - lower, upper - rows), 0)


def curvature_error(gradient: Array) -> Array:
    """Return the error of the scaled Hessian at a solution that leaves this scaled `gradient`.

    Beside a curved valley of minimisers, the curvature along it is about as large as the gradient,
    though on the valley it is zero. A gradient above the default tolerance says nothing of that.
    """
    converged = gradient <= k.LOOSE * default_tolerance(None, gradient.dtype)
    return jnp.where(converged, k.VALLEY_CURVATURE * gradient, 0)
