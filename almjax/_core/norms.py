"""Sizes of vectors that may be empty or hold NaN."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def largest(v: Array, axis: int | None = None) -> Array:
    """The maximum norm: 0 for an empty array, and infinite if an entry is NaN.

    XLA hands long reductions to a library, which may drop a NaN but not an infinity.
    """
    return jnp.max(jnp.where(jnp.isnan(v), jnp.inf, abs(v)), axis, initial=0)


def finite(v: Array) -> Array:
    """`v` with 0 in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(v), v, 0)


def probe(like: Array, seed: int = 0) -> Array:
    """A fixed vector with no structure and no small entries, to break symmetry."""
    draw = np.random.default_rng(seed).uniform(-0.5, 0.5, like.shape)
    return jnp.asarray(draw + np.copysign(0.5, draw), like.dtype)
