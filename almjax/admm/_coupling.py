"""A and B of A x + B y = c, as linear maps between flat vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._results import largest
from .._transforms.jit import is_numeric
from .._user.checks import PyTree

_POWER_STEPS = 30
_NORM_MARGIN = 1.1  # Power iteration approaches the norm from below.


class Coupling(NamedTuple):
    times: Callable[[Array], Array]
    transpose_times: Callable[[Array], Array]
    gain: Any  # At least ‖A‖², and not much more.
    isotropic: bool  # Whether AᵀA = gain·I, which makes a block's update a proximal step.
    valid: Any = True  # Whether a function that was given as linear is so.


def multiple_of_identity(factor: Any) -> Coupling:
    scale = lambda v: factor * v
    return Coupling(scale, scale, factor * factor, isotropic=True)


def as_function(name: str, operator: Any, args: tuple[Any, ...]) -> Callable[[PyTree], PyTree]:
    """A scalar, a matrix or a function, as a function of the user's pytree."""
    if callable(operator):
        return lambda x: operator(x, *args)
    if getattr(operator, "ndim", 0) not in (0, 2) or not is_numeric(operator):
        raise TypeError(f"{name} must be a scalar, a dense matrix or a linear function.")
    if not jnp.ndim(operator):
        return lambda x: jax.tree.map(lambda leaf: operator * leaf, x)

    def multiply(x: PyTree) -> Array:
        if getattr(x, "ndim", 0) not in (1, 2) or len(x) != operator.shape[1]:
            raise ValueError(
                f"{name} has shape {operator.shape}, which cannot multiply a variable of shape "
                f"{jax.tree.map(jnp.shape, x)}."
            )
        return operator @ x

    return multiply


def linear_map(function: Callable[[Array], Array], like: Array) -> Coupling:
    origin = jnp.zeros(like.shape, like.dtype)
    offset, pullback = jax.vjp(function, origin)
    transpose_times = lambda r: pullback(r)[0]

    def power_step(_: Array, v: Array) -> Array:
        return transpose_times(function(v / jnp.maximum(jnp.linalg.norm(v), tiny)))

    tiny, eps = jnp.finfo(like.dtype).tiny, jnp.finfo(like.dtype).eps
    probe = jnp.asarray(np.random.default_rng(0).normal(size=like.size), like.dtype)
    gain = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power_step, probe))
    value, linearised = function(probe), jax.jvp(function, (origin,), (probe,))[1]
    curved = largest(value - linearised) > eps**0.5 * largest(value)
    valid = ~(curved | (abs(offset) > 0).any())
    gain = jnp.where(gain == 0, 1, _NORM_MARGIN * gain)
    return Coupling(function, transpose_times, gain, isotropic=False, valid=valid)
