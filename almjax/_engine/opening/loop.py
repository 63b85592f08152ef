"""The opening's loop, in which every pass has one shape: evaluate, factor once, solve once.

A step that proves too long, a shift and a new active set each cost one more pass, in place of an
inner loop. So a batch can run in lock step. The opening decides no status. It hands the engine its
point if Newton's steps have converged or become slow, and otherwise the user's own start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loops import iterate, select
from ..._problem import Problem, Settings, Start
from ..._status import RUNNING, Status, first_status
from .. import constants as k
from ..derivatives import with_constant_derivatives
from ..scaling import magnitudes
from .filter import Merit
from .limits import Limits, net
from .modes import Mode, Move, bounded_move, unbounded_move
from .progress import Progress
from .record import Record, handed_over
from .step import Expansion, Point, Step, newton_step

_MOST_VARIABLES = 1000  # Beyond this the linear algebra costs far more than the safeguards.
_FARTHEST = 1e4  # An x that grows by this factor may be running off, which the engine can tell.
_SHORT = 1e-2  # A step this short needs no test, which would only block Newton's last steps.
_FIRST_SHIFT, _SHIFT_GROWTH, _LEAST_SHIFT = 3e-2, 10, 1e-4


class _State(NamedTuple):
    point: Point
    previous: Point
    """The last accepted point."""
    merit: Merit
    """What `point` must improve on. It is infinite if `point` needs no test."""
    row_sizes: Array
    """The rows' sizes at the start, by which their violation is divided."""
    length: Array
    """The length of the step from `previous` to `point`, or 0 if no step waits to be counted."""
    mode: Mode | None
    shift: Array
    progress: Progress
    steps: Array
    status: Array
    """SUCCESS only means that the steps have converged, and STALLED that they are given up."""
    record: Record | None


def suits(problem: Problem, start: Start) -> bool:
    """Return whether the problem is small, and has exact Hessians and a factorisation."""
    backend = problem.backend
    return start.x.size <= _MOST_VARIABLES and not (backend.iterative or backend.first_order)


def run(problem: Problem, start: Start, settings: Settings, skip: Array | bool = False) -> Start:
    """Return the start from which the engine is to go on. If `skip`, that is `start` itself."""
    x0, tol = problem.clip(start.x), settings.tol
    problem, is_quadratic = with_constant_derivatives(problem, x0)
    limits, zero = Limits.of(problem, x0), jnp.zeros_like(tol)
    horizon = _FARTHEST * magnitudes(problem, x0)
    untested = Merit(zero + jnp.inf, zero + jnp.inf)

    def advance(state: _State) -> _State:
        # The point, and the test of the step that led to it. A quadratic program needs none.
        here, mode = Expansion.at(problem, limits, state.point), state.mode
        own_sizes = jnp.maximum(here.units.rows, abs(here.rows))
        row_sizes = jnp.where(state.progress.passes == 0, own_sizes, state.row_sizes)
        merit = Merit.at(here, mode, row_sizes)
        accepted = jnp.isfinite(merit.violation + merit.objective + here.units.objective)
        if not is_quadratic:
            accepted &= merit.improves_on(state.merit, state.length)
        counts = accepted & (state.length > 0)
        record = state.record and state.record.shown(settings, counts, state.length)

        # The next step, which is used only if the point is accepted.
        if mode is None:
            mu, gap = zero, zero
            step = newton_step(here, limits.exists, limits.exists, mu, state.shift)
            move = unbounded_move(here, step)
        else:
            barrier = mode.barrier(limits)
            mu, gap = jnp.where(mode.on_set, 0, mode.centring * mode.mu), mode.mu * barrier.sum()
            step = newton_step(here, mode.held(limits), barrier, mu, state.shift)
            move = bounded_move(here, mode, step)
        progress, verdict = select(
            accepted,
            state.progress.after_move(here, merit, step, move, tol, is_quadratic),
            state.progress.after_rejection(state.length),
        )
        status = first_status(
            (record is not None and record.stopped, Status.STOPPED),
            (accepted & (state.steps + counts >= settings.max_steps), Status.MAX_STEPS),
            (verdict.failed | (abs(here.point.x) > horizon).any(), Status.STALLED),
            (verdict.converged, Status.SUCCESS),
            (verdict.slow, Status.MAX_STEPS),
        )

        # These are stored, or XLA would work them out anew for each array that depends on them.
        accepted, status = lax.optimization_barrier((accepted, status))
        moves = accepted & move.taken & ((status == RUNNING) | (status == Status.SUCCESS))
        # A last step that only removes the regularisation's error is a refinement, not a step.
        refines = (status == Status.SUCCESS) & (step.size <= k.STEP * (tol + step.shift))
        # A barrier step may raise f by as much as the duality gap, as it centres the point.
        tested = move.taken & ~move.enters & (move.length * step.stride > _SHORT)
        reference = select(tested, Merit(merit.violation, merit.objective + gap), untested)
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, state.point, state.previous)
        if record is not None:
            record = select(
                accepted & ~record.stopped, record.at(here, tol, mu, state.shift), record
            )
        return _State(
            point=select(moves, move.point, select(accepted, state.point, halfway)),
            previous=select(accepted, state.point, state.previous),
            merit=select(accepted, reference, state.merit),
            row_sizes=row_sizes,
            length=jnp.where(moves & ~refines, move.length, ~accepted * state.length / 2),
            mode=select(accepted, move.mode, mode),
            shift=jnp.where(accepted, _next_shift(state.shift, mode, step, move), state.shift),
            progress=progress,
            steps=state.steps + counts,
            status=status,
            record=record,
        )

    point = _first_point(problem, limits, x0, start)
    first = _State(
        point=point,
        previous=point,
        merit=untested,
        row_sizes=jnp.ones_like(problem.omega),
        length=zero,
        mode=Mode.first(limits, point) if problem.has_bounds else None,
        shift=zero,
        progress=Progress.first(tol),
        steps=jnp.int32(0),
        status=first_status(((settings.max_steps == 0) | skip, Status.MAX_STEPS)),
        record=Record.blank(problem, start, settings),
    )
    last = iterate(advance, first)
    y = limits.on_rows(last.point.y, net(last.point.z))
    reached = start._replace(x=last.point.x, y=y, steps=last.steps)
    return handed_over(start, reached, last.status, last.length, last.record, settings)


def _first_point(problem: Problem, limits: Limits, x: Array, start: Start) -> Point:
    y = problem.admissible(start.multipliers(problem.omega))
    z = limits.inward(limits.over_v(jnp.zeros_like(x), y))
    z = jnp.where(limits.fixed | limits.exists & (z > 0), z, 0)
    return Point(x, y[: problem.n_eq], jnp.ones_like(z), z)


def _next_shift(shift: Array, mode: Mode | None, step: Step, move: Move) -> Array:
    """Raise the shift after a failed factorisation, unless the set is given up instead."""
    indefinite = ~step.definite
    if mode is not None and move.mode is not None:
        indefinite &= mode.on_set == move.mode.on_set
    lowered = jnp.where(shift > _LEAST_SHIFT, shift / k.SHIFT_DECAY, 0)
    raised = jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT)
    return jnp.where(indefinite, raised, jnp.where(move.taken, lowered, shift))
