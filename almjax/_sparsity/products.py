"""Products with the Jacobian and the Hessian of a model, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.jaxprs import equations

Model = Callable[[Array], tuple[Array, Array]]
Product = Callable[[Array], Array]


def is_reverse_only(model: Model, x: Any) -> bool:
    """Whether the model holds a `jax.custom_vjp`, which forward mode cannot pass."""
    program = jax.make_jaxpr(model)(x)
    return any(eqn.primitive.name == "custom_vjp_call" for eqn in equations(program))


def jacobian_times(model: Model, x: Array, reverse_only: bool) -> Product:
    """v ↦ J v."""
    return _derivative(lambda x: model(x)[1], x, reverse_only)


def jacobian_transpose_times(model: Model, x: Array) -> Product:
    """y ↦ Jᵀ y."""
    pull = jax.vjp(lambda x: model(x)[1], x)[1]
    return lambda y: pull(y)[0]


def hessian_times(model: Model, x: Array, y: Array, reverse_only: bool) -> Product:
    """v ↦ H v, for the Hessian of f − yᵀ(rows)."""
    gradient = lambda x: jax.vjp(model, x)[1]((jnp.ones((), x.dtype), -y))[0]
    if reverse_only:
        pull = jax.vjp(gradient, x)[1]  # H is symmetric.
        return lambda v: pull(v)[0]
    return _derivative(gradient, x, False)


def _derivative(function: Product, x: Array, reverse_only: bool) -> Product:
    if not reverse_only:
        return jax.linearize(function, x)[1]
    value, pull = jax.vjp(function, x)
    push = jax.vjp(pull, jnp.zeros_like(value))[1]
    return lambda v: push((v,))[0]
