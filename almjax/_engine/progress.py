"""Whether a run still makes progress: in the violation, in the objective or in the error."""

import jax.numpy as jnp
from jax import Array

from .._core.norms import beyond, largest_each, sum_each
from . import constants as k
from .iterate import Iterate
from .state import Records


def blank_records(rows: Array) -> Records:
    never = jnp.full((), jnp.inf, rows.dtype)
    return Records(jnp.full_like(rows, never), never, never, jnp.int32(0))


def note_progress(records: Records, it: Iterate, newton_step: Array, damping: Array) -> Records:
    """`newton_step` is the size of the step from here. Records are kept in the user's units."""
    here, problem, unit = it.here, it.problem, it.units.rows
    violation = beyond(problem.violation(here.shifted_rows), it.optimality.row_noise)
    least, largest = largest_each(records.violation / unit, violation / unit)
    ratio, square, penalty = sum_each(
        (violation / records.violation) ** 2, (violation / unit) ** 2, problem.penalty(here.rows)
    )
    less_violated = (ratio < 0.9**2) & (least > it.tol)

    objective = here.f + penalty
    margin = 1e-6 * jnp.minimum(it.units.objective, abs(objective))
    fair = largest <= jnp.maximum(10 * least, 1e-3)
    lower = (objective < records.objective - margin) & fair

    # Once the conditions hold, only a shorter step is progress.
    unmet = jnp.where(it.optimality.error > it.tol, it.optimality.error, 0)
    error = unmet + jnp.minimum(newton_step, 1) * it.tol
    closer = error < records.error / 2

    # Heavily damped steps gain a little for ever, as they zigzag along a kink.
    damped = damping > k.HEAVY_DAMPING
    progress = (less_violated | lower & ~it.converged | closer) & ~damped
    size = jnp.maximum(jnp.sqrt(square), problem.eps)
    return Records(
        violation=jnp.where(less_violated, unit * size, records.violation),
        objective=jnp.where(less_violated | lower, objective, records.objective),
        error=jnp.where(closer, error, records.error),
        idle=jnp.where(progress, 0, records.idle + 1 + damped),
    )
