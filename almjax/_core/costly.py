"""Functions that XLA takes for cheap, and so evaluates anew for each entry that needs them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from .jaxprs import apply, callee, equations, opened

_TRIGONOMETRIC = "acos acosh asin asinh atan atan2 atanh cos cosh sin sinh tan"
COSTLY = frozenset([*_TRIGONOMETRIC.split(), "cbrt", "digamma", "lgamma", "polygamma"])


def storing_costly(compute: Callable[[], Array]) -> Array:
    """`compute()`, with their results stored. All columns of a derivative then share one sine."""
    return _run(jax.make_jaxpr(compute)(), [])[0]


def _run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = opened(program)
    values = *getattr(program, "consts", ()), *arguments
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
    read = lambda v: v.val if isinstance(v, core.Literal) else known[v]
    is_costly = lambda eqn: eqn.primitive.name in COSTLY
    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit" and any(map(is_costly, equations(callee(eqn)))):
            results = _run(callee(eqn), operands)
        else:
            results = apply(eqn, *operands)
        stored = lax.optimization_barrier(results) if is_costly(eqn) else results
        known.update(zip(eqn.outvars, stored, strict=True))
    return list(map(read, jaxpr.outvars))
