"""Proximal operators: prox(v, step) = argmin over x of h(x) + |x − v|² / (2 step)."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.checks import PyTree, check_values, numbers_as_array
from ._singular_values import shrink_singular_values


@contextlib.contextmanager
def _promoting() -> Iterator[None]:
    """Weights broadcast, and need not have the type of v, whatever JAX is set to allow."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _check_weight(weight: PyTree) -> None:
    check_values("weight", weight, lambda w: w >= 0, "non-negative")


def _threshold(step: ArrayLike, weight: Any) -> Array:
    # A negative weight is not convex. When it is traced, NaN is the only way to say so.
    return jnp.where(weight >= 0, step * weight, jnp.nan)


@_promoting()
def prox_l1(v: PyTree, step: ArrayLike = 1.0, weight: PyTree = 1.0) -> PyTree:
    """The proximal operator of h(x) = Σ weightᵢ |xᵢ|: sign(v) max(|v| − step·weight, 0).

    Args:
        v: Any pytree of arrays.
        step: The factor on h.
        weight: A non-negative scalar, or weights that broadcast, as a pytree (prefix) of `v`.
    """
    v, weight = numbers_as_array(v), numbers_as_array(weight)
    _check_weight(weight)

    def shrink(weight: Any, subtree: PyTree) -> PyTree:
        threshold = _threshold(step, weight)
        return jax.tree.map(lambda v: v - jnp.clip(v, -threshold, threshold), subtree)

    return jax.tree.map(shrink, weight, v)


@_promoting()
def prox_l2(v: PyTree, step: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> PyTree:
    """The proximal operator of h(x) = weight·‖x‖₂, not squared: v max(1 − step·weight/‖v‖₂, 0).

    Args:
        v: Any pytree of arrays. The norm runs over all of it; `jax.vmap` gives a group lasso.
        step: The factor on h.
        weight: A non-negative scalar.
    """
    _check_weight(weight)
    v, threshold = numbers_as_array(v), _threshold(step, weight)
    square = sum(jnp.sum(jnp.square(leaf)) for leaf in jax.tree.leaves(v))
    norm = jnp.sqrt(jnp.where(square > 0, square, 1))
    kept = jnp.where(square > 0, jnp.maximum(1 - threshold / norm, 0), threshold == 0)
    return jax.tree.map(lambda leaf: kept * leaf, v)


@_promoting()
def prox_nuclear(v: PyTree, step: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> PyTree:
    """The proximal operator of h(X) = weight·Σ σᵢ(X): U max(Σ − step·weight, 0) Vᵀ for v = UΣVᵀ.

    Args:
        v: A matrix, a stack of matrices or a pytree of them. Their norms are summed.
        step: The factor on h.
        weight: A non-negative scalar.
    """
    _check_weight(weight)

    def shrink(matrix: Array) -> Array:
        if jnp.ndim(matrix) < 2:
            raise ValueError(f"v must hold matrices, but has shape {jnp.shape(matrix)}.")
        matrix = jnp.asarray(matrix, None if jnp.issubdtype(matrix.dtype, jnp.inexact) else float)
        threshold = jnp.asarray(_threshold(step, weight), matrix.real.dtype)
        # LAPACK's iteration need not end on infinite entries.
        valid = jnp.isfinite(matrix).all()
        shrunk = shrink_singular_values(jnp.where(valid, matrix, 0), threshold)
        return jnp.where(valid, shrunk, jnp.nan)

    return jax.tree.map(shrink, numbers_as_array(v))


@_promoting()
def prox_scaled(
    v: PyTree, step: ArrayLike, prox: Callable[..., PyTree], scale: ArrayLike, *params: Any
) -> PyTree:
    """The scaling rule: the proximal operator of h(x) = scale·g(x/scale), from that of g.

    It is scale·prox(v/scale, step/scale). As a block, write `Prox(prox_scaled, prox, scale)`.

    Args:
        v: Any pytree of arrays that `prox` takes.
        step: The factor on h.
        prox: The proximal operator of g, `prox(v, step, *params)`.
        scale: A positive scalar.
        *params: Further arguments for `prox`.
    """
    check_values("scale", scale, lambda s: s > 0, "positive")
    shrunk = jax.tree.map(lambda leaf: leaf / scale, numbers_as_array(v))
    return jax.tree.map(lambda leaf: scale * leaf, prox(shrunk, step / scale, *params))
