"""The covariance of fitted parameters: s² (JᵀJ)⁻¹, in the directions that constraints leave free.

A soft row counts as one more residual, c / √ω.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import reciprocal
from .._linear.orthogonal import inverse_factor, orthonormal
from .._problem import Answer
from .loss import Loss

MATRICES = 4  # About so many arrays as large as the Jacobian are held at once.


def covariance(
    values: Callable[[Array], tuple[Array, Array]], loss: Loss | None, omega: Array, answer: Answer
) -> Array:
    """`values(x)` gives the residuals and the rows. Matrices are held with a row for a variable."""
    x, (binding, held) = answer.x, answer.active
    (columns, rows), (r, c) = map(jnp.transpose, jax.jacfwd(values)(x)), values(x)
    eps, free = float(jnp.finfo(x.dtype).eps), ~held[:, None]
    if loss is not None:
        columns, r = columns * loss.weights(r), loss.equivalent(r)
    unit = lax.stop_gradient(_balancing_units(jnp.where(free, columns, 0), answer.units.x))[:, None]
    columns, rows = (jnp.where(free, matrix * unit, 0) for matrix in (columns, rows))
    square, freedom, projector = r @ r, r.size - free.sum(), None

    if c.size:
        sizes = lax.stop_gradient(jnp.max(abs(rows), axis=0))
        rigid = binding & (omega <= eps**0.5 * sizes**2)
        soft = binding & ~rigid
        weights = jnp.where(soft, lax.rsqrt(jnp.where(soft, omega, 1)), 0)
        normals = orthonormal((rows * rigid * reciprocal(sizes)).T, eps**0.6)
        projector = jnp.eye(x.size, dtype=x.dtype) - normals.T @ normals
        # The normals keep the columns independent, and the projector removes their part again.
        columns = jnp.hstack([projector @ jnp.hstack([columns, rows * weights]), normals.T])
        square += jnp.sum((c * weights) ** 2)
        freedom += soft.sum() + (normals != 0).any(1).sum()

    factor, kept = inverse_factor(columns, eps**0.75)
    factor = jnp.where(held, 0, factor if projector is None else factor @ projector)
    # A dependent column leaves a direction in which the data say nothing.
    unknown = (~kept[:, None] & (abs(factor) > eps**0.4)).any(0)
    factor = jnp.where(kept[:, None], factor, 0) * unit.T
    variance = square / jnp.maximum(freedom, 1).astype(x.dtype)
    unknown |= ~held & (freedom <= 0) | ~jnp.isfinite(variance + columns.sum())
    return jnp.where(unknown | unknown[:, None], jnp.inf, variance * (factor.T @ factor))


def _balancing_units(columns: Array, fallback: Array) -> Array:
    """Units in which each column's largest entry is 1. A zero column takes the solver's unit."""
    sizes = jnp.max(abs(columns), axis=1, initial=0)
    typical = jnp.max(sizes * fallback)
    return jnp.where(sizes > 0, 1 / sizes, fallback / jnp.where(typical > 0, typical, 1))
