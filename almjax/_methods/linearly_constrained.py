"""The linearly constrained Lagrangian method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import check_positive
from .._engine.scaling import Scales
from .._problem import Problem, Settings, Start, largest
from .._record import record
from .sequence import Round, Sequence, hard_violation, solve_derived


@record
class LinearlyConstrained(Sequence):
    """Minimise f − λᵀd + ρ|d|²/2 subject to the constraints linearised at the current point.

    d is the constraints' departure from their linearisation. Each subproblem is solved by `MALM`,
    and near a solution their solutions converge quadratically. The linearised rows are slightly
    soft, so that a subproblem is never infeasible. When one fails to lower the violation, ρ rises
    and they soften further, which turns the next into an augmented Lagrangian step.

    Attributes:
        start: The first ρ, in scaled units.
    """

    start: Any = 10.0

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def _first(self, problem: Problem, x: Array, scales: Scales) -> tuple[Any, Any]:
        """The memory is the linearised rows' softness, and a violation that is good enough."""
        return self.start, (jnp.asarray(1e-4, x.dtype), jnp.ones((), x.dtype))

    def _round(
        self, problem: Problem, last: Round, scales: Scales, error: Array, settings: Settings
    ) -> tuple[Round, Array]:
        m, (softness, target) = last.y.size, last.memory
        eps = jnp.finfo(last.x.dtype).eps
        give = softness * scales.penalty
        rows_of = lambda x: problem.model(x)[1]

        def linearised(x: Array) -> tuple[Array, Array]:
            f, rows = problem.model(x)
            value, change = jax.jvp(rows_of, (last.x,), (x - last.x,))
            departure = rows - value - change
            return f - last.y @ departure, jnp.concatenate(
                [departure, value + change - give * last.y]
            )

        omega = jnp.concatenate([scales.penalty / last.weight, problem.omega + give])
        start = Start(last.x, jnp.pad(last.y, (m, 0)), jnp.zeros_like(omega), warm=error < 1e-2)
        inner = solve_derived(
            problem, linearised, omega, m + problem.n_eq, problem.bounds, start, settings
        )

        norm = lambda x: jnp.linalg.norm(hard_violation(problem, x) / scales.rows)
        before, after = norm(last.x), norm(inner.x)
        y = inner.y[m:] + inner.y[:m]
        sane = largest(jnp.where(problem.omega == 0, y, 0) / scales.multipliers) < eps**-0.4
        good = (after <= jnp.maximum(jnp.maximum(target, before / 2), settings.tol)) & sane
        weight = jnp.where(good, last.weight, jnp.minimum(10 * last.weight, eps**-0.75))
        following = Round(
            x=jnp.where(good | (after <= before), inner.x, last.x),
            y=jnp.where(good, y, last.y),
            weight=weight,
            memory=(
                jnp.where(good, jnp.maximum(softness / 100, eps**0.75), 2 / weight),
                jnp.where(good, target / 2, target),
            ),
            inner_status=inner.status,
            exhausted=(weight > eps**-0.55) & (abs(after - before) <= 1e-6 * before),
        )
        return following, inner.steps
