"""The primal-dual merit function of the subproblem, a form of the paper's (15):

    M(x, y) = f − yᵀ(c − ω̃λ) − δ|y|²/2 + Σ w r²/2,      r = c + ωλ + δ(y − λ).

With w = 2/δ this is f + (|c − ω̃λ|² + |r|²)/(2δ), and the Newton step always descends on it.
A tiny ω makes that too strict for long steps along curved rows. So a soft row's w starts mild and
is raised only as far as descent needs, and only for the linear part of r. The mild w doubles at
each step, and so M is soon the paper's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import beyond, sum_each
from .context import Context
from .subproblem import Point, minus_slacks

_MILDEST = 1e4  # A soft row's first w, in the penalty's unit.


class Merit(NamedTuple):
    context: Context
    weights: Array
    mild: Array
    """The weights for what the rows' curvature adds to r."""
    slope: Array
    """Along the step, with the barrier's."""
    noise: Array
    """The most that rounding can change M by."""
    faint: Array
    """The least."""
    d_rows: Array
    """J dx."""

    def d_defect(self, step: Point) -> Array:
        """The change in r along the step, to first order."""
        return minus_slacks(self.d_rows, step.s) + self.context.sub.delta * step.y

    def change(self, trial: Point, f: Array, rows: Array, linear: Array) -> tuple[Array, Array]:
        """M(trial) − M(point) without the barrier, and the change in r, of which `linear` is part.

        Differences are formed before squares, because the terms can dwarf their change.
        """
        context = self.context
        point, defect, delta = context.point, context.defect, context.sub.delta
        rounding = context.optimality.rounding.rows
        dy = trial.y - point.y
        dc = minus_slacks(rows - context.here.rows, trial.s - point.s)
        dr = dc + delta * dy
        squared = lambda d: beyond(defect + d, rounding) ** 2 - beyond(defect, rounding) ** 2
        squares = self.mild * squared(dr) + (self.weights - self.mild) * squared(linear)
        terms = squares / 2 - point.y * dc - dy * (defect + dc + delta * dy / 2)
        return f - context.here.f + terms.sum(), dr

    def across(self, dx: Array, escaping: Array) -> "Merit":
        """For a step `dx` that may be an escape, which only the true M can judge."""
        sharp = 2 / self.context.sub.delta
        return self._replace(
            weights=jnp.where(escaping, sharp, self.weights),
            mild=jnp.where(escaping, sharp, self.mild),
            d_rows=self.context.here.jacobian.times(dx),
        )


def merit_along(context: Context, step: Point, barrier_pull: Array | float, steps: Array) -> Merit:
    """`steps` counts those of this attempt."""
    here, y, defect = context.here, context.point.y, context.defect
    rounding, eps = context.optimality.rounding.rows, context.problem.eps
    sharp, clear = 2 / context.sub.delta, beyond(defect, rounding)
    mild = _MILDEST * jnp.exp2(steps.astype(y.dtype)) / context.units.penalty
    relaxed = context.terms.has_objective & ~context.problem.hard
    mild = jnp.where(relaxed, jnp.minimum(sharp, mild), sharp)
    (along,) = sum_each((context.gradient + barrier_pull) * step.primal)
    dual, at_mild, extra = sum_each(defect * step.y, mild * defect**2, (sharp - mild) * defect**2)
    ascent = along - dual
    blend = jnp.clip(jnp.nan_to_num((2 * ascent - at_mild) / extra), 0, 1)
    weights = mild + blend * (sharp - mild)
    descent, blur, size = sum_each(
        weights * abs(defect) * clear,
        (abs(y) + weights * clear) * rounding,
        abs(y * here.rows) + weights * defect**2,
    )
    # At a minimum the slopes vanish, but f may still be a difference of terms as large as xᵀ|H|x.
    slopes = context.terms.slopes + jnp.where(context.solved, context.terms.in_gradient, 0)
    in_f = abs(here.f) + jnp.sum(slopes * abs(context.point.x))
    return Merit(
        context,
        weights,
        mild,
        slope=jnp.minimum(ascent - descent, 0),
        noise=4 * eps * in_f + blur,
        faint=4 * eps * (abs(here.f) + size),
        d_rows=here.jacobian.times(step.x),
    )
