"""What a round of steps has achieved, and whether that ends the solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._status import Status, first_status
from .._transforms.branching import when
from ._certificates import is_infeasible, is_unbounded
from ._confirmation import Candidates, confirm
from ._optimality import Criterion, Residuals
from ._parts import Parts, each
from ._splitting import Iterate
from ._term import Augmentation

_SETTLED = 1e-3  # A residual that changes by less than this share in a round may never close.
_DRIFTING = 0.9  # Likewise a dual residual that keeps this share.


class Progress(NamedTuple):
    before: Iterate
    after: Iterate
    rhos: Array
    """The ρ of each row."""
    moves: list[Array]
    """Of λ, of By and of each linearised block, in the norm in which ADMM contracts."""
    proximal_move: Array
    """The square of the linearised blocks' moves, less what the rows see of them."""
    residuals: Residuals
    maxima: Parts
    """The largest that each residual's terms have been."""
    allowed: Array
    """The largest error that passes, in each row."""
    primal_excess: Array
    """At most 1 when every entry is within the tolerance."""
    dual_excess: Array
    gap: Array
    """The primal residual relative to its terms, in equilibrated units."""
    drift: Array
    """The dual residual, in equilibrated units."""


def review(
    criterion: Criterion,
    before: Iterate,
    after: Iterate,
    rhos: Array,
    augmentations: list[Augmentation],
    maxima: Parts,
) -> Progress:
    problem, largest = criterion.problem, criterion.problem.devices.largest
    after, inner = problem.refresh(after)
    dx, dy, dual_change = each(jnp.subtract, after.values, before.values)
    root, by = jnp.sqrt(rhos), problem.g.coupling.times(dy)
    moves, proximal_move = [dual_change / root, root * by], jnp.zeros_like(criterion.tol)
    for side, augmentation, change in zip(problem.sides, augmentations, (dx, dy), strict=True):
        if side.is_linearised:
            whole, seen = (
                jnp.sqrt(augmentation.diagonal) * change,
                root * side.coupling.times(change),
            )
            moves.append(whole)
            proximal_move += whole @ whole - seen @ seen

    residuals = criterion.measure(after, inner)
    # The moves sum the round's residuals, so they show terms that have vanished before its end.
    moved = abs(dual_change) / rhos + abs(by)
    x, y = (
        jnp.where(own > 0, own, jnp.maximum(terms, abs(dual_term)))
        for own, terms, dual_term in zip(
            inner, residuals.terms[:2], problem.dual_terms(rhos * moved), strict=True
        )
    )
    maxima = each(jnp.maximum, maxima, Parts(x, y, jnp.maximum(residuals.terms.rows, moved)))
    excess = criterion.excess(residuals, maxima)
    errors = each(jnp.divide, residuals.errors, criterion.scaling.units)
    return Progress(
        before=before,
        after=after,
        rhos=rhos,
        moves=moves,
        proximal_move=proximal_move,
        residuals=residuals,
        maxima=maxima,
        allowed=criterion.allowed(residuals, maxima).rows,
        primal_excess=largest(excess.rows),
        dual_excess=largest(excess.x, excess.y),
        gap=largest(errors.rows) / residuals.size,
        drift=largest(errors.x, errors.y),
    )


class Limits(NamedTuple):
    """What ends a solve without a proof."""

    not_finite: Array
    out_of_steps: Array
    start: Parts
    """Its size sets how far x may go."""


def conclude(
    criterion: Criterion,
    progress: Progress,
    rho: Array,
    earlier_drift: Array,
    counts: Array,
    limits: Limits,
) -> tuple[Array, Iterate, Parts]:
    """The status, the point to go with it, and its errors. Nothing is tried unless it `counts`."""
    problem, scaling = criterion.problem, criterion.scaling
    largest = problem.devices.largest
    before, after, seen = progress.before, progress.after, progress.residuals
    never, eps = jnp.bool_(False), problem.eps
    residual, root = problem.residual(after.x.x, after.y.x), jnp.sqrt(progress.rhos)
    change = residual - problem.residual(before.x.x, before.y.x)
    # A residual that no longer falls may be small only beside an offset in x.
    stuck = progress.gap > eps**0.6
    stuck &= largest(root * change) < _SETTLED * largest(root * residual)
    feasible, stationary = (progress.primal_excess <= 1) & ~stuck, progress.dual_excess <= 1
    extent = lambda rows: largest(rows / criterion.scaling.units.rows)

    u, slight = extent(after.multipliers / progress.rhos), jnp.sqrt(criterion.tol)
    is_free = u <= slight * seen.size
    is_origin = seen.size <= slight * jnp.maximum(u, extent(progress.maxima.rows))
    is_origin &= largest(problem.c) == 0
    candidates = Candidates(
        iterate=counts & feasible & stationary,
        without_multipliers=counts & feasible & is_free,
        at_origin=counts & stationary & is_origin,
        all_zero=counts & is_origin,
    )
    solved, z, errors = confirm(criterion, after, seen, progress.maxima, rho, candidates)

    # Each of these probes costs as much as a step, so it waits for its symptom.
    drifting = ~stationary & (progress.drift > _DRIFTING * earlier_drift)
    separated = lambda: is_infeasible(problem, scaling, after, progress.rhos)
    falling = lambda: is_unbounded(problem, scaling, before, after)
    horizon = eps**-1.5 * jnp.maximum(1, largest(*limits.start[:2], problem.c))
    escaped = (progress.primal_excess <= 1) & (largest(z.x.x, z.y.x) > horizon)
    status = first_status(
        (solved, Status.SUCCESS),
        (when(stuck & counts, separated, never), Status.INFEASIBLE),
        (when(drifting & counts, falling, never) | escaped & counts, Status.UNBOUNDED),
        (limits.not_finite, Status.NONFINITE),
        (limits.out_of_steps, Status.MAX_STEPS),
    )
    return status, z, errors
