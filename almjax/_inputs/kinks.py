"""Whether a model may have kinks, which Newton's method cannot settle on."""

import jax.numpy as jnp

from .program import Program

_KINKED = {"abs", "max", "min", "reduce_max", "reduce_min", "clamp", "select_n", "sort", "cond"}


def has_kinks(program: Program) -> bool:
    """Operations on integers do not count, since indexing brings those."""
    is_real = lambda var: jnp.issubdtype(var.aval.dtype, jnp.floating)
    kinked = (eqn for eqn in program.equations() if eqn.primitive.name in _KINKED)
    return any(is_real(var) for eqn in kinked for var in eqn.outvars)
