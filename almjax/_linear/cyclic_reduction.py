"""Cholesky factorisation of a narrow band by block cyclic reduction (Heller, 1976).

Cut into blocks as large as its width, a band is block tridiagonal. No two even blocks are coupled,
so they are all eliminated at once, and that leaves a block tridiagonal matrix half as long.
This takes several times the arithmetic of `banded.py`, but only log n levels and no library call,
which is what an accelerator needs. It is Cholesky's method in another order, and as stable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import cholesky
from .tables import in_blocks


def factor_shape(n: int, window: int) -> tuple[int, ...]:
    """Return the shape of the factor of a band with `window` entries in each of its n rows."""
    size = _block_size(window)
    return sum(_eliminated(-(-n // size))), 3, size, size


def factor(band: Array) -> Array:
    """Factor the matrix whose row j holds `band[j]` from the diagonal on. NaN if it is indefinite.

    For each eliminated block D = LLᵀ, the result holds L⁻¹, and its products with the block's
    couplings to the left and to the right.
    """
    diagonal, coupling = _tridiagonal(band)
    identity, levels = jnp.eye(diagonal.shape[-1], dtype=band.dtype)[None], []
    for _ in _eliminated(len(diagonal)):
        if len(diagonal) % 2 == 0:
            diagonal, coupling = jnp.concatenate([diagonal, identity]), _padded(coupling, 0, 1)
        inverse = jax.vmap(cholesky.by_rank_one_updates)(diagonal[::2])
        left = _product(inverse, _padded(coupling[1::2], 1, 0).mT)
        right = _product(inverse, coupling[::2])
        levels.append(jnp.stack([inverse, left, right], axis=1))
        before, after = right[:-1], left[1:]
        diagonal = diagonal[1::2] - _product(before.mT, before) - _product(after.mT, after)
        coupling = -_product(after.mT, right[1:])
    return jnp.concatenate(levels)


def solve(factored: Array, rhs: Array) -> Array:
    """Substitute forwards through the levels, and then backwards."""
    times = lambda blocks, v: (blocks * v[:, None]).sum(-1)
    rest, halfway = in_blocks(rhs, factored.shape[-1]), []
    counts = _eliminated(len(rest))
    levels = [v.swapaxes(0, 1) for v in jnp.split(factored, np.cumsum(counts[:-1], dtype=int))]
    for inverse, left, right in levels:
        rest = _padded(rest, 0, 1 - len(rest) % 2)
        halfway.append(own := times(inverse, rest[::2]))
        rest = rest[1::2] - times(right[:-1].mT, own[:-1]) - times(left[1:].mT, own[1:])
    x = rest
    for (inverse, left, right), own in zip(levels[::-1], halfway[::-1], strict=True):
        odd = _padded(x[: len(own) - 1], 1, 1)
        even = times(inverse.mT, own - times(left, odd[:-1]) - times(right, odd[1:]))
        x = jnp.stack([even, odd[1:]], axis=1).reshape(-1, even.shape[-1])
    return x.ravel()[: rhs.size]


def _product(a: Array, b: Array) -> Array:
    """Multiply stacks of blocks. As a sum it fuses with its neighbours, and calls no library."""
    return (a[..., None] * b[:, None]).sum(-2)


def _block_size(window: int) -> int:
    return max(window - 1, 1)


def _eliminated(blocks: int) -> list[int]:
    """Return how many blocks each level removes. An even number is first padded with one."""
    return [(blocks >> level) // 2 + 1 for level in range(blocks.bit_length())]


def _tridiagonal(band: Array) -> tuple[Array, Array]:
    """Return the upper triangles of the diagonal blocks, and the block to the right of each."""
    n, window = band.shape
    size = _block_size(window)
    ones = jnp.zeros((-n % size, window), band.dtype).at[:, 0].set(1)
    rows = in_blocks(jnp.vstack([band, ones]), size)
    # Read with rows one entry shorter, row j moves j places to the right.
    wide = jnp.pad(rows, ((0, 0), (0, 0), (0, 2 * size + 1 - window))).reshape(len(rows), -1)
    both = wide[:, : 2 * size * size].reshape(-1, size, 2 * size)
    return both[..., :size], both[..., size:]


def _padded(blocks: Array, before: int, after: int) -> Array:
    return jnp.pad(blocks, [(before, after)] + [(0, 0)] * (blocks.ndim - 1))
