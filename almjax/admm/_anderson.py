"""Anderson acceleration of a map z ↦ T(z), with a safeguard.

The next start is the combination of recent images T(z) whose moves T(z) − z cancel best. If the
move from there is not shorter than the last, the plain image is taken up again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import finite
from ._factors import cholesky

_DEPTH = 8
_DECREASE = 0.999  # Each accepted guess gains this, so either they end or the moves tend to 0.


class Memory(NamedTuple):
    move: Array
    image: Array
    move_changes: Array
    image_changes: Array
    seen: Array
    """Moves since the map last changed."""
    guessed: Array
    """Whether the current start is a combination."""

    @classmethod
    def empty(cls, moves: int, image: Array) -> "Memory":
        zeros = lambda *shape: jnp.zeros(shape, image.dtype)
        past = zeros(_DEPTH, moves), zeros(_DEPTH, image.size)
        return cls(zeros(moves), image, *past, jnp.int32(0), jnp.bool_(False))

    def rejects(self, move: Array, broken: Array, total: Callable[[Array], Array]) -> Array:
        """Whether to go back to `image`. `total` sums over devices."""
        shorter = total(move @ move) <= _DECREASE * total(self.move @ self.move)
        return self.guessed & (broken | ~shorter)

    def extrapolate(
        self, move: Array, image: Array, last: Array, total: Callable[[Array], Array]
    ) -> tuple["Memory", Array]:
        """Remember a move and its image, and guess. After a map's `last` move, forget them all."""
        slot = (self.seen - 1) % _DEPTH
        moves = self.move_changes.at[slot].set(finite(move - self.move))
        images = self.image_changes.at[slot].set(finite(image - self.image))
        used = jnp.arange(_DEPTH, dtype=jnp.int32) < self.seen
        gram = jnp.where(jnp.outer(used, used), total(moves @ moves.T), 0)
        # Moves that hardly change, as on the way to a distant bound, must not ask for a leap.
        damping = jnp.finfo(move.dtype).eps ** 0.6 * total(move @ move)
        factor = cholesky(gram + damping * jnp.eye(_DEPTH, dtype=move.dtype))
        shares = finite(factor.solve(jnp.where(used, total(moves @ move), 0)))
        seen, guessed = jnp.where(last, 0, self.seen + 1), (self.seen > 0) & ~last
        return Memory(move, image, moves, images, seen, guessed), image - shares @ images
