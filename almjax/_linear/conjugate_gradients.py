"""The preconditioned conjugate gradient method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import largest, power_of_two

Map = Callable[[Array], Array]


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    search: Array
    size: Array
    """The residual's squared norm, in the preconditioner's metric."""
    definite: Array
    """False once a search direction has no positive curvature. No step is taken along it."""


def conjugate_gradients(
    times: Map,
    precondition: Map,
    rhs: Array,
    *,
    close: Callable[[Iterate, Iterate], Array],
    most: Any,
) -> Iterate:
    """Iterate until `close(iterate, first)`, for at most `most` steps."""
    search = precondition(rhs)
    first = Iterate(jnp.zeros_like(rhs), rhs, search, rhs @ search, jnp.bool_(True))

    def step(old: Iterate) -> Iterate:
        image = times(old.search)
        curvature = old.search @ image
        length = jnp.where(curvature > 0, old.size / curvature, 0)
        residual = old.residual - length * image
        direction = precondition(residual)
        size = residual @ direction
        search = jnp.where(curvature > 0, direction + size / old.size * old.search, old.search)
        return Iterate(old.solution + length * old.search, residual, search, size, curvature > 0)

    return repeat(step, first, until=lambda it: ~it.definite | close(it, first), most=most)


def solve_definite(times: Map, precondition: Map, rhs: Array, tol: Any, most: Any) -> Array:
    """Solve to a relative `tol`, or as well as `most` steps can. NaN on negative curvature."""
    # This keeps squares in range. A tiny unit for a zero would underflow once XLA joins divisors.
    unit = jnp.where(rhs.any(), power_of_two(largest(rhs)), 1)
    close = lambda it, first: ~(it.size > tol**2 * first.size)
    last = conjugate_gradients(times, precondition, rhs / unit, close=close, most=most)
    # A negative size at the start shows a preconditioner that is not definite.
    sound = last.definite & jnp.isfinite(last.size) & ((last.size >= 0) | last.solution.any())
    return jnp.where(sound, unit * last.solution, jnp.nan)
