"""The optimality conditions of the user's problem, measured at one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.checks import tolerance as default_tolerance
from .._core.norms import beyond, largest_each, norm, share
from .._core.rounded_data import DATA_ERROR
from .._problem import ACTIVE, INACTIVE, WEAK, Problem, Units
from .._solution import Residuals
from . import constants as k
from .evaluation import Terms
from .units import resolution


class Optimality(NamedTuple):
    residuals: Residuals
    row_errors: Array
    row_rounding: Array
    """The rows' error from arithmetic."""
    row_noise: Array
    """Their error from arithmetic and from data in float32."""
    gradient_rounding: Array
    gradient_unit: Array
    """What stationarity compares each entry of the gradient with."""

    @property
    def error(self) -> Array:
        r = self.residuals
        return jnp.maximum(jnp.maximum(r.stationarity, r.feasibility), r.complementarity)


def assess(
    problem: Problem,
    x: Array,
    y: Array,
    rows: Array,
    gradient: Array,
    terms: Terms,
    units: Units,
    tol: Array,
    steepest: Array | None = None,
    flat: Array | None = None,
) -> Optimality:
    """Measure ∇f − Jᵀy = z, c + ωy = 0 and complementarity. `gradient` is ∇f − Jᵀy.

    `steepest` is a limit on the unit of each slope. If f is `flat`, its data's rounding counts.
    """
    eps, margins = k.ROUNDING * problem.eps, problem.margins(rows)
    # Multipliers add to the rounding only as far as −c/ω confirms them. Others may have blown up.
    confirmed = jnp.where(problem.hard, 0, jnp.minimum(abs(y), abs(margins) / problem.omega))
    most = k.LOOSE * tol * jnp.maximum(units.objective, norm(confirmed * units.rows)) / units.x
    rounding = eps * terms.gradient + jnp.minimum(eps * terms.dual, most)
    if flat is not None:
        noise = DATA_ERROR * norm((terms.gradient + terms.dual) * units.x)
        rounding += jnp.where(flat, jnp.minimum(noise, k.MOST_NOISE * units.objective), 0) / units.x
    slope, unit = beyond(problem.movable(gradient), rounding), units.objective / units.x
    unit = jnp.minimum(terms.gradient + terms.dual + k.LEAST_SLOPE * unit, unit)
    unit = unit if steepest is None else jnp.minimum(unit, steepest + terms.dual)
    stationarity = share(slope, unit)

    # A gap is small if its product with its multiplier is small beside f.
    gap_unit = resolution(jnp.sum(terms.gradient * abs(x)), units.objective)
    if problem.bounds is not None:
        # What is left of the gradient is the multiplier of the bound that it points away from.
        gap = jnp.where(gradient > 0, x - problem.bounds[0], problem.bounds[1] - x)
        stationarity = jnp.fmin(stationarity, beyond(gap, eps * abs(x)) * slope / gap_unit)

    shifted = rows + problem.omega * y
    noise = _row_noise(problem, terms.rows, units.rows)
    violation = beyond(problem.violation(shifted), noise)
    row_errors = share(violation, resolution(terms.rows, units.rows))
    room = jnp.maximum(room_of_rows(problem, shifted, y) - noise, 0)
    products = share(room * abs(y), gap_unit)
    residuals = Residuals(norm(stationarity), *largest_each(row_errors, products))
    return Optimality(residuals, row_errors, eps * terms.rows, noise, rounding, unit)


def _row_noise(problem: Problem, terms: Array, unit: Array) -> Array:
    """Return the error in each row.

    A step spreads a clash of rounded data over all the rows that take part in it. So even a row
    whose own terms vanish is known only to the data's rounding of its unit.
    """
    arithmetic = k.ROUNDING * problem.eps * terms
    if problem.rounded is None:
        return arithmetic
    of_data = problem.rounded.error * jnp.maximum(terms, unit)
    return arithmetic + jnp.minimum(of_data, k.MOST_NOISE * unit)


def room_of_rows(problem: Problem, rows: Array, y: Array) -> Array:
    """How far each inequality lies within the limit that its multiplier belongs to."""
    if problem.limits is None:
        return jnp.where(problem.is_ineq, rows, 0) if problem.n_ineq else jnp.zeros_like(rows)
    lower, upper = problem.limits
    return jnp.where((y != 0) & (lower < upper), jnp.where(y > 0, rows - lower, upper - rows), 0)


def activity(gap: Array, multiplier: Array, held: Array | bool, tol: Array) -> Array:
    """Classify constraints by their scaled gaps and multipliers.

    In a weakly active one both vanish: to the tolerance, or within a barrier at the same rate.
    One that the method has `held` may be active at any gap, as in a solve that is cut short.
    """
    small, held = k.LOOSE * tol, held | (gap < jnp.sqrt(tol))
    touching = gap <= jnp.clip(10 * multiplier, small, jnp.sqrt(small))
    weak = touching & (multiplier <= jnp.maximum(10 * gap, small))
    return jnp.where(weak, WEAK, jnp.where(held & (multiplier > gap), ACTIVE, INACTIVE))


def activity_between(
    limits: tuple[Array, Array], value: Array, unit: Array, multiplier: Array, tol: Array
) -> Array:
    """`activity` for a method that keeps no active set. The multiplier is scaled and signed."""
    gaps = (value - limits[0]) / unit, (limits[1] - value) / unit
    sides = zip(gaps, (multiplier, -multiplier), strict=True)
    lower, upper = (activity(*side, held=False, tol=tol) for side in sides)
    return jnp.where(limits[0] == limits[1], ACTIVE, jnp.maximum(lower, upper))


def step_size(x: Array, dx: Array, unit: Array) -> Array:
    """The largest move of a variable, beyond its rounding and beside its unit."""
    rounding = k.ROUNDING * float(jnp.finfo(x.dtype).eps) * abs(x)
    return norm(beyond(dx, rounding) / jnp.clip(abs(x), k.FINEST * unit, unit))


def curvature_error(gradient: Array) -> Array:
    """Return the error of the scaled Hessian at a solution that leaves this scaled `gradient`.

    Beside a curved valley of minimisers, the curvature along it is about as large as the gradient,
    though on the valley it is zero. A gradient above the default tolerance says nothing of that.
    """
    converged = gradient <= k.LOOSE * default_tolerance(None, gradient.dtype)
    return jnp.where(converged, k.VALLEY_CURVATURE * gradient, 0)


def tolerance(tol: Array, loose: Array) -> Array:
    return jnp.where(loose, k.LOOSE * tol, tol)


def is_solution(error: Array, step: Array, shift: Array, tol: Array, loose: Array) -> Array:
    """The test of success. `step` is Newton's, with a Hessian that `shift` made definite."""
    longest = jnp.where(loose, jnp.sqrt(k.LOOSE * tol), k.STEP * tol)
    return (error <= tolerance(tol, loose)) & (step <= longest) & (shift <= k.CURVATURE)
