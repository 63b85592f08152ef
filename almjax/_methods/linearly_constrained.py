"""The linearly constrained Lagrangian method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import check_positive
from .._core.norms import largest
from .._core.record import record
from .._linear.interface import Model
from .._problem import Problem, Settings, Start, Units
from .sequence import Round, Sequence, hard_violation, solve_derived


@record
class LinearlyConstrained(Sequence):
    """Minimise f − λᵀd + ρ|d|²/2 subject to the constraints linearised at the current point.

    d is the constraints' departure from their linearisation. Each subproblem is solved by `MALM`,
    and near a solution their solutions converge quadratically. The linearised rows are slightly
    soft, so that a subproblem is never infeasible. When one fails to lower the violation, ρ rises
    and they soften further, which turns the next into an augmented Lagrangian step. After a
    success ρ is halved.

    Attributes:
        start: The first ρ, in scaled units.
    """

    start: Any = 10.0

    def __post_init__(self) -> None:
        check_positive("start", self.start)

    def _first(self, problem: Problem, scaling: Units) -> tuple[Any, Any]:
        """The memory is the linearised rows' softness, and a violation that is good enough."""
        return self.start, tuple(jnp.asarray(v, problem.omega.dtype) for v in (1e-4, 1))

    def _round(
        self, problem: Problem, last: Round, units: Units, error: Array, settings: Settings
    ) -> tuple[Round, Array]:
        softness, target = last.memory
        eps = problem.eps
        give, rho = softness * units.penalty, last.weight / units.penalty

        def parts(model: Model, x: Array) -> tuple[Array, Array, Array]:
            """f, the linearised rows and the departure from them."""
            f, rows = model(x)
            value, change = jax.jvp(lambda x: model(x)[1], (last.x,), (x - last.x,))
            return f, value + change, rows - value - change

        def linearised(model: Model, x: Array) -> tuple[Array, Array]:
            f, rows, departure = parts(model, x)
            return f + jnp.sum(departure * (rho * departure / 2 - last.y)), rows - give * last.y

        start = Start(last.x, last.y, jnp.zeros_like(last.y), warm=error < 1e-2)
        inner = solve_derived(
            problem, linearised, problem.omega + give, problem.bounds, start, settings
        )

        norm = lambda x: jnp.linalg.norm(hard_violation(problem, x) / units.rows)
        before, after = norm(last.x), norm(inner.x)
        y = inner.y
        sane = largest(jnp.where(problem.omega == 0, y, 0) / units.multipliers) < eps**-0.4
        good = (after <= jnp.maximum(jnp.maximum(target, before / 2), settings.tol)) & sane
        weight = jnp.clip(last.weight * jnp.where(good, 0.5, 10), 1e-2, eps**-0.75)
        following = Round(
            x=jnp.where(good | (after <= before), inner.x, last.x),
            y=jnp.where(good, y, last.y),
            weight=weight,
            memory=(
                jnp.where(good, jnp.maximum(softness / 100, eps**0.75), 2 / weight),
                jnp.where(good, 0.8 * target, target),
            ),
            inner_status=inner.status,
            exhausted=(weight > eps**-0.55) & (abs(after - before) <= 1e-6 * before),
        )
        return following, inner.steps
