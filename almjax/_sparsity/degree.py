"""Recognise an affine or a quadratic function from its code."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._core.internals import without_dead_code
from .._core.jaxprs import constants_as_arguments


def has_degree(function: Callable[[Array], Array], like: Any, degree: int) -> bool:
    """Whether the program for the derivative of this order does not read x. False may be a miss."""

    def derivative(v: Array, x: Array) -> Array:
        along = lambda f: lambda x: jax.jvp(f, (x,), (v,))[1]
        repeated = function
        for _ in range(degree):
            repeated = along(repeated)
        return repeated(x)

    x = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return not without_dead_code(constants_as_arguments(jax.make_jaxpr(derivative)(x, x)))[1][-1]
