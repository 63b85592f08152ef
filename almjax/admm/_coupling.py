"""A and B of A x + B y = c, as linear maps between flat vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import largest, probe
from ._groups import Groups

Map = Callable[[Array], Array]

_MOST_FORMED = 2**20  # Entries of a function's matrix. Beyond this, their sizes are estimated.
_PROBES = 16  # They estimate a sum of squares to about a third, which is enough to scale by.
_POWER_STEPS = 30
_NORM_MARGIN = 1.1  # Power iteration approaches the norm from below.


class Coupling(NamedTuple):
    times: Map
    transpose_times: Map
    row_squares: Map
    """s ↦ the diagonal of A diag(s) Aᵀ."""
    column_squares: Map
    """w ↦ the diagonal of Aᵀ diag(w) A."""
    fit: Map | None = None
    """target ↦ the x that brings A x nearest to it, if every row only copies one entry of x."""
    nonzeros: tuple[Array, Array] | None = None
    """How many there are in each row and in each column, if that is known."""
    valid: Any = True
    """Whether a function that was given as linear is so."""

    @property
    def is_diagonal(self) -> bool:
        """Whether Aᵀ diag(w) A is, which makes a block's update a proximal step."""
        return self.fit is not None

    def to_rows(self, diagonal: Array, rows: int) -> Array:
        """For a diagonal coupling, the weights whose `column_squares` are these."""
        copies = self.column_squares(jnp.ones(rows, diagonal.dtype))
        return self.times(diagonal / copies) / self.times(jnp.ones_like(diagonal))

    def gram(self, weights: Array, size: int) -> Array:
        """Aᵀ diag(weights) A, for an x of this size."""
        if self.is_diagonal:
            return jnp.diag(self.column_squares(weights))
        column = lambda unit: self.transpose_times(weights * self.times(unit))
        return jax.vmap(column)(jnp.eye(size, dtype=weights.dtype))

    def columns(self, weights: Array, groups: Groups | None) -> Array:
        """`column_squares`, averaged within groups. It is 1 where no row reads the entry."""
        squares = self.column_squares(weights)
        squares = squares if groups is None else groups.mean(squares)
        return jnp.where(squares > 0, squares, 1)

    def majorise(self, weights: Array, groups: Groups) -> Array:
        """A diagonal that is equal within groups, and not much more than Aᵀ diag(weights) A."""
        columns = self.columns(weights, groups)
        unit, tiny = lax.rsqrt(columns), jnp.finfo(weights.dtype).tiny

        def power_step(_: Array, v: Array) -> Array:
            v = v / jnp.maximum(jnp.linalg.norm(v), tiny)
            return unit * self.transpose_times(weights * self.times(unit * v))

        gain = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power_step, probe(columns)))
        return columns * jnp.where(gain == 0, 1, _NORM_MARGIN * gain)


def multiple_of_identity(factor: Any) -> Coupling:
    scale, square = (lambda v: factor * v), (lambda v: factor * factor * v)
    return Coupling(scale, scale, square, square, fit=lambda target: target / factor)


IDENTITY = multiple_of_identity(1.0)


def from_matrix(matrix: Array, shape: tuple[int, ...]) -> Coupling:
    """`matrix @ x`, for an x of this shape: a vector or a matrix."""
    left = lambda matrix: lambda v: (matrix @ v.reshape(shape)).ravel()
    rows, squares = (len(matrix), *shape[1:]), matrix * matrix
    right = lambda matrix: lambda r: jnp.tensordot(matrix, r.reshape(rows), (0, 0)).ravel()
    pattern, copies = (matrix != 0).astype(matrix.dtype), math.prod(shape[1:])
    nonzeros = jnp.repeat(pattern.sum(1), copies), jnp.repeat(pattern.sum(0), copies)
    return Coupling(left(matrix), right(matrix), left(squares), right(squares), nonzeros=nonzeros)


def from_function(function: Map, size: int, dtype: Any) -> Coupling:
    origin = jnp.zeros(size, dtype)
    offset, pullback = jax.vjp(function, origin)
    transpose_times = lambda r: pullback(r)[0]
    value, linearised = function(probe(origin)), jax.jvp(function, (origin,), (probe(origin),))[1]
    curved = largest(value - linearised) > jnp.finfo(dtype).eps ** 0.5 * largest(value)
    valid = ~(curved | (abs(offset) > 0).any())
    if size * max(size, offset.size) > _MOST_FORMED:
        by_row = lambda s: estimate_squares(function, s)
        by_column = lambda w: estimate_squares(transpose_times, w)
        return Coupling(function, transpose_times, by_row, by_column, valid=valid)
    matrix = jax.vmap(function, out_axes=1)(jnp.eye(size, dtype=dtype))
    formed = from_matrix(matrix, (size,))
    return formed._replace(times=function, transpose_times=transpose_times, valid=valid)


def estimate_squares(times: Map, weights: Array) -> Array:
    """The diagonal of M diag(weights) Mᵀ, from products of M with vectors of random signs."""
    signs, root = probe(weights), jnp.sqrt(weights)
    add = lambda k, total: total + times(root * jnp.roll(signs, k)) ** 2
    zeros = jnp.zeros_like(jax.eval_shape(times, weights))
    return lax.fori_loop(0, _PROBES, add, zeros) / (_PROBES * jnp.mean(signs**2))
