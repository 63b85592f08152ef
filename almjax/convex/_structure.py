"""Whether a function is affine or quadratic: by its code where that shows it, else by probing."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import probe
from ._model import Function


def has_degree(function: Function, x: Array, degree: int) -> bool:
    """Whether the code proves that the derivative of this order is the same everywhere."""
    for _ in range(degree):
        function = _slope(function)
    # Under `vmap`, a result gains a batch axis only if it depends on the input.
    watch, batched = jax.custom_batching.custom_vmap(lambda v: v), []

    @watch.def_vmap
    def note(size: int, is_batched: list[bool], v: Array) -> tuple[Array, bool]:
        batched.extend(is_batched)
        return v, is_batched[0]

    jax.eval_shape(jax.vmap(lambda x: watch(function(x))), x[None])
    return not any(batched)


def is_curved(function: Function, x: Array) -> Array:
    """Which rows have a second derivative at x, or another slope a step away."""
    if has_degree(function, x, 1):
        return jnp.zeros(jax.eval_shape(function, x).shape, bool)
    slope, direction = _slope(function), _direction(x)
    here, curvature = jax.jvp(slope, (x,), (direction,))
    change = abs(slope(x + direction) - here)
    return (curvature != 0) | ~(change <= jnp.finfo(x.dtype).eps ** 0.5 * abs(here))


def jacobian(function: Function, x: Array) -> Array:
    rows = jax.eval_shape(function, x).size
    if not rows:
        return jnp.zeros((0, x.size), x.dtype)
    return (jax.jacrev if rows < x.size else jax.jacfwd)(function)(x)


def _direction(x: Array) -> Array:
    """Positive, because many a function is defined only for positive x."""
    return 2 * abs(probe(x))


def _slope(function: Function) -> Function:
    return lambda x: jax.jvp(function, (x,), (_direction(x),))[1]
