"""The Levenberg-Marquardt step within a radius and within the bounds (Moré, 1978)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._linear.orthogonal import Square, damped

_SLACK = 1.2  # A step may exceed the radius by this factor. Solving more exactly gains nothing.
_MOST_SOLVES = 20


class Step(NamedTuple):
    move: Array
    inverse_factor: Array
    """W with WᵀW = (JᵀJ + λI)⁻¹."""
    side: Array
    """−1 or 1 for a variable that the step puts on its lower or upper bound. Otherwise 0."""
    damping: Array
    newton: Array
    """The last step that was not damped."""
    newton_factor: Array
    """W for that step."""
    is_final: Array


def step_within(
    problem: Square, radius: Array, room: tuple[Array, Array] | None, noise: Array | float = 0.0
) -> Step:
    """Minimise |Rp + b| over |p| ≤ radius and room[0] ≤ p ≤ room[1], roughly.

    λ rises from 0 by Newton's method on 1/|p|. A variable that then crosses a bound is put on it.
    One on a bound is held from the start if its slope presses it there by more than `noise`.
    """
    columns, target = problem
    none, least = jnp.zeros_like(target), float(jnp.finfo(target.dtype).eps) ** 4

    def solve(last: Step) -> Step:
        free, pinned, rest = jnp.bool_(True), none, problem
        if room is not None:
            free = last.side == 0
            pinned = jnp.where(free, 0, jnp.where(last.side < 0, *room))
            rest = Square(columns * free[:, None], target + pinned @ columns)
        move, factor = damped(rest, jnp.sqrt(last.damping + least))
        length = jnp.sqrt(move @ move)
        long = length > _SLACK * radius
        # Dividing before squaring keeps float32 from overflowing where J is singular.
        damping = last.damping + (length / radius - 1) / jnp.sum((factor @ move / length) ** 2)
        side, newton = last.side, jnp.where(last.damping == 0, move + pinned, last.newton)
        crossed = jnp.bool_(False)
        if room is not None:
            side = jnp.where(free & ~long, (move > room[1]) * 1 - (move < room[0]), side)
            side = side.astype(target.dtype)
            crossed = (side != last.side).any()
        damping = jnp.where(long, damping, jnp.where(crossed, 0, last.damping))
        factor = factor * free
        undamped = jnp.where(last.damping == 0, factor, last.newton_factor)
        return Step(move + pinned, factor, side, damping, newton, undamped, ~long & ~crossed)

    side = none
    if room is not None:
        gradient = columns @ target
        side = jnp.where((room[0] == 0) & ((gradient > noise) | (room[1] == 0)), -1, none)
        side = jnp.where((room[1] == 0) & (gradient < -noise), 1, side)
    blank = jnp.zeros_like(columns)
    first = Step(none, blank, side, none[0], none, blank, jnp.bool_(False))
    return repeat(solve, first, until=lambda step: step.is_final, most=_MOST_SOLVES)
