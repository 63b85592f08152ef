"""Conjugate gradients, for the update of a smooth term."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat

Map = Callable[[Array], Array]


class _Conjugate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    square: Array
    done: Array


def conjugate_gradients(product: Map, precondition: Map, rhs: Array, close: Map) -> Array:
    """Solve until `close(residual)`. At a direction without curvature, return a descent step."""

    def advance(state: _Conjugate) -> _Conjugate:
        descent = precondition(state.residual)
        square = state.residual @ descent
        direction = descent + square / state.square * state.direction
        image = product(direction)
        curvature = direction @ image
        flat = ~(curvature > 0)
        length = jnp.where(flat, jnp.where(state.x.any(), 0, 1.0), square / curvature)
        residual = state.residual - length * image
        x = state.x + length * direction
        return _Conjugate(x, residual, direction, square, flat | close(residual))

    zeros = jnp.zeros_like(rhs)
    start = _Conjugate(zeros, rhs, zeros, jnp.ones((), rhs.dtype), close(rhs))
    return repeat(advance, start, until=lambda state: state.done, most=2 * rhs.size + 10).x
