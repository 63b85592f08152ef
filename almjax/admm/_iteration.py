"""The loop: a round of steps, then the tests, then perhaps a new ρ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import iterate, select
from .._results import finite, largest
from .._status import RUNNING, Status, first_status
from ._optimality import Residual, dual_residual, is_infeasible, is_unbounded, primal_residual
from ._penalty import Penalty, adapt
from ._splitting import Iterate, Splitting
from ._term import Point

_ROUND = 10  # Steps between tests.


class Settings(NamedTuple):
    relaxation: Array
    adaptive: bool
    tol: Array
    max_steps: Array


class State(NamedTuple):
    z: Iterate
    penalty: Penalty
    primal: Residual
    dual: Residual
    steps: Array
    status: Array


def run(
    problem: Splitting,
    start: tuple[Array, Array, Array],
    rho: Array,
    floors: Array,
    settings: Settings,
    valid: Array,
) -> State:
    """Iterate from `start`, which holds x, y and λ."""
    relaxation, adaptive, tol, max_steps = settings
    eps, overall = jnp.finfo(tol.dtype).eps, problem.max_over_devices
    extent = lambda *vectors: overall(largest(jnp.concatenate(vectors)))
    horizon = jnp.maximum(1, extent(*start[:2], problem.c)) * eps**-1.5

    def verified(z: Iterate) -> tuple[Iterate, Array]:
        (x, in_f), (y, in_g) = problem.f.verify(z.x), problem.g.verify(z.y)
        return Iterate(x, y, z.u), jnp.maximum(in_f, in_g)

    def advance(state: State) -> State:
        rho = state.penalty.rho
        count = jnp.minimum(_ROUND, max_steps - state.steps)
        z = lax.fori_loop(0, count, lambda _, z: problem.step(z, rho, relaxation), state.z)
        z, cancelled = verified(z)
        primal = primal_residual(problem, z, state.primal.floor, tol)
        dual = dual_residual(problem, z, rho, cancelled, state.dual.floor, tol)

        # Each of these probes costs as much as a step, so it waits for its symptom.
        residual, never = problem.residual(z), lambda: jnp.bool_(False)
        settled = extent(residual - problem.residual(state.z)) < 1e-3 * primal.norm
        stuck = settled & (primal.excess > 1) & (primal.norm > eps**0.5 * primal.scale)
        infeasible = lax.cond(stuck, lambda: is_infeasible(problem, z, residual), never)
        drifting = (dual.excess > 1) & (dual.norm > 0.9 * state.dual.norm)
        unbounded = lax.cond(drifting, lambda: is_unbounded(problem, state.z, z), never)
        escaped = (primal.excess <= 1) & (extent(z.x.x, z.y.x) > horizon)
        broken = ~jnp.isfinite(extent(*jax.tree.leaves(z)))
        status = first_status(
            (broken, Status.NONFINITE),
            ((primal.excess <= 1) & (dual.excess <= 1), Status.SUCCESS),
            (infeasible, Status.INFEASIBLE),
            (unbounded | escaped, Status.UNBOUNDED),
            (state.steps + count >= max_steps, Status.MAX_STEPS),
        )

        penalty = state.penalty
        if adaptive:
            adapted = adapt(problem, penalty, state.z, z, primal)
            penalty = select(status == RUNNING, adapted, penalty)
        z = select(broken, state.z, z._replace(u=z.u * (rho / penalty.rho)))
        return State(z, penalty, primal, dual, state.steps + count, status)

    status = first_status(
        (~jnp.isfinite(extent(*start, problem.c)), Status.NONFINITE),
        (~(valid & (rho > 0) & (tol > 0) & (abs(relaxation - 1) < 1)), Status.INVALID_INPUT),
        (max_steps <= 0, Status.MAX_STEPS),
    )
    x, y, multipliers = map(finite, start)
    z = Iterate(Point(x, jnp.zeros_like(x)), Point(y, jnp.zeros_like(y)), -multipliers / rho)
    unknown, zero = jnp.full_like(tol, jnp.inf), jnp.int32(0)
    primal, dual = (Residual(unknown, unknown, floor, unknown) for floor in floors)
    state = State(verified(z)[0], Penalty(rho, zero, zero), primal, dual, zero, status)
    return iterate(advance, state)
