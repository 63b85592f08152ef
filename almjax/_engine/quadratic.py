"""Recognise a quadratic program from its code."""

from collections.abc import Callable

import jax
from jax import Array

from .._core.internals import without_dead_code
from .._core.jaxprs import constants_as_arguments
from .._problem import Problem
from .._sparsity import products


def is_quadratic(problem: Problem, like: Array) -> bool:
    """Whether the programs for J v and H v read neither x nor y. False may be a miss."""
    model, x = problem.model, jax.ShapeDtypeStruct(like.shape, like.dtype)
    y = jax.ShapeDtypeStruct(problem.omega.shape, like.dtype)
    if problem.backend.first_order or products.is_reverse_only(model, x):
        return False

    def is_constant(product: Callable[..., Array]) -> bool:
        traced = jax.make_jaxpr(product)(x, x, y)
        _, used = without_dead_code(constants_as_arguments(traced))
        return not any(used[-2:])

    jacobian = lambda v, x, y: products.jacobian_times(model, x, False)(v)
    hessian = lambda v, x, y: products.hessian_times(model, x, y, False)(v)
    return is_constant(jacobian) and is_constant(hessian)
