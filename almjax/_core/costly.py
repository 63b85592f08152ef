"""Functions that XLA takes for cheap, and so evaluates anew for each entry that needs them."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .jaxprs import apply, callee, equations, interpret

_TRIGONOMETRIC = "acos acosh asin asinh atan atan2 atanh cos cosh sin sinh tan"
COSTLY = frozenset([*_TRIGONOMETRIC.split(), "cbrt", "digamma", "lgamma", "polygamma"])


def storing_costly(compute: Callable[[], Array]) -> Array:
    """`compute()`, with their results stored. All columns of a derivative then share one sine."""
    return interpret(jax.make_jaxpr(compute)(), [], _step)[0]


def _step(eqn: Any, operands: list[Any]) -> list[Any]:
    is_costly = lambda eqn: eqn.primitive.name in COSTLY
    if eqn.primitive.name == "jit" and any(map(is_costly, equations(callee(eqn)))):
        return interpret(callee(eqn), operands, _step)
    results = apply(eqn, *operands)
    return lax.optimization_barrier(results) if is_costly(eqn) else results
