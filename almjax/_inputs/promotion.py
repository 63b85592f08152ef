"""Run a program that was traced in float32 with each of its operations in float64."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from .._core.internals import equinox_error, expansion, is_expandable
from .._core.jaxprs import apply, callee, interpret, is_program, opened
from .._core.precision import is_narrow, widened, x64_set_to
from .._core.trees import is_perturbation
from .custom_vjp import is_real, with_forward_rules

RANDOM = frozenset(["random_bits", "random_gamma"])
# These operations mean something else in float64, or run code that JAX did not trace.
_KEPT = RANDOM | {"bitcast_convert_type", "nextafter", "pure_callback", "io_callback"}
_KEPT |= {"ffi_call", "pallas_call", "almjax_by_platform"}


def promote(value: Any) -> Any:
    """Return floating-point numbers in float64, and any other array as it is."""
    return jnp.asarray(value, widened(value.dtype)) if is_narrow(value) else value


def promoted_program(program: Any, arguments: Sequence[Any], x64: bool) -> list[Any]:
    """Return the program's results. `x64` is the setting of JAX under which it was traced."""
    with x64_set_to(x64):
        program = with_forward_rules(program)
    return _Promotion(x64).run(program, arguments)


def _promoted_dtype(dtype: Any) -> Any:
    """Half precision stays, since its rounding is large enough to be part of the model."""
    return widened(dtype) if dtype in (np.float32, np.complex64) else dtype


def _cast(value: Any, dtype: Any) -> Any:
    return value if value.dtype == dtype else jax.lax.convert_element_type(value, dtype)


def _promoted(values: Sequence[Any]) -> list[Any]:
    return [_cast(v, _promoted_dtype(v.dtype)) for v in values]


class _Promotion:
    def __init__(self, x64: bool) -> None:
        self._x64 = x64

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        # NumPy's integers arrive with 64 bits, though the program was traced for 32.
        dtypes = [_promoted_dtype(var.aval.dtype) for var in opened(program).invars]
        return _promoted(interpret(program, list(map(_cast, arguments, dtypes)), self._step))

    def _step(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name, pairs = eqn.primitive.name, zip(operands, eqn.invars, strict=True)
        if all(v.dtype == var.aval.dtype for v, var in pairs):
            return apply(eqn, *operands)  # It reads only constants, which stay what they were.
        operands = _promoted(operands)
        if name == "custom_jvp_call":
            return self._with_rule(eqn, callee(eqn), operands)
        if is_expandable(eqn):
            with x64_set_to(self._x64):
                expanded = expansion(eqn)
            return self._with_rule(eqn, expanded, operands)
        if (program := callee(eqn)) is not None:
            return self.run(program, operands)
        if name == "pure_callback" and equinox_error(eqn.params["callback"]):
            # That callback only raises, so it need not see any real number.
            operands = [np.zeros(v.shape, np.float32) if is_real(v) else v for v in operands]
        if name in _KEPT:
            own = [_cast(v, var.aval.dtype) for v, var in zip(operands, eqn.invars, strict=True)]
            return apply(eqn, *own)
        return apply(eqn, *operands, **{k: self._parameter(v) for k, v in eqn.params.items()})

    def _parameter(self, value: Any) -> Any:
        """Promote a parameter that is a dtype, the body of a loop, or a tuple of branches."""
        if isinstance(value, np.dtype):
            return _promoted_dtype(value)
        if isinstance(value, tuple) and any(map(is_program, value)):
            return getattr(type(value), "_make", tuple)(map(self._parameter, value))
        if not is_program(value):
            return value
        avals = (var.aval for var in opened(value).invars)
        types = [aval.update(dtype=_promoted_dtype(aval.dtype)) for aval in avals]
        traced = jax.make_jaxpr(lambda *operands: self.run(value, operands))(*types)
        return opened(traced) if opened(value) is value else traced

    def _with_rule(self, eqn: Any, body: Any, operands: list[Any]) -> list[Any]:
        """Promote a call with a rule for its derivative. The rule is traced in float32 too."""
        call = jax.custom_jvp(lambda *operands: self.run(body, operands))
        types = [var.aval for var in eqn.invars]

        def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            moving = {k: t for k, t in enumerate(tangents) if is_perturbation(t)}

            def push(primals: list[Any], tangents: dict[int, Any]) -> tuple[Any, Any]:
                moved = lambda own: apply(eqn, *(own.get(k, v) for k, v in enumerate(primals)))
                outputs, pushed = jax.jvp(moved, ({k: primals[k] for k in moving},), (tangents,))
                return outputs, [t for v, t in zip(outputs, pushed, strict=True) if is_real(v)]

            with x64_set_to(self._x64):
                traced = jax.make_jaxpr(push)(types, {k: types[k] for k in moving})
            results = promoted_program(traced, jax.tree.leaves((primals, moving)), self._x64)
            outputs, pushed = results[: len(eqn.outvars)], iter(results[len(eqn.outvars) :])
            zero = lambda v: zero_from_primal(v, symbolic_zeros=True)
            return outputs, [next(pushed) if is_real(v) else zero(v) for v in outputs]

        call.defjvp(rule, symbolic_zeros=True)
        return call(*operands)
