"""NumPy's versions of JAX's elementwise operations and reductions."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from .._core.jaxprs import opened

Kernel = Callable[..., Any]
"""From an equation's operands to its result, or to a list if it may have several."""
Rule = Callable[..., Kernel | None]
"""From the operands' types, the first result's type and the parameters. None declines."""

# On NumPy's scalars an operator is ten times as fast as a ufunc.
_ANY_TYPE: dict[str, Kernel] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "square": lambda x: x * x,
    "eq": operator.eq,
    "ne": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "exp": np.exp,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
}
_ORDERED: dict[str, Kernel] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "sign": np.sign,
}
_FLOATING: dict[str, Kernel] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "cbrt": np.cbrt,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "logistic": scipy.special.expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
}
_COMBINERS = {
    "sum": np.add,
    "add": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _elementwise(kernel: Kernel, kinds: str) -> Rule:
    def rule(
        ins: list[Any], out: Any, out_dtype: Any = None, accuracy: Any = None, **_: Any
    ) -> Kernel | None:
        is_plain = out_dtype is None and accuracy is None
        return kernel if ins[0].dtype.kind in kinds and is_plain else None

    return rule


def _div(ins: list[Any], out: Any) -> Kernel:
    """Integers round towards zero, and a division by zero sets every bit."""
    if out.dtype.kind in "fc":
        return operator.truediv
    every_bit = ~out.dtype.type(0)
    return lambda a, b: np.where(b == 0, every_bit, (a - np.fmod(a, b)) // b)[()]


def _rem(ins: list[Any], out: Any) -> Kernel:
    return np.fmod if out.dtype.kind == "f" else lambda a, b: np.where(b == 0, a, np.fmod(a, b))[()]


def _pow(ins: list[Any], out: Any) -> Kernel | None:
    return (lambda x, y: np.power(x, y.astype(out.dtype))) if out.dtype.kind == "f" else None


def _integer_pow(ins: list[Any], out: Any, *, y: int) -> Kernel:
    return lambda x: x**y


def _shift(shift: Kernel) -> Rule:
    """NumPy shifts unsigned integers logically, so only signed ones are alike both ways."""
    return lambda ins, out: shift if out.dtype.kind == "i" else None


def _select_n(ins: list[Any], out: Any) -> Kernel:
    if not ins[0].shape:
        return lambda which, *cases: cases[min(max(int(which), 0), len(cases) - 1)]
    if ins[0].dtype == bool and len(ins) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    # `np.choose` takes only 64 cases.
    last = len(ins) - 2
    return lambda which, *cases: np.take_along_axis(
        np.stack(cases), which.astype(int).clip(0, last)[None], 0
    )[0]


def _convert_element_type(ins: list[Any], out: Any, **_: Any) -> Kernel | None:
    dtype, kinds = out.dtype, ins[0].dtype.kind + out.dtype.kind
    if kinds in ("fi", "fu"):
        return functools.partial(_saturated, dtype)
    return None if kinds[0] == "c" != kinds[1] else lambda x: x.astype(dtype)


def _saturated(dtype: np.dtype, x: Any) -> Any:
    """Floats as integers: NaN is 0, and what is out of range is the nearest that is not."""
    limits, x = np.iinfo(dtype), x.astype(float)
    within = np.where(np.isnan(x), 0, np.maximum(x, limits.min)).astype(dtype)
    return np.where(x >= limits.max, dtype.type(limits.max), within)[()]


def _bitcast_convert_type(ins: list[Any], out: Any, **_: Any) -> Kernel:
    if ins[0].shape == out.shape:
        return lambda x: x.view(out.dtype)
    return lambda x: np.ravel(x).view(out.dtype).reshape(out.shape)[()]


def _reduction(name: str) -> Rule:
    def rule(ins: list[Any], out: Any, *, axes: Any, **_: Any) -> Kernel | None:
        reduce = functools.partial(_COMBINERS[name].reduce, axis=tuple(axes), dtype=out.dtype)
        if name not in ("max", "min"):
            return reduce
        if out.dtype.kind == "c":
            return None
        return functools.partial(reduce, initial=_extremes(out.dtype)[name == "min"])

    return rule


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _reduce(ins: list[Any], out: Any, *, jaxpr: Any, dimensions: Any, **_: Any) -> Kernel | None:
    """Only for arrays that are reduced side by side, each by one plain operation."""
    body, count = opened(jaxpr), len(ins) // 2
    found = [(eqn.invars, eqn.outvars[0]) for eqn in body.eqns]
    wanted = [(list(body.invars[k::count]), result) for k, result in enumerate(body.outvars)]
    combiners = [_COMBINERS.get(eqn.primitive.name) for eqn in body.eqns]
    if found != wanted or None in combiners:
        return None
    one = lambda how, x, start: how.reduce(x, tuple(dimensions), x.dtype, initial=start)
    return lambda *v: list(map(one, combiners, v[:count], v[count:]))


def _arg(find: Kernel) -> Rule:
    return lambda ins, out, *, axes, **_: lambda x: find(x, axes[0]).astype(out.dtype)


def _cumulative(name: str) -> Rule:
    def rule(ins: list[Any], out: Any, *, axis: int, reverse: bool) -> Kernel:
        accumulate = functools.partial(_COMBINERS[name].accumulate, axis=axis, dtype=out.dtype)
        return (lambda x: np.flip(accumulate(np.flip(x, axis)), axis)) if reverse else accumulate

    return rule


RULES: dict[str, Rule] = {
    **{name: _elementwise(kernel, "biufc") for name, kernel in _ANY_TYPE.items()},
    **{name: _elementwise(kernel, "biuf") for name, kernel in _ORDERED.items()},
    **{name: _elementwise(kernel, "f") for name, kernel in _FLOATING.items()},
    **{f"reduce_{name}": _reduction(name) for name in ("sum", "prod", "max", "min", "and", "or")},
    **{f"cum{name}": _cumulative(name) for name in ("sum", "prod", "max", "min")},
    "div": _div,
    "rem": _rem,
    "pow": _pow,
    "integer_pow": _integer_pow,
    "shift_left": _shift(np.left_shift),
    "shift_right_arithmetic": _shift(np.right_shift),
    "select_n": _select_n,
    "convert_element_type": _convert_element_type,
    "bitcast_convert_type": _bitcast_convert_type,
    "reduce": _reduce,
    "argmax": _arg(np.argmax),
    "argmin": _arg(np.argmin),
}
