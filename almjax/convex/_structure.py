"""A function's Jacobian, and which of its rows are curved."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import probe
from .._sparsity.degree import has_degree
from ._model import Function


def is_curved(function: Function, x: Array) -> Array:
    """Which rows have a second derivative at x, or another slope a step away."""
    if has_degree(function, x, 1):
        return jnp.zeros(jax.eval_shape(function, x).shape, bool)
    direction = 2 * abs(probe(x))  # Positive, since many a function is defined only there.
    slope = lambda x: jax.jvp(function, (x,), (direction,))[1]
    here, curvature = jax.jvp(slope, (x,), (direction,))
    change = abs(slope(x + direction) - here)
    return (curvature != 0) | ~(change <= jnp.finfo(x.dtype).eps ** 0.5 * abs(here))


def jacobian(function: Function, x: Array) -> Array:
    rows = jax.eval_shape(function, x).size
    if not rows:
        return jnp.zeros((0, x.size), x.dtype)
    return (jax.jacrev if rows < x.size else jax.jacfwd)(function)(x)
