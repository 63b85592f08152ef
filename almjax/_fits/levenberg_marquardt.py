"""Levenberg-Marquardt in a trust region, for a dense fit with at most bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import ARMIJO, iterate, repeat, select
from .._core.norms import largest_each, probe, reciprocal, sum_each
from .._core.problem import Answer, Problem, Settings, Start, Units
from .._engine.answer import blank_answer, log
from .._linear.orthogonal import Square, compress
from .._linear.dense import DenseBackend
from .._linear.gauss_newton import GaussNewton
from .._engine import constants as k
from .._engine.evaluation import Terms
from .._engine.optimality import assess, is_solution, step_size
from .._status import RUNNING, Status, first_status
from .trust_region import step_within

import os, json
_BEND, _CORR, _GROW, _R0, _DECAY, _FLAT = 0.5, 10, 3.0, 0.5, 0.0, 1e4
_T, _G, _UP, _NM = 0, 0.75, 0, jnp.inf
_CAP, _RC, _STEADY, _LIN, _RMAX = 10, 10, 0.1, 10, 1.0
globals().update(json.loads(os.environ.get("L", "{}")))


class _State(NamedTuple):
    x: Array
    previous: Array
    origin: Array
    scale: Array
    norms: Array
    radius: Array
    record: Array
    least_step: Array
    idle: Array
    answer: Answer

    @property
    def status(self) -> Array:
        return self.answer.status


def suits(problem: Problem) -> bool:
    backend = problem.backend
    is_dense_fit = isinstance(backend, GaussNewton) and isinstance(backend.inner, DenseBackend)
    return is_dense_fit and not problem.omega.size


def run(problem: Problem, start: Start, settings: Settings) -> Answer:
    residuals = lambda x: problem.backend.stacked(x)[1]
    eps, tol = problem.eps, settings.tol

    def advance(state: _State) -> _State:
        x = state.x
        r, J = residuals(x), problem.backend.inner.jacobian(problem.backend.stacked, x).entries.T
        norms = problem.movable(jnp.max(abs(J), axis=1, initial=0))
        J = J * reciprocal(norms)[:, None]
        (size,) = largest_each(r)
        finite = jnp.isfinite(size + norms.sum())
        size = jnp.where(size > 0, size, float(jnp.finfo(x.dtype).tiny) ** 0.5)
        own = abs(x) * norms
        others = jnp.sum((own[:, None] > own) & (own > 0), 1)
        typical = jnp.max(jnp.where(2 * others < jnp.sum(own > 0), own, 0))
        typical = jnp.where(typical > 0, typical, size)
        fresh = jnp.where(x == 0, jnp.minimum(typical, size) * reciprocal(norms), jnp.minimum(abs(x), _CAP * jnp.minimum(typical, size * _RC) / norms))
        steady = abs(norms - state.norms) < _STEADY * norms
        lengths = jnp.maximum(state.scale, abs(x - state.origin))
        lengths = jnp.maximum(lengths, jnp.where(steady, _LIN * abs(x - state.previous), 0))
        if _DECAY:
            lengths = jnp.where(steady, lengths, jnp.minimum(lengths, jnp.maximum(abs(x), lengths * _DECAY)))
        lengths = jnp.where(state.scale > 0, lengths, fresh)
        scale = size * reciprocal(lengths)
        b = r / size
        terms = abs(b) + (abs(x) * norms / size) @ abs(J)
        cost, noise, bulk = sum_each(b * b, 4 * eps * abs(b) * terms, terms * terms)
        square = compress(J, b)
        ratio = norms * reciprocal(scale)
        per_move = size * reciprocal(scale)
        room = problem.bounds and tuple((v - x) * jnp.where(scale > 0, scale, jnp.where(v == x, 0, jnp.inf)) / size for v in problem.bounds)
        room = room and tuple(jnp.nan_to_num(v, posinf=jnp.inf, neginf=-jnp.inf) for v in room)
        radius = jnp.where(state.radius > 0, jnp.minimum(state.radius, _RMAX), _R0)
        scaled = Square(square.columns * ratio[:, None], square.target)
        step = step_within(scaled, radius, room)

        loose = state.idle >= k.IDLE
        noticed = size * reciprocal(norms)
        travel = abs(x - state.origin)
        unit = jnp.maximum(noticed, jnp.clip(abs(x), eps * travel, travel))
        unit = jnp.where(unit > 0, unit, 1)
        gradient = (J @ b) * norms * size
        (reach,) = largest_each(norms * unit)
        units = Units(unit, r[:0], jnp.maximum(reach, size) ** 2)
        sizes = Terms(r[:0], abs(J) @ terms * norms * size, 0 * x)
        optimality = assess(problem, x, r[:0], r[:0], gradient, sizes, units, tol)
        newton = step_size(x, step.newton * per_move, unit)
        flat = loose & (bulk < _FLAT**2 * cost)
        length = jnp.where(flat, step_size(x, step.move * per_move, unit), newton)
        optimal = finite & is_solution(optimality.error, length, 0 * tol, tol, loose)
        status = first_status(
            (optimal, Status.SUCCESS),
            (~finite & (state.idle >= 8), Status.NONFINITE),
            (finite & (state.answer.steps >= settings.max_steps), Status.MAX_STEPS),
            (state.idle >= k.PATIENCE, Status.STALLED),
        )

        linear = (step.move * ratio) @ J
        predicted = -jnp.sum(linear * (2 * b + linear))
        extent = jnp.sqrt(step.move @ step.move)

        def attempt(last):
            move, best, gain, bend, first, _ = last
            trial = x + move * per_move
            if problem.bounds is not None:
                trial = jnp.where(step.side == 0, problem.clip(trial), jnp.where(step.side < 0, *problem.bounds))
            new = residuals(trial) / size
            actual = jnp.sum((b - new) * (b + new))
            W = step.inverse_factor
            removable = W @ (ratio * (J @ (new - b - linear)))
            along = W @ step.move
            removable -= along * ((along @ removable) / (along @ along))
            back = -(removable @ W)
            hoped = actual + removable @ removable
            turn = abs(back).max() / abs(step.move).max()
            better = actual > gain
            if _UP:
                actual = jnp.where((actual < 0.25 * predicted) & (turn < _UP) & (hoped > 0.5 * predicted) & (cost * size**2 < _NM * state.record**2), 0.8 * predicted, actual)
                better = actual > gain
            bend = jnp.where(first, turn, bend)
            done = ~better | (actual > _G * predicted - noise) | ~(bend < _BEND) | (turn < _T * bend)
            return move + back, jnp.where(better, trial, best), jnp.where(better, actual, gain), bend, jnp.bool_(False), done

        first = step.move, x, -jnp.inf + 0 * size, 0 * size, jnp.bool_(True), (status != RUNNING) | ~finite
        _, trial, gain, bend, _, _ = repeat(attempt, first, until=lambda t: t[-1], most=1 + _CORR)
        straight = (bend < _BEND) | (abs(predicted) <= noise)
        accepted = straight & (gain > ARMIJO * predicted - noise) & (predicted > -noise)
        good = accepted & (gain > 0.75 * predicted)
        poor = ~accepted | (gain < 0.25 * predicted - noise)
        factor = jnp.clip(0.8 * _BEND / bend, 1, _GROW)
        radius = jnp.where(poor, jnp.minimum(radius, extent) / jnp.where(accepted, 2, 4), jnp.where(good, jnp.maximum(radius * (step.damping == 0), factor * extent), radius))

        norm = jnp.sqrt(cost) * size
        lower = norm < state.record * (1 - 1e-6)
        closer = newton < 0.9 * state.least_step
        growing = good & (step.damping > 0) & (factor == _GROW)
        idle = jnp.where(finite & (lower | closer), 0, state.idle + 1)

        held = jnp.zeros(x.shape, bool) if room is None else (step.side != 0) & (abs(step.move) == 0)
        answer = state.answer._replace(
            x=x, f=cost * size * size / 2, z=jnp.where(held, gradient, 0), active=(r[:0] > 0, held),
            residuals=optimality.residuals, units=Units(jnp.where(norms > 0, noticed, 1), r[:0], size * size),
        )
        answer = select(finite, answer, state.answer._replace(faulty=(jnp.inf + 0 * tol, r[:0])))
        answer = log(answer._replace(status=status), settings, accepted & finite, 0 * tol, step.damping, 1 + 0 * tol)
        moved = accepted & finite
        return _State(
            x=jnp.where(finite, jnp.where(moved, trial, x), (x + state.previous) / 2),
            previous=jnp.where(moved, x, state.previous),
            origin=state.origin,
            scale=jnp.where(finite, lengths, state.scale),
            norms=jnp.where(moved, norms, 0),
            radius=jnp.where(finite, radius, state.radius / 4),
            record=jnp.where(finite & lower, norm, state.record),
            least_step=jnp.where(finite & (lower | closer), newton, state.least_step),
            idle=idle,
            answer=answer,
        )

    x = problem.clip(start.x)
    near = problem.clip(x + 1e-2 * jnp.where(x == 0, 1, abs(x)) * probe(x))
    inf = jnp.inf + 0 * tol
    first = _State(x, near, x, 0 * x, 0 * x, 0 * tol, inf, inf, jnp.int32(0), blank_answer(problem, start, settings))
    return iterate(advance, first).answer
