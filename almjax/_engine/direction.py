"""The inner iteration's Newton step, with the Hessian shifted until the inertia is right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import few_passes
from .._core.norms import probe
from . import constants as k
from .bounds import Strategy
from .iterate import Iterate, Plan, Step
from .state import LastStep, State
from .subproblem import Subproblem
from .system import Diagonals, System

_MOST_SHIFTS = 30


class Direction(NamedTuple):
    step: Step
    found: Array
    system: System
    factor: Any
    added: Array
    """The diagonal that was added to the Hessian: the shift, and a guard against rounding."""


class _Attempt(NamedTuple):
    step: Step
    diagonals: Diagonals
    factor: Any
    failures: Array
    """Factorisations with the wrong inertia, under the current plan."""
    found: Array
    over: Array


def newton_direction(
    it: Iterate, sub: Subproblem, strategy: Strategy, plan: Plan, state: State, dual_error: Array
) -> Direction:
    """One loop serves the shifts and the revisions of `plan`, so one factorisation is compiled."""
    rounding = _hessian_rounding(it)

    def attempt(last: _Attempt) -> _Attempt:
        corrected = last.failures > 0
        shift = _next_shift(it, state.last, last.step.shift, corrected)
        if state.phase.flat is not None:
            shift = jnp.maximum(shift, jnp.where(state.phase.flat, k.CURVATURE / 2, 0))
        terms = strategy.terms(it, last.step.plan)
        system = System(it, sub, Diagonals.of(it, sub, terms, state.phase.restoring))
        factor = system.factor(shift * it.metric + rounding)
        at_saddle = corrected & (shift > k.CURVATURE) & (dual_error < 1e-3 * shift)
        gradient = it.gradient + it.over_v(jnp.where(at_saddle, _perturbation(it, shift), 0))
        step = last.step._replace(shift=shift, corrected=corrected, gradient=gradient)
        step = strategy.solve(system, factor, step)
        definite = jnp.isfinite(step.dv.sum()) & _passes_probe(system, factor)
        plan, again, refused = strategy.review(it, step, definite)
        return _Attempt(
            step=step._replace(plan=plan),
            diagonals=system.diagonals,
            factor=factor,
            failures=jnp.where(again, 0, last.failures + ~(definite | refused)),
            found=definite & ~refused & ~again,
            over=(definite | refused | (last.failures > _MOST_SHIFTS)) & ~again,
        )

    no, none = jnp.bool_(False), jnp.zeros_like(it.v)
    step = Step(none, jnp.zeros_like(it.here.y), plan, jnp.zeros_like(it.tol), no, none)
    blank = System(it, sub, Diagonals(none > 0, none[: it.n], none[it.n :], step.dy))
    factor = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: blank.factor(rounding)))
    skip = ~it.here.finite | it.bounds.wants_barrier & strategy.can_enter_barrier(it)
    first = _Attempt(step, blank.diagonals, factor, jnp.int32(0), no, skip)
    last = few_passes(lambda: lax.while_loop(lambda last: ~last.over, attempt, first))
    step = last.step if it.problem.has_bounds else last.step._replace(plan=plan)
    return Direction(
        step,
        last.found,
        System(it, sub, last.diagonals),
        last.factor,
        step.shift * it.metric + rounding,
    )


def _next_shift(it: Iterate, last: LastStep, failed: Array, corrected: Array) -> Array:
    """Inertia correction. Near a stationary point, it starts from a tiny shift."""
    least = jnp.where(it.converged, jnp.minimum(last.damping, k.CURVATURE), last.damping)
    guess = jnp.where(last.shift > 0, last.shift / k.SHIFT_DECAY, k.FIRST_SHIFT)
    near = it.converged | (it.error <= k.CURVATURE)
    guess = jnp.where(near, jnp.minimum(guess, k.CURVATURE / 1e4), guess)
    growth = jnp.where(near, 100, jnp.where(last.shift > 0, 8, 30))
    return jnp.where(corrected, jnp.maximum(growth * failed, guess), least)


def _hessian_rounding(it: Iterate) -> Array:
    """A diagonal that keeps rounding from making a singular matrix look indefinite."""
    eps, size = it.problem.eps, jnp.maximum(it.here.curvature, it.row_curvature)
    return 10 * eps * size + jnp.where(it.converged, eps, eps**2) * it.metric


def _perturbation(it: Iterate, shift: Array) -> Array:
    """A slope in no special direction. The nearly singular matrix turns it into one of descent."""
    return k.PERTURBATION * shift * it.metric * it.units.x * probe(it.units.x)


def _passes_probe(system: System, factor: Any) -> Array | bool:
    """An iterative solver finds only the negative curvature that its right-hand side excites."""
    it = system.it
    if not it.problem.backend.iterative:
        return True
    slope, rows = it.metric * it.units.x * probe(it.units.x), jnp.zeros_like(it.here.y)
    definite = lambda: jnp.isfinite(system.kkt.solve_moderate(factor, slope, rows)[0].sum())
    return lax.cond(it.converged, definite, lambda: jnp.bool_(True))


def next_damping(last: LastStep, step: Step, achieved: Array) -> Array:
    """Levenberg-Marquardt damping, from the share of its first length that a step `achieved`."""
    relaxed = jnp.where(last.damping > 1e-8, last.damping / 10, 0)
    return jnp.where(achieved >= 0.2, relaxed, jnp.maximum(4 * step.shift, 1e-4))
