"""The final test of a success, which depends on neither ρ nor the steps that led to the point.

The slopes from ADMM's own steps err by ρ times the rounding of x, so those of proximal
terms are found again. And since no relative test can pass an iterate that tends to 0, 0 is tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat, select
from .._core.norms import ROUNDING
from ._optimality import Criterion, Residuals
from ._parts import Parts
from ._splitting import Iterate
from ._term import Point


class Candidates(NamedTuple):
    """Which points to test."""

    iterate: Array
    without_multipliers: Array
    at_origin: Array
    all_zero: Array


class _Trial(NamedTuple):
    untried: Array
    passed: Array
    z: Iterate
    errors: Parts


def confirm(
    criterion: Criterion,
    z: Iterate,
    seen: Residuals,
    maxima: Parts,
    rho: Array,
    candidates: Candidates,
) -> tuple[Array, Iterate, Parts]:
    """Whether there is a solution at z, that solution or else z, and its errors."""

    def attempt(trial: _Trial) -> _Trial:
        which = jnp.argmax(trial.untried)
        result = _test(
            criterion, z, seen, maxima, rho, is_free=which % 2 == 1, is_origin=which >= 2
        )
        return _Trial(trial.untried & (jnp.arange(len(candidates)) != which), *result)

    start = _Trial(jnp.stack(candidates), jnp.bool_(False), z, seen.errors)
    done = lambda trial: trial.passed | ~trial.untried.any()
    trial = repeat(attempt, start, until=done, most=len(candidates))
    return trial.passed, *select(trial.passed, (trial.z, trial.errors), (z, seen.errors))


def _test(
    criterion: Criterion,
    z: Iterate,
    seen: Residuals,
    maxima: Parts,
    rho: Array,
    *,
    is_free: Array,
    is_origin: Array,
) -> tuple[Array, Iterate, Parts]:
    problem, largest = criterion.problem, criterion.problem.devices.largest
    eps, multipliers = criterion.problem.eps, jnp.where(is_free, 0, z.multipliers)
    points, roundings, left_origin = [], [], jnp.bool_(False)
    for k, (side, dual_term) in enumerate(
        zip(problem.sides, problem.dual_terms(multipliers), strict=True)
    ):
        x = jnp.where(is_origin, 0, z.values[k])
        if side.term.groups is None:
            points.append(Point(x, dual_term))
            roundings.append(jnp.zeros_like(x))
            continue
        # The step makes a typical slope as long as a typical x. With λ = 0 it is far longer,
        # so that x moves unless it minimises the term by itself.
        unit, dual_size = criterion.scaling.units[k], seen.scale[k]
        length, own = _length(criterion, k, z.values[k], seen), 1 / (rho * unit**2)
        steps = jnp.where(length > 0, length / dual_size, eps * own)
        longest = jnp.maximum(own, 1) / eps
        steps = jnp.where(is_free | ~(dual_size > 0), longest, steps)
        moved, imbalance = side.term.imbalance(x, dual_term, steps)
        points.append(Point(moved, dual_term + imbalance))
        roundings.append(length / steps)
        left_origin |= is_origin & (largest(moved * unit) > eps**0.5 * largest(z.values[k] * unit))

    candidate, inner = problem.refresh(Iterate(points[0], points[1], multipliers))
    residuals = criterion.measure(candidate, inner)
    # What is left of x at the origin was rounded at the iterate's size.
    left = jnp.where(is_origin, jnp.minimum(seen.scale.rows, criterion.tol / (ROUNDING * eps)), 0)
    rounded = Parts(*map(jnp.maximum, residuals.rounded, (*roundings, left)))
    excess = largest(*criterion.excess(residuals._replace(rounded=rounded), maxima))
    return (excess <= 1) & ~left_origin, candidate, residuals.errors


def _length(criterion: Criterion, k: int, x: Array, seen: Residuals) -> Array:
    """The size of a side's variable, in each entry's own unit."""
    unit, fit = criterion.scaling.units[k], criterion.problem.sides[k].coupling.fit
    if fit is not None:
        return abs(fit(seen.scale.rows))
    return jnp.maximum(seen.size, criterion.problem.devices.largest(x * unit)) / unit
