"""Sizes of vectors that may be empty or hold NaN."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ROUNDING = 4  # A computed sum is known to this many ε of its terms.
OFFSET = (
    100  # A size this many times what the derivatives suggest is an offset, or in a far-off unit.
)
_SHORT = 32  # Entries. So few are compared one by one, which takes the least code.


def largest(v: Array, axis: int | None = None) -> Array:
    """The maximum norm: 0 for an empty array, and infinite if an entry is NaN.

    XLA hands long reductions to a library, which may drop a NaN but not an infinity.
    """
    return jnp.max(jnp.where(jnp.isnan(v), jnp.inf, abs(v)), axis, initial=0)


def finite(v: Array) -> Array:
    """`v` with 0 in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(v), v, 0)


def all_finite(*arrays: Array | None) -> Array:
    return jnp.isfinite(jnp.concatenate([v.ravel() for v in arrays if v is not None])).all()


def probe(like: Array, seed: int = 0) -> Array:
    """A fixed vector with no structure and no small entries, to break symmetry."""
    draw = np.random.default_rng(seed).uniform(-0.5, 0.5, like.shape)
    return jnp.asarray(draw + np.copysign(0.5, draw), like.dtype)


def beyond(value: Array, noise: Array) -> Array:
    """The part of |value| that rounding does not explain."""
    return jnp.maximum(abs(value) - noise, 0)


def share(part: Array, whole: Array) -> Array:
    """part / whole for part ≥ 0, at most 1, and 0 where both vanish."""
    return jnp.where(part == 0, 0, part / jnp.maximum(whole, part))


def reciprocal(v: Array) -> Array:
    """1 / v, and 0 for 0."""
    return jnp.where(v == 0, 0, 1 / v)


def largest_each(*vectors: Array) -> tuple[Array, ...]:
    """The maximum norms of arrays of one shape, in one kernel. NaN if an entry is.

    Sizes are ordered as their bits are, with NaN last, and a maximum of integers is vectorised.
    """
    if vectors[0].size <= _SHORT:
        return _reduce_together(lax.max, [abs(v) for v in vectors])
    most = _reduce_together(lax.max, [_bits(abs(v)) for v in vectors])
    return tuple(map(lax.bitcast_convert_type, most, (v.dtype for v in vectors)))


def norm(v: Array) -> Array:
    """The maximum norm. NaN if an entry is."""
    return largest_each(v)[0]


def _bits(v: Array) -> Array:
    return lax.bitcast_convert_type(v, jnp.dtype(f"int{jnp.finfo(v.dtype).bits}"))


def sum_each(*vectors: Array) -> tuple[Array, ...]:
    """The sums of arrays of one shape, in one kernel."""
    return _reduce_together(lax.add, list(vectors))


def _reduce_together(combine: Callable[..., Array], vectors: list[Array]) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), v.dtype) for v in vectors)
    pairwise = lambda a, b: tuple(map(combine, a, b))
    return lax.reduce(tuple(vectors), zeros, pairwise, tuple(range(vectors[0].ndim)))


def power_of_two(v: Array) -> Array:
    """v > 0 rounded down to a power of two, well within the range of its type."""
    kind = jnp.finfo(v.dtype)
    v = jnp.clip(v, float(kind.tiny) ** 0.9, float(kind.max) ** 0.9)
    return lax.bitcast_convert_type(_bits(v) >> kind.nmant << kind.nmant, v.dtype)
