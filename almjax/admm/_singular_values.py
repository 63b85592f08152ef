"""Soft thresholding of singular values, with a derivative that holds where they coincide."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
@jax.default_matmul_precision("highest")
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    """U max(Σ − threshold, 0) Vᵀ, for a matrix or a stack of them."""
    u, sigma, vt = jnp.linalg.svd(matrix, full_matrices=False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return (u * jnp.maximum(sigma - threshold, 0)[..., None, :]) @ vt


@shrink_singular_values.defjvp
@jax.default_matmul_precision("highest")
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The singular vectors have no derivative at a repeated value, but this function of them does.

    In their basis it scales the symmetric part of a change by the divided differences of the
    thresholding, and the rest by the share of each value that is kept.
    """
    (matrix, threshold), (change, threshold_change) = primals, tangents
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        u, sigma, vt = jnp.linalg.svd(matrix, full_matrices=False)
        above = (sigma > threshold) | (threshold == 0)
        kept = jnp.where(above, sigma - threshold, 0)
        left, right = (lambda v: v[..., :, None]), (lambda v: v[..., None, :])
        both, one = left(above) & right(above), left(above) != right(above)
        slopes = jnp.where(
            both, 1, _ratio(left(kept) - right(kept), left(sigma) - right(sigma), one)
        )
        shares = _share(left(kept) + right(kept), left(sigma) + right(sigma), both)
        share = _share(kept, sigma, above)

        adjoint = lambda v: v.mT.conj()
        by_rows, by_columns = adjoint(u) @ change, change @ adjoint(vt)
        core = by_rows @ adjoint(vt)
        inner = (slopes * (core + adjoint(core)) + shares * (core - adjoint(core))) / 2
        inner -= right(above * threshold_change) * jnp.eye(sigma.shape[-1], dtype=sigma.dtype)
        beside = u @ (left(share) * (by_rows - core @ vt))
        below = ((by_columns - u @ core) * right(share)) @ vt
        return (u * right(kept)) @ vt, u @ inner @ vt + beside + below


def _ratio(top: Array, bottom: Array, where: Array) -> Array:
    return jnp.where(where, top / jnp.where(where, bottom, 1), 0)


def _share(kept: Array, whole: Array, if_zero: Array) -> Array:
    return jnp.where(whole > 0, _ratio(kept, whole, whole > 0), if_zero)
