"""The exact ℓ₁ penalty method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.checks import check_positive
from .._core.loops import select
from .._core.norms import largest
from .._core.record import record
from .._linear.interface import Model
from .._problem import Problem, Settings, Start, Units
from .._status import Status
from .sequence import Round, Sequence, hard_violation, solve_derived


@record
class ExactPenalty(Sequence):
    """Minimise f + ρ(|c|₁ + |min(g, 0)|₁), raising ρ until the constraints hold.

    They hold exactly once ρ exceeds the largest multiplier. If they never do, the status is
    `INFEASIBLE` and x has the locally least ℓ₁ violation, which tends to leave few rows violated.
    Soft rows keep their quadratic penalty. Each subproblem is made smooth by elastic variables,
    c + p − n = 0 and g + p ≥ 0 with p, n ≥ 0, and solved by `MALM`.

    Attributes:
        start: The first ρ, relative to the size of f over that of the rows.
    """

    start: Any = 10.0

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def _first(self, problem: Problem, scaling: Units) -> tuple[Any, Any]:
        """The memory is the rows' units as the user wrote them, and whether those are in use."""
        return self.start, (scaling.rows / largest(scaling.rows), jnp.bool_(False))

    def _round(
        self, problem: Problem, last: Round, units: Units, error: Array, settings: Settings
    ) -> tuple[Round, Array]:
        n, m = last.x.size, last.y.size
        capped = problem.n_eq if problem.limits is None else m  # The rows with an upper limit.
        # Each row counts in its natural unit, until they are found to conflict.
        given, conflicting = last.memory
        weights = jnp.where(conflicting, given, 1 / units.rows)
        rho = last.weight * units.objective * weights
        prices = jnp.concatenate([rho, rho[:capped]])

        def elastic(model: Model, v: Array) -> tuple[Array, Array]:
            f, rows = model(v[:n])
            return f + jnp.sum(prices * v[n:]), rows + v[n : n + m] - jnp.pad(
                v[n + m :], (0, m - capped)
            )

        # A cap on the elastic variables keeps the subproblem bounded while ρ is too small.
        before = hard_violation(problem, last.x)
        cap = jnp.where(
            problem.omega == 0, 10 * (abs(before / units.rows).sum() + 1) * units.rows, 0
        )
        lower, upper = problem.bounds or (
            jnp.full_like(last.x, -jnp.inf),
            jnp.full_like(last.x, jnp.inf),
        )
        bounds = jnp.pad(lower, (0, m + capped)), jnp.concatenate([upper, cap, cap[:capped]])
        v = jnp.concatenate([last.x, jnp.maximum(-before, 0), jnp.maximum(before, 0)[:capped]])
        start = Start(v, last.y, jnp.zeros_like(last.y), warm=error < 1e-2)
        inner = solve_derived(problem, elastic, problem.omega, bounds, start, settings)

        after = hard_violation(problem, inner.x[:n])
        worse = (abs(after) > cap / 2).any()
        saturated = (problem.hard & (abs(inner.y) > rho / 2)).any()
        was, now = (jnp.sum(weights * abs(v)) for v in (before, after))
        stagnant = abs(now - was) <= 1e-6 * was
        at_limit = (last.weight > problem.eps**-0.45) & stagnant & saturated
        following = Round(
            *select(worse, (last.x, last.y), (inner.x[:n], inner.y)),
            weight=last.weight * jnp.where(saturated | worse, jnp.where(stagnant, 100, 10), 1),
            memory=(given, conflicting | at_limit),
            inner_status=jnp.where(worse, jnp.int32(Status.STALLED), inner.status),
            exhausted=at_limit & conflicting,
        )
        return following, inner.steps
