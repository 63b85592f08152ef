"""The loop: a round of steps, then the tests, then a new ρ or an extrapolation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import iterate, select
from .._core.norms import finite
from .._status import RUNNING, Status, first_status
from .._transforms.branching import when
from ._anderson import Memory
from ._equilibration import equilibrate
from ._optimality import Criterion
from ._parts import Parts, each
from ._penalty import Penalty, adapt
from ._rounds import Rounds
from ._splitting import Iterate, Splitting
from ._status import Limits, conclude, review

_ROUND = 10  # Steps between tests.
_EPOCH_GROWTH = 4  # Curvature is measured again whenever the steps have grown by this factor.


class Controls(NamedTuple):
    """What steers the search, and has no bearing on the solution's derivative."""

    start: Parts
    floors: Parts
    rho: Array
    has_rho: Array
    relaxation: Array
    tol: Array
    max_steps: Array


class Answer(NamedTuple):
    values: Parts
    slopes: tuple[Array, Array]
    floors: Parts
    status: Array
    steps: Array
    primal_residual: Array
    dual_residual: Array
    rho: Array


class _State(NamedTuple):
    z: Iterate
    penalty: Penalty
    memory: Memory | None
    maxima: Parts
    floors: Parts
    drift: Array
    primal_residual: Array
    dual_residual: Array
    steps: Array
    status: Array


def run(problem: Splitting, controls: Controls, adaptive: bool) -> Answer:
    problem = problem if adaptive else problem._replace(separable=None)

    def epoch(state: _State) -> _State:
        """The rounds that share one equilibration."""
        criterion = Criterion(problem, equilibrate(problem, state.z), controls.tol)
        rounds = Rounds(problem, criterion.scaling, adaptive)
        rho = jnp.where(controls.has_rho | (state.steps > 0), state.penalty.rho, rounds.first_rho)
        is_invalid = ~rounds.is_convex & (state.status != Status.NONFINITE)
        status = jnp.where(is_invalid, jnp.int32(Status.INVALID_INPUT), state.status)
        end = controls.max_steps
        if problem.is_curved:
            end = jnp.minimum(state.steps, end // _EPOCH_GROWTH) * _EPOCH_GROWTH + _ROUND
        return lax.while_loop(
            lambda state: (state.status == RUNNING) & (state.steps < end),
            lambda state: _advance(criterion, rounds, controls, state, end, adaptive),
            state._replace(penalty=state.penalty._replace(rho=rho), status=status),
        )

    state = _start(problem, controls, adaptive)
    state = iterate(epoch, state) if problem.is_curved else epoch(state)
    return Answer(
        values=each(finite, state.z.values),
        slopes=(state.z.x.slope, state.z.y.slope),
        floors=each(finite, state.floors),
        status=state.status,
        steps=state.steps,
        primal_residual=state.primal_residual,
        dual_residual=state.dual_residual,
        rho=state.penalty.rho,
    )


def _start(problem: Splitting, controls: Controls, adaptive: bool) -> _State:
    devices = problem.devices
    valid = (controls.rho > 0) & (controls.tol > 0) & (abs(controls.relaxation - 1) < 1)
    valid &= problem.f.coupling.valid & problem.g.coupling.valid
    status = first_status(
        (~jnp.isfinite(devices.largest(*controls.start, problem.c)), Status.NONFINITE),
        (~valid, Status.INVALID_INPUT),
        (controls.max_steps <= 0, Status.MAX_STEPS),
    )
    start, memory = each(finite, controls.start), None
    # A ρ for every single row leaves nothing to extrapolate.
    if adaptive and not (problem.separable and problem.separable.alone.all()):
        linearised = (
            v for v, side in zip(start, problem.sides, strict=False) if side.is_linearised
        )
        moves = 2 * start.rows.size + sum(v.size for v in linearised)
        memory = Memory.empty(moves, jnp.concatenate(start))
    unknown = jnp.full_like(controls.tol, jnp.inf)
    return _State(
        z=problem.refresh(Iterate.at(start))[0],
        penalty=Penalty.first(controls.rho, problem.c),
        memory=memory,
        maxima=controls.floors,
        floors=controls.floors,
        drift=unknown,
        primal_residual=unknown,
        dual_residual=unknown,
        steps=jnp.int32(0),
        status=status,
    )


def _advance(
    criterion: Criterion,
    rounds: Rounds,
    controls: Controls,
    state: _State,
    end: Array,
    adaptive: bool,
) -> _State:
    problem, devices = criterion.problem, criterion.problem.devices
    penalty, memory, rho = state.penalty, state.memory, state.penalty.rho
    # Under `vmap` a member that has ended still comes here, and must not call for rare work.
    running = state.status == RUNNING
    by_row = penalty.is_by_row(problem) & running
    rhos = jnp.where(by_row, penalty.rows, rho * rounds.weights)
    count = jnp.minimum(_ROUND, controls.max_steps - state.steps)
    z = rounds.take(
        state.z,
        count=count,
        rho=rho,
        rhos=rhos,
        by_row=by_row,
        relaxation=controls.relaxation,
    )
    progress = review(criterion, state.z, z, rhos, rounds.augmentations(rhos, rho), state.maxima)
    move, steps = jnp.concatenate(progress.moves), state.steps + count
    broken = ~jnp.isfinite(devices.largest(*jax.tree.leaves(progress.after)))
    rejected = jnp.bool_(False) if memory is None else memory.rejects(move, broken, devices.sum)

    counts = running & ~broken & ~rejected
    limits = Limits(broken & ~rejected, steps >= controls.max_steps, controls.start)
    status, z, errors = conclude(criterion, progress, rho, state.drift, counts, limits)
    z = select(broken, state.z, z)

    if adaptive:
        adapted = adapt(problem, criterion.scaling, penalty, progress)
        penalty = select(counts & (status == RUNNING), adapted, penalty)
    if memory is not None:
        changed = (penalty.rho != rho) | (penalty.is_by_row(problem) != by_row)
        changed |= by_row & (penalty.rows != rhos).any()
        last = changed | rejected | (status != RUNNING) | (steps >= end)
        after, guess = memory.extrapolate(move, jnp.concatenate(z.values), last, devices.sum)
        start = Iterate.at(z.values.split(jnp.where(rejected, memory.image, guess)))
        z, memory = when(rejected | after.guessed, lambda: problem.refresh(start)[0], z), after

    maxima = select(counts, progress.maxima, state.maxima)
    reached = _State(
        z=z,
        penalty=penalty,
        memory=memory,
        maxima=maxima,
        floors=criterion.floors(progress.residuals, maxima),
        drift=progress.drift,
        primal_residual=devices.largest(errors.rows),
        dual_residual=devices.largest(errors.x, errors.y),
        steps=steps,
        status=status,
    )
    figures = ("floors", "drift", "primal_residual", "dual_residual")
    return select(rejected, reached._replace(**{k: getattr(state, k) for k in figures}), reached)
