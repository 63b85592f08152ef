"""One equation as a function of NumPy arrays."""

from typing import Any

import jax
import numpy as np

from .._core.jaxprs import apply, is_plain
from . import arithmetic, indexing, linalg
from .arithmetic import Kernel

RULES = arithmetic.RULES | indexing.RULES | linalg.RULES

# The parameters that the rules were written for. One that JAX adds later may change the meaning.
_PARAMETERS = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "cbrt cos erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt tan tanh": "accuracy",
    "concatenate": "dimension",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype sharding weak_type",
    "cummax cummin cumprod cumsum": "axis reverse",
    "dot_general": "dimension_numbers out_sharding precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": """dimension_numbers fill_value indices_are_sorted mode out_sharding slice_sizes
        unique_indices""",
    "integer_pow": "y",
    "iota": "dimension dtype shape sharding",
    "mul": "out_dtype",
    "pad": "padding_config",
    "reduce": "computation dimensions jaxpr",
    "reduce_and reduce_or reduce_prod": "axes",
    "reduce_max reduce_min reduce_sum": "axes out_sharding",
    "reshape": "dimensions new_sizes sharding",
    "rev squeeze": "dimensions",
    "scatter scatter-add scatter-max scatter-min scatter-mul": """dimension_numbers mode
        indices_are_sorted out_sharding unique_indices update_consts update_jaxpr""",
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
}
_KNOWN = {
    name: set(known.split()) for names, known in _PARAMETERS.items() for name in names.split()
}


def on_numpy(eqn: Any) -> Kernel | None:
    """None if no rule covers the operation, its types or its parameters."""
    rule = RULES.get(eqn.primitive.name)
    ins, outs = [v.aval for v in eqn.invars], [v.aval for v in eqn.outvars]
    if rule is None or not outs or not all(map(is_plain, ins + outs)):
        return None
    if not eqn.params.keys() <= _KNOWN.get(eqn.primitive.name, set()):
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
