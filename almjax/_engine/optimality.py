"""The optimality conditions of the user's problem, at the current point.

Each condition is measured twice. Strictly, against the terms that cancel in it: that is the
relative change in the problem's coefficients that would make the point exact. And loosely,
against the problem's units, for the conditions whose terms all vanish at the solution. A gap
or a violation is then small only if what it is worth in f, its product with its multiplier, is too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import beyond, largest_each, reciprocal, share
from .._core.problem import Linearisation, Problem, Units
from .._solution import Residuals
from .terms import Terms

_AIM = 1e-2  # Terms in x count this much less, as an error in x is amplified by the conditioning.
_RUNAWAY = 100  # Multipliers that pull this much harder than f are no excuse for a residual.
_FAINT = 1e-4  # A force this small in its unit excuses a gap in proportion.
_COLLAPSED = 1e-4  # A row's slope has vanished when it is this share of the row's unit.
_DECISIVE = 100  # By how much an active wall's force exceeds its gap, in their units.


class Rounding(NamedTuple):
    """What floating point cannot resolve, in the rows and in the Lagrangian's gradient."""

    rows: Array
    gradient: Array


class Optimality(NamedTuple):
    residuals: Residuals
    """The loose measures."""
    excess: Array
    """The same, over the conditions that fail their strict measure. 0 if none does."""
    gradient_unit: Array
    """What the loose measure divides each entry of the gradient by."""
    rounding: Rounding
    row_errors: Array
    """Strict."""
    rows_hold: Array
    """Strictly, or for a row whose terms all vanish, nearly to rounding."""
    force: Array
    """How much the soft rows' penalties change with the variables."""
    y: Array
    z: Array
    active: tuple[Array, Array]

    @property
    def error(self) -> Array:
        r = self.residuals
        return jnp.maximum(jnp.maximum(r.stationarity, r.feasibility), r.complementarity)


def assess(
    problem: Problem,
    here: Linearisation,
    terms: Terms,
    units: Units,
    *,
    x: Array,
    y: Array,
    gradient: Array,
    tol: Array,
    least_slope: Any = 0.0,
) -> Optimality:
    """Measure ∇f − Jᵀy = z, c + ωy = 0 and complementarity.

    `y` is admissible, `gradient` is ∇f − Jᵀy, and `least_slope` a floor for its unit.
    """
    eps, unit, objective = problem.eps, terms.unit, units.objective
    in_rows = terms.in_rows + abs(here.rows)
    soft = lambda v: jnp.where(problem.hard, 0, v / problem.omega)
    # Only multipliers that −c/ω confirms are trusted beyond the size of f.
    (force,) = largest_each(jnp.minimum(abs(y), soft(abs(here.rows))) * units.rows)
    stake = jnp.maximum(objective, force)
    trusted = stake / unit
    forces = terms.slopes + terms.pulls
    whole = forces + terms.in_gradient
    whole += jnp.where(terms.has_objective, 0, here.jacobian.column_sums(soft(in_rows)))
    rounding = Rounding(4 * eps * in_rows, 8 * jnp.minimum(eps * whole, 10 * tol * trusted))
    whole = jnp.minimum(whole, _RUNAWAY * trusted)

    slope = beyond(problem.movable(gradient), rounding.gradient)
    local = jnp.where(terms.has_objective, jnp.minimum(objective, terms.steepest), objective)
    strict = share(slope, jnp.minimum(whole, forces + _AIM * whole))
    gradient_unit = jnp.maximum(jnp.maximum(local / unit, whole), least_slope)
    loose = share(slope, gradient_unit)
    z, held = jnp.zeros_like(x), jnp.zeros(x.shape, bool)
    if problem.bounds is not None:
        # What is left of the gradient is the multiplier of the bound that it points away from.
        lower, upper = problem.bounds
        gap = beyond(jnp.where(gradient > 0, x - lower, upper - x), 2 * eps * abs(x))
        pressed = (strict > tol**0.5) & (slope > _DECISIVE * terms.diagonal * gap)
        held = jnp.where(gap == 0, slope > 0, pressed & (gap < tol**0.5 * unit))
        held |= lower == upper
        z = jnp.where(held | (gap < loose * unit) & (loose > tol), gradient, 0)
        gap = jnp.minimum(gap, unit)
        strict = jnp.minimum(strict, share(gap, abs(x)))
        near = gap / unit * jnp.minimum(1, loose / _FAINT)
        loose = jnp.minimum(loose, jnp.maximum(near, share(_AIM * gap * slope, stake)))
    loose = jnp.minimum(loose, strict)
    stationarity, excess = largest_each(loose, jnp.where(strict > tol, loose, 0))

    shifted = here.rows + problem.omega * y
    violation = beyond(problem.violation(shifted), rounding.rows)
    # A soft row's error is an error in y, which matters as far as it upsets the gradient.
    leverage = here.jacobian.row_sizes(problem.movable(reciprocal(whole)))
    row_errors = share(violation, in_rows + problem.omega * reciprocal(leverage))
    worth = share(_AIM * abs(y) * violation, stake)
    infeasible = jnp.minimum(row_errors, jnp.maximum(share(violation, terms.reach), worth))
    failing = jnp.where(row_errors > _AIM * tol, infeasible, 0)
    slack, binding = jnp.zeros_like(y), ~problem.is_ineq
    if problem.n_ineq:
        room = jnp.where(problem.is_ineq, jnp.maximum(shifted - rounding.rows, 0), 0)
        weight = jnp.where(y > 0, y * leverage, 0)
        strict, scaled = jnp.minimum(share(room, in_rows), weight), abs(y) / units.multipliers
        slack = jnp.minimum(room / units.rows * jnp.minimum(1, scaled / _FAINT), scaled)
        slack = jnp.minimum(slack, strict)
        failing = jnp.maximum(failing, jnp.where(strict > tol, slack, 0))
        binding |= weight > _DECISIVE * share(room, jnp.maximum(in_rows, units.rows)) + 10 * eps
    # A row whose slope vanishes too may have a tiny positive minimum, as x² + 1e-24 has.
    negligible = jnp.where(terms.reach > _COLLAPSED * units.rows, eps**0.75, eps**1.5)
    vanishing = jnp.where(row_errors > tol, infeasible / negligible, 0)
    feasibility, complementarity, failing, vanishing = largest_each(
        infeasible, slack, failing, vanishing
    )

    residuals = Residuals(stationarity, feasibility, complementarity)
    return Optimality(
        residuals=residuals,
        excess=jnp.maximum(excess, failing),
        gradient_unit=gradient_unit,
        rounding=rounding,
        row_errors=row_errors,
        rows_hold=vanishing <= 1,
        force=force,
        y=y,
        z=z,
        active=(binding, held),
    )
