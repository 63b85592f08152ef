"""Active-set steps while the set is easy to guess, and a barrier for as long as it is not."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loops import few_passes, repeat, select
from .. import constants as k
from ..box import either, inward
from ..iterate import Iterate, Plan, Step
from ..subproblem import Subproblem
from ..system import BoundTerms, System
from . import active_set, barrier
from .interface import Move, Review, Strategy


def tries_crossover(it: Iterate) -> Array:
    """Whether the barrier has come far enough to try the active set that it points to."""
    mu = it.bounds.mu
    return (mu > 0) & (mu <= it.bounds.crossover) & (it.error < k.CROSSOVER)


class Hybrid(Strategy):
    def prepare(self, it: Iterate, fresh: Array) -> Iterate:
        inside = it.bounds.mu > 0
        it = it.with_slacks(jnp.where(inside, it.v, active_set.best_slacks(it)))
        active = jnp.where(fresh, active_set.first_guess(it), it.bounds.active)
        return it._replace(bounds=it.bounds._replace(active=active))

    def dual_residual(self, it: Iterate) -> Array:
        z, held = it.bounds.multipliers, it.bounds.active & (it.bounds.mu == 0)
        return active_set.unbalanced(it, held) - z[0] + z[1]

    def can_enter_barrier(self, it: Iterate) -> Array:
        return (it.bounds.mu == 0) & it.box.exists.any()

    def plan(self, it: Iterate, sub: Subproblem, error: Array) -> Plan:
        return Plan.holding(it.bounds.active, (it.bounds.mu == 0) | tries_crossover(it), it.v)

    def terms(self, it: Iterate, plan: Plan) -> BoundTerms:
        pinned = plan.on_set & either(plan.active) | it.box.fixed
        sigma = jnp.where(plan.on_set, 0, (it.bounds.multipliers / it.gaps).sum(0))
        return BoundTerms(pinned, sigma, barrier.penalty_unit(it, pinned, sigma))

    def solve(self, system: System, factor: Any, step: Step) -> Step:
        """One solve on an active set. With the barrier, a predictor and a corrector."""
        it, on_set = system.it, step.plan.on_set
        move = active_set.move_to_bounds(it, step.plan)

        def solve_once(last: tuple[Step, Array]) -> tuple[Step, Array]:
            before, predicted = last
            aim = lambda: barrier.aim(it, before)[-2:]
            mu, products = lax.cond(predicted, aim, lambda: before.plan[-2:])
            pushed = step.gradient + jnp.where(on_set, 0, barrier.gradient(it, mu, products))
            dv, dy = system.solve(factor, pushed, move)
            plan = step.plan._replace(mu=mu, products=products)
            return step._replace(dv=dv, dy=dy, plan=plan), jnp.bool_(True)

        blank = step.plan._replace(mu=0 * step.shift, products=jnp.zeros_like(it.box.edges))
        first = step._replace(dv=jnp.zeros_like(it.v), plan=blank), jnp.bool_(False)
        indefinite = lambda last: jnp.isnan(last[0].dv.sum())
        solves = jnp.where(on_set, jnp.int32(1), 2)
        return few_passes(lambda: repeat(solve_once, first, until=indefinite, most=solves)[0])

    def review(self, it: Iterate, step: Step, definite: Array) -> Review:
        plan, inside = step.plan, it.bounds.mu > 0
        most = k.BFGS_GUESSES if it.problem.backend.quasi_newton else k.GUESSES
        wrong, last = active_set.misjudged(it, step), plan.guesses + 1 >= most
        # At a degenerate solution several sets are right, and the guesses may cycle among them.
        right = ~wrong.any() | last & it.converged & ~inside
        # A saddle on this set may be left by releasing a bound, which the barrier can do.
        saddle = (inside | it.converged) & step.corrected & (step.shift > k.CURVATURE)
        refused = plan.on_set & (definite & ~right & last | saddle)
        revised = plan.on_set & definite & ~right & ~refused
        plan = plan._replace(
            on_set=plan.on_set & ~(refused & inside),
            active=plan.active ^ (revised & wrong),
            guesses=plan.guesses + revised,
        )
        return Review(plan, revised | refused & inside, refused)

    def longest(self, it: Iterate, step: Step) -> Array:
        keep = barrier.kept_share(it, step.plan.mu)
        return jnp.where(step.plan.on_set, 1, it.box.longest(-inward(step.dv) / it.gaps, keep))

    def confine(self, it: Iterate, plan: Plan, v: Array, length: Array) -> Array:
        box, keep = it.box, barrier.kept_share(it, plan.mu)
        rounding = jnp.minimum(it.gaps, it.problem.eps * abs(box.edges))
        margin = jnp.where(box.exists & ~plan.on_set, jnp.maximum(keep / 2 * it.gaps, rounding), 0)
        v = jnp.clip(v, box.edges[0] + margin[0], box.edges[1] - margin[1])
        return box.onto(plan.on_set & plan.active & (length == 1), v)

    def reset_slacks(self, it: Iterate, plan: Plan, slacks: Array, ideal: Array) -> Array:
        return jnp.where(plan.on_set, jnp.clip(ideal, *it.box.edges[:, it.n :]), slacks)

    def barrier_change(self, it: Iterate, plan: Plan, v: Array) -> Array:
        return jnp.where(plan.on_set, 0, barrier.change(it, plan.mu, v))

    def barrier_gradient(self, it: Iterate, step: Step) -> Array:
        return jnp.where(step.plan.on_set, 0, barrier.gradient(it, step.plan.mu, step.plan.mu))

    def accept(self, it: Iterate, step: Step, move: Move, length: Array) -> Move:
        plan, n, n_eq, old = step.plan, it.n, it.problem.n_eq, it.bounds
        multipliers, closing = barrier.update(it, step, move.v)
        multipliers = jnp.where(plan.on_set, 0, multipliers)
        allowed, y = (it.box.exists & ((length < 1) | plan.active))[:, n:], move.y[n_eq:]
        held = jnp.where(jnp.where(y > 0, allowed[0], allowed[1]), y, 0)
        inside = (multipliers[0] - multipliers[1])[n:]
        y = it.with_slack_multipliers(move.y, jnp.where(plan.on_set, held, inside))
        # If the crossover fails, the next one waits until the barrier has come much further.
        old = old._replace(crossover=jnp.where(tries_crossover(it), old.mu / 100, old.crossover))
        active = jnp.where(plan.on_set, plan.active, closing)
        new = old._replace(active=active, multipliers=multipliers, mu=plan.mu)
        old = old._replace(mu=jnp.where(plan.mu > 0, plan.mu, old.mu))
        return select(length > 0, Move(move.v, y, new), Move(it.v, it.here.y, old))

    def enter_barrier(self, it: Iterate, error: Array) -> Move:
        return barrier.start(it, error)
