"""Shift a matrix that rounding or a null space keeps from being factored."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat

T = TypeVar("T")


def least_shifted(
    factor: Callable[[Array], tuple[T, Array]], like: T, *, shifts: tuple[Any, Any, Any], most: Any
) -> T:
    """The first factor that proves definite, or else the last of `most`.

    `factor(shift)` returns one shaped as `like`, and whether it is definite. `shifts` holds the
    first shift, the second, and the growth from each later one to the next.
    """
    first, second, growth = shifts

    def attempt(last: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        return *factor(last[2]), jnp.maximum(growth * last[2], second)

    start = jax.tree.map(jnp.zeros_like, like), jnp.bool_(False), first
    return repeat(attempt, start, until=lambda last: last[1], most=most)[0]
