"""The factors and solves of `banded.py`, a block of variables at a time.

On an accelerator each pass of a loop is a round trip to the host, and a dense block costs little
more than one variable.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .tables import in_blocks

_BLOCK = 32  # Variables, or the band's width if that is more.


def factor(front: Array, band: Array, low_rank: Array) -> Array:
    """Eliminate each block by a dense Cholesky factorisation, and keep L in the same form."""
    (n, window), rank = band.shape, low_rank.shape[1]
    size = max(_BLOCK, window)
    # The front's unit vectors are those of the block and of the `window` variables after it.
    places = np.r_[:window, size + window : size + window + rank]
    own = np.arange(size)[:, None]

    def eliminate(front: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        a, u = block
        front = (
            jnp.zeros((size + window + rank,) * 2, a.dtype).at[np.ix_(places, places)].set(front)
        )
        columns = front[:size] + u @ front[size + window :] + jnp.pad(a, ((0, 0), (0, rank)))
        # The front is symmetric, and of the band only the upper triangle counts.
        pivots = columns[:, :size] + columns[:, size + window :] @ u.T
        root = lax.linalg.cholesky(pivots.T, symmetrize_input=False)
        reduced, inverse = solve_triangular(root, columns, lower=True), 1 / root[own, own]
        near, far = reduced[own, own + np.arange(1, window)], reduced[:, size + window :]
        front = front[size:, size:] - reduced[:, size:].T @ reduced[:, size:]
        return front, inverse * jnp.hstack([inverse, near, far])

    ones = jnp.zeros((-n % size, window), band.dtype).at[:, 0].set(1)
    blocks = _spread(in_blocks(jnp.vstack([band, ones]), size)), in_blocks(low_rank, size)
    return lax.scan(eliminate, front, blocks)[1].reshape(-1, window + rank)[:n]


def substitute(columns: Array, rows: Array, u: Array, rhs: Array) -> Array:
    """Solve LDLᵀx = rhs. What one block passes to the next is a window, and a sum over U."""
    window = rows.shape[1] + 1
    size = max(_BLOCK, window)
    inverse, u = in_blocks(columns[:, 0], size), in_blocks(u, size)
    near = _spread(in_blocks(columns[:, :window], size))
    far = in_blocks(columns[:, window:], size)
    upper, onward = near[..., :size] + far @ u.mT, jnp.concatenate([near[..., size:], far], -1)
    inward = jnp.concatenate(
        [jnp.zeros_like(near[..., size:]) + np.eye(size, window, dtype=u.dtype), u], -1
    )
    kept = np.arange(onward.shape[-1]) >= window

    def sweep(left: Array, right: Array, rhs: Array, reverse: bool) -> Array:
        def step(passed: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            upper, left, right, b = block
            way = 0 if reverse else 1
            x = solve_triangular(upper, b - left @ passed, trans=way, unit_diagonal=True)
            return jnp.where(kept, passed, 0) + x @ right, x

        none = jnp.zeros(kept.size, rhs.dtype)
        return lax.scan(step, none, (upper, left, right, rhs), reverse=reverse)[1]

    halfway = sweep(inward, onward, in_blocks(rhs, size), reverse=False)
    return sweep(onward, inward, inverse * halfway, reverse=True).ravel()[: rhs.size]


def _spread(bands: Array) -> Array:
    """Each block's rows of a band as a dense matrix, in which row j begins on the diagonal."""
    count, size, window = bands.shape
    flat = jnp.pad(bands, ((0, 0), (0, 0), (0, size + 1))).reshape(count, -1)
    return flat[:, : size * (size + window)].reshape(count, size, size + window)
