"""Several reductions in one pass. XLA compiles three kernels for each that stands alone."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of some vectors of one length."""
    zeros = tuple(np.zeros((), v.dtype) for v in vectors)
    return lax.reduce(vectors, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


def peaks(*vectors: Array) -> tuple[Array, ...]:
    """The `largest` of each of some vectors of one length."""
    sizes = tuple(jnp.where(jnp.isnan(v), jnp.inf, abs(v)) for v in vectors)
    zeros = tuple(np.zeros((), v.dtype) for v in vectors)
    return lax.reduce(sizes, zeros, lambda a, b: tuple(map(lax.max, a, b)), (0,))


def all_finite(*arrays: Array | None) -> Array:
    return jnp.isfinite(jnp.concatenate([v.ravel() for v in arrays if v is not None])).all()
