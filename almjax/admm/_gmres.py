"""Restarted GMRES with a preconditioner that may be inexact, for a system that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._core.loops import repeat, select

Map = Callable[[Array], Array]

_WIDEST, _NARROWEST = 200, 20  # Directions kept between restarts.
_MOST_KEPT = 2**22  # Entries of those directions, down to the narrowest.
_MOST_PRODUCTS = 20_000
_REFINEMENT = 1e-3  # The share of the residual that the last cycle may leave.
_NOISE = 4  # Residuals within this factor of rounding are rounding.
_MOST_LEFT = 5e-3  # Near a singular matrix, the error is a few times this share of the residual.


class System(NamedTuple):
    """A matrix whose norm is about 1."""

    times: Map
    precondition: Map
    total: Map
    """Sums over devices."""
    eps: Array
    """The unit of rounding in the matrix. A residual at that level is left alone."""

    def norm(self, v: Array) -> Array:
        return jnp.sqrt(self.total(v @ v))


class _Restarts(NamedTuple):
    x: Array
    residual: Array
    settled: Array
    """Whether the residual's norm is as small as it will get."""
    refined: Array


def gmres(system: System, rhs: Array, unknowns: int) -> Array:
    """The solution, as far as rounding allows, or NaN. `unknowns` counts those on all devices.

    A singular matrix gives one of the solutions, if there are any.
    """
    eps, size = system.eps, system.norm(rhs)
    width = min(unknowns, _WIDEST, max(_MOST_KEPT // rhs.size, _NARROWEST))
    goal = eps**0.9 * size

    def restart(state: _Restarts) -> _Restarts:
        # The rounding of large entries hides the error of small ones from the norm. One more
        # cycle removes that error, though the norm shows no gain.
        before = system.norm(state.residual)
        aim = jnp.where(state.settled, _REFINEMENT * before, goal)
        change, is_exhausted = _cycle(system, state.residual, aim, width)
        x = state.x + change
        residual = rhs - system.times(x)
        after = system.norm(residual)
        is_kept = after < jnp.where(state.settled, _NOISE * jnp.maximum(before, goal), before)
        x, residual = select(is_kept, (x, residual), (state.x, state.residual))
        settled = (is_exhausted & ~(after < before / 2)) | ~(after > goal)
        return _Restarts(x, residual, state.settled | settled, state.settled)

    ended = lambda state: state.refined | ~(system.norm(state.residual) > 0)
    start = _Restarts(jnp.zeros_like(rhs), rhs, jnp.bool_(False), jnp.bool_(False))
    state = repeat(restart, start, until=ended, most=_MOST_PRODUCTS // width)
    # What rounding does not explain is a part of `rhs` that was not solved for.
    rounding = jnp.minimum(_NOISE * eps * system.norm(state.x), _MOST_LEFT * size)
    is_solved = system.norm(state.residual) <= jnp.maximum(eps**0.5 * size, rounding)
    return jnp.where(is_solved, state.x, jnp.nan)


class _Arnoldi(NamedTuple):
    basis: Array
    directions: Array
    """The basis, preconditioned."""
    lengths: Array
    rotation: Array
    """Takes the Hessenberg matrix to `triangle`."""
    triangle: Array
    shares: Array
    """Of the directions, in the best combination so far."""
    error: Array
    used: Array
    done: Array


def _cycle(system: System, residual: Array, goal: Array, width: int) -> tuple[Array, Array]:
    """The change that leaves the least of `residual`, and whether more directions are of no use."""
    eps, size = system.eps, system.norm(residual)
    identity = jnp.eye(width + 1, dtype=residual.dtype)

    def extend(state: _Arnoldi) -> _Arnoldi:
        k, basis = state.used, state.basis
        direction = system.precondition(basis[k])
        image, column = system.times(direction), jnp.zeros_like(identity[0])
        for _ in range(2):  # Once leaves too much of the basis in it.
            along = system.total(basis @ image)
            image, column = image - along @ basis, column + along
        below, column = system.norm(image), state.rotation @ column
        pivot = jnp.hypot(column[k], below)
        cosine, sine = column[k] / pivot, below / pivot
        upper, lower = state.rotation[k], identity[k + 1]
        rotation = state.rotation.at[k].set(cosine * upper + sine * lower)
        rotation = rotation.at[k + 1].set(cosine * lower - sine * upper)
        triangle = state.triangle.at[:, k].set(column.at[k].set(pivot))
        lengths = state.lengths.at[k].set(system.norm(direction))

        shares = size * solve_triangular(triangle, jnp.where(lengths > 0, rotation[:, 0], 0))
        # Near a singular matrix the shares grow until their rounding undoes what they gain.
        left, rounding = size * abs(rotation[k + 1, 0]), eps * abs(shares) @ lengths
        better = left + rounding < state.error
        return _Arnoldi(
            basis=basis.at[k + 1].set(image / jnp.where(below > 0, below, 1)),
            directions=state.directions.at[k].set(direction),
            lengths=lengths,
            rotation=rotation,
            triangle=triangle,
            shares=jnp.where(better, shares, state.shares),
            error=jnp.where(better, left + rounding, state.error),
            used=k + 1,
            done=~(left > jnp.maximum(goal, rounding)),
        )

    empty, zeros = jnp.zeros((width + 1, residual.size), residual.dtype), 0 * identity[0]
    basis, used = empty.at[0].set(residual / size), jnp.int32(0)
    start = _Arnoldi(basis, empty, zeros, identity, identity, zeros, size, used, jnp.bool_(False))
    last = repeat(extend, start, until=lambda state: state.done, most=width)
    return last.shares @ jnp.where(jnp.isfinite(last.directions), last.directions, 0), last.done
