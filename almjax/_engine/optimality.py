"""The optimality conditions of the user's problem. Only these decide success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.problem import Linearisation, Problem, largest
from .._solution import Residuals
from .scaling import Scales, sizes

# A constraint is active if its scaled multiplier exceeds its scaled gap by this factor. The two
# are alike for a weakly active one, which so counts as inactive.
_DECISIVE = 100


class Rounding(NamedTuple):
    """What floating point cannot resolve, in the rows and in the Lagrangian's gradient."""

    rows: Array
    gradient: Array


class Optimality(NamedTuple):
    residuals: Residuals
    gradient_unit: Array
    """What each entry of the Lagrangian's gradient is measured against."""
    rounding: Rounding
    row_sizes: Array
    row_errors: Array
    y: Array
    z: Array
    active: tuple[Array, Array]

    @property
    def error(self) -> Array:
        r = self.residuals
        return jnp.maximum(jnp.maximum(r.stationarity, r.feasibility), r.complementarity)


def beyond(value: Array, noise: Array) -> Array:
    """The part of |value| that rounding does not explain."""
    return jnp.maximum(abs(value) - noise, 0)


def admissible(problem: Problem, y: Array) -> Array:
    """y with no negative multiplier for an inequality."""
    return jnp.where(problem.is_ineq, jnp.maximum(y, 0), y) if problem.n_ineq else y


def assess(
    problem: Problem,
    here: Linearisation,
    x: Array,
    y: Array,
    initial: Scales,
    curvature: Array,
    tol: Array,
) -> Optimality:
    """Measure ∇f − Jᵀy = z, c + ωy = 0 and complementarity.

    Residuals are absolute, or relative for a function that is smaller than 1 throughout.
    `curvature` is roughly |H||x|, by which the rounding of x disturbs the gradient.
    """
    eps, size, least = jnp.finfo(x.dtype).eps, sizes(x), initial.at_most_one()
    y = admissible(problem, y)
    pulls = here.jacobian.column_sizes(abs(y))
    row_sizes = here.jacobian.row_sizes(problem.movable(size))
    # Runaway multipliers would excuse any residual; only those that −c/ω confirms may.
    confirmed = jnp.where(problem.omega > 0, jnp.minimum(abs(y), abs(here.rows) / problem.omega), 0)
    penalty_force = largest(confirmed * row_sizes)
    slopes = abs(problem.movable(here.gradient))
    # Without an objective, this is a least-squares problem whose terms are the penalty's.
    slopes = jnp.where(largest(slopes) > 0, slopes, jnp.minimum(pulls, penalty_force / size))
    steepest = largest(slopes * size)
    # A slope that is slight only because x is huge, as of −log x, is not a zero.
    large = 1e3 * jnp.clip(steepest, 1, jnp.maximum(initial.objective, 1))
    floor = least.objective * jnp.minimum(large / size, 1)
    unit = jnp.maximum(jnp.minimum(jnp.maximum(slopes, pulls), steepest / size), floor)
    unit = jnp.minimum(unit, jnp.maximum(largest(slopes), least.objective))

    trusted = jnp.maximum(jnp.maximum(steepest, initial.objective), penalty_force)
    rounding = Rounding(
        4 * eps * (here.jacobian.row_sizes(abs(x)) * 2 + abs(here.rows)),
        jnp.minimum(16 * eps * (pulls + curvature), 100 * jnp.maximum(tol, eps) * trusted / size),
    )

    gradient = here.gradient - here.jacobian.transpose_times(y)
    stationarity = beyond(problem.movable(gradient), rounding.gradient) / unit
    complementarity = jnp.zeros((), x.dtype)
    z, held = jnp.zeros_like(x), jnp.zeros(x.shape, bool)
    if problem.bounds is not None:
        # What is left of the gradient is the multiplier of the bound that it points away from.
        lower, upper = problem.bounds
        gap = beyond(jnp.where(gradient > 0, x - lower, upper - x), 4 * eps * abs(x)) / size
        held = (_DECISIVE * gap < jnp.minimum(abs(gradient) / unit, 1)) | (lower == upper)
        complementarity = largest(jnp.where(gap < 1, gap * jnp.minimum(stationarity, 1), 0))
        stationarity = jnp.where(gap < 1, 0, stationarity)
        z = jnp.where(gap < 1, gradient, 0)

    shifted = here.rows + problem.omega * y
    row_errors = beyond(problem.violation(shifted), rounding.rows) / least.rows
    binding = ~problem.is_ineq
    if problem.n_ineq:
        room = jnp.where(problem.is_ineq, jnp.maximum(shifted - rounding.rows, 0), 0)
        force = y * row_sizes / jnp.maximum(steepest, least.objective)
        binding |= _DECISIVE * room < force * row_sizes
        product = y * room / least.objective
        complementarity = jnp.maximum(
            complementarity, largest(jnp.minimum(product, room / least.rows))
        )

    residuals = Residuals(largest(stationarity), largest(row_errors), complementarity)
    return Optimality(residuals, unit, rounding, row_sizes, row_errors, y, z, (binding, held))
