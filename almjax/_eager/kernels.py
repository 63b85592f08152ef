"""One equation as a function of NumPy arrays."""

from typing import Any

import jax
import numpy as np

from .._core.jaxprs import apply, is_plain
from . import arithmetic, indexing, linalg
from .arithmetic import Kernel

RULES = arithmetic.RULES | indexing.RULES | linalg.RULES


def on_numpy(eqn: Any) -> Kernel | None:
    """None if no rule covers the operation, or its types."""
    rule = RULES.get(eqn.primitive.name)
    ins, outs = [v.aval for v in eqn.invars], [v.aval for v in eqn.outvars]
    if rule is None or not outs or not all(map(is_plain, ins + outs)):
        return None
    return rule(ins, outs[0], **eqn.params)


def on_xla(eqn: Any) -> Kernel:
    """It compiles at its first call, and always returns a list."""
    compiled = jax.jit(lambda *operands: apply(eqn, *operands))

    def run(*operands: Any) -> list[Any]:
        with jax.disable_jit(False):
            return list(map(to_host, compiled(*operands)))

    return run


def to_host(value: Any) -> Any:
    """As NumPy's array or scalar. What NumPy cannot hold, such as a random key, stays as it is."""
    return np.asarray(value)[()] if isinstance(value.dtype, np.dtype) else value


def evaluate(eqn: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply an equation once, to concrete arrays."""
    kernel = on_numpy(eqn)
    if kernel is None:
        return list(map(np.asarray, apply(eqn, *arrays)))
    with np.errstate(all="ignore"):
        results = kernel(*arrays)
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))
