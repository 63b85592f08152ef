"""The optimality conditions of the user's problem, measured at one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import beyond, largest_each, norm, share
from .._core.problem import Problem, Units
from .._solution import Residuals
from . import constants as k
from .evaluation import Terms
from .units import resolution


class Optimality(NamedTuple):
    residuals: Residuals
    row_errors: Array
    row_rounding: Array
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
) -> Optimality:
    """Measure ∇f − Jᵀy = z, c + ωy = 0 and complementarity. `gradient` is ∇f − Jᵀy."""
    eps = k.ROUNDING * problem.eps
    # Multipliers excuse a residual only as far as −c/ω confirms them. Others may have blown up.
    confirmed = jnp.where(problem.hard, 0, jnp.minimum(abs(y), abs(rows) / problem.omega))
    excusable = k.LOOSE * tol * jnp.maximum(units.objective, norm(confirmed * units.rows)) / units.x
    rounding = eps * terms.gradient + jnp.minimum(eps * terms.forces, excusable)
    slope, unit = beyond(problem.movable(gradient), rounding), units.objective / units.x
    unit = jnp.minimum(terms.gradient + terms.forces + k.FAINT * unit, unit)
    stationarity = share(slope, unit)

    # A gap is small if what it is worth in f, its product with its multiplier, is.
    worth = resolution(jnp.sum(terms.gradient * abs(x)), units.objective)
    if problem.bounds is not None:
        # What is left of the gradient is the multiplier of the bound that it points away from.
        gap = jnp.where(gradient > 0, x - problem.bounds[0], problem.bounds[1] - x)
        stationarity = jnp.fmin(stationarity, beyond(gap, eps * abs(x)) * slope / worth)

    shifted = rows + problem.omega * y
    clear = beyond(shifted, eps * terms.rows)
    has_room = problem.is_ineq & (shifted > 0) if problem.n_ineq else False
    row_errors = share(jnp.where(has_room, 0, clear), resolution(terms.rows, units.rows))
    products = share(jnp.where(has_room, clear * abs(y), 0), worth)
    residuals = Residuals(norm(stationarity), *largest_each(row_errors, products))
    return Optimality(residuals, row_errors, eps * terms.rows, rounding, unit)


def step_size(x: Array, dx: Array, unit: Array) -> Array:
    """The largest move of a variable, beyond its rounding and beside its unit."""
    rounding = k.ROUNDING * float(jnp.finfo(x.dtype).eps) * abs(x)
    return norm(beyond(dx, rounding) / jnp.clip(abs(x), k.FINEST * unit, unit))


def tolerance(tol: Array, loose: Array) -> Array:
    return jnp.where(loose, k.LOOSE * tol, tol)


def is_solution(error: Array, step: Array, shift: Array, tol: Array, loose: Array) -> Array:
    """The test of success. `step` is Newton's, with a Hessian that `shift` made definite."""
    longest = jnp.where(loose, jnp.sqrt(k.LOOSE * tol), k.STEP * tol)
    return (error <= tolerance(tol, loose)) & (step <= longest) & (shift <= k.CURVATURE)
