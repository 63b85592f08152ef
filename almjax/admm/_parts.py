"""Vectors with a part for x, for y and for the rows, which may be spread over devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import largest


class Parts(NamedTuple):
    """As a solution: x, y and λ. As residuals: ∂f − Aᵀλ, ∂g − Bᵀλ and Ax + By − c."""

    x: Any
    y: Any
    rows: Any

    def split(self, flat: Array) -> "Parts":
        """`flat` in parts of the same sizes."""
        return Parts(*jnp.split(flat, [self.x.size, self.x.size + self.y.size]))


def each(function: Callable[..., Any], *parts: Parts) -> Parts:
    return Parts(*map(function, *parts))


class Devices(NamedTuple):
    """Each device holds its share of x and of the rows, and all of y."""

    axes: tuple[str, ...] = ()
    number: int = 1

    def sum(self, local: Array) -> Array:
        return lax.psum(local, self.axes) if self.axes else local

    def max(self, local: Array) -> Array:
        return lax.pmax(local, self.axes) if self.axes else local

    def largest(self, *vectors: Array) -> Array:
        return self.max(largest(jnp.concatenate(vectors)))

    def total(self, in_x: Array, in_y: Array) -> Array:
        """The sum of all entries, with y's counted once."""
        return self.sum(in_x.sum()) + in_y.sum()
