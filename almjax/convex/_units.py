"""A unit for each variable, read from the data, so that it scales with the user's own."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from .._core.norms import finite, largest, power_of_two

_NEGLIGIBLE = 1e-15  # Beside its row's largest entry, as cos(π/2) is: no sign of a large variable.
_CONSTANT_WEIGHT = 0.1  # A distant bound says less about a unit than a coefficient does.


def variable_units(slopes: Array, constants: Array, binding: Array) -> Array:
    """Powers of two, for rows `slopes` x + `constants`. `binding` rows do not hold at x = 0."""
    sizes = finite(abs(jnp.column_stack([slopes, constants])))
    steepest = sizes[:, :-1].max(axis=1, keepdims=True)
    sizes = jnp.where(sizes > _NEGLIGIBLE * steepest, sizes, 0)
    units = _balance(sizes)
    # The solution lies beyond every row that excludes 0. Failing those, the nearest row is a guide.
    distances = finite(sizes[:, -1] / (sizes[:, :-1] * units[None]).max(axis=1))
    nearest = finite(jnp.min(distances, where=distances > 0, initial=jnp.inf))
    length = jnp.maximum(largest(jnp.where(binding, distances, 0)), nearest)
    units *= jnp.where(length > 0, length, 1)
    # A power of two scales exactly. Within these limits its square neither overflows nor vanishes.
    most = 2.0 ** (jnp.finfo(units.dtype).maxexp // 3)
    return power_of_two(2**0.5 * jnp.where(finite(units) > 0, units, 1).clip(1 / most, most))


def _balance(sizes: Array) -> Array:
    """Column scales that even out each row's entries, by least squares in their logarithms.

    The last column keeps its scale. This is Curtis and Reid's scaling.
    """
    weights = (sizes > 0).astype(sizes.dtype)
    weights *= jnp.append(jnp.ones(sizes.shape[1] - 1, sizes.dtype), _CONSTANT_WEIGHT)[None]
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    shares = finite(weights / weights.sum(axis=1, keepdims=True))
    excess = jnp.sum(weights * (logs - jnp.sum(shares * logs, axis=1, keepdims=True)), axis=0)
    # The ridge leaves the user's unit to a variable about which the data say nothing.
    counts = weights.sum(axis=0)
    ridge = 100 * jnp.finfo(sizes.dtype).eps * (1 + counts)
    normal = (jnp.diag(counts + ridge) - weights.T @ shares)[:-1, :-1]
    return jnp.exp(cho_solve(cho_factor(normal, lower=True), -excess[:-1]))
