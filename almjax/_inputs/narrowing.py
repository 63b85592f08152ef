"""Find out whether a program rounds to float32, or less, a value that depends on x."""

from typing import Any, NamedTuple

from jax.extend import core

from .._core.jaxprs import callee, equations, interpret
from .._core.precision import is_narrow
from .custom_vjp import is_real


class Narrowing(NamedTuple):
    on_the_way: bool
    """Whether a result is computed from such a value."""
    of_results: bool
    """Whether a result is one itself."""


class _Value(NamedTuple):
    moves: bool = False
    """Whether the array depends on x."""
    narrowed: bool = False


def narrowing(program: Any, data: int) -> Narrowing:
    """Analyse a program whose first `data` arguments are data, and whose others are variables."""
    results = _run(program, [_Value(k >= data) for k in range(len(program.in_avals))])
    pairs = zip(results, program.out_avals, strict=True)
    of_results = any(v.moves and is_narrow(aval) for v, aval in pairs)
    return Narrowing(any(v.narrowed for v in results), of_results)


def _run(program: Any, arguments: list[_Value]) -> list[_Value]:
    return interpret(program, arguments, _step, lambda *_: _Value())


def _step(eqn: Any, operands: list[_Value]) -> list[_Value]:
    if (program := callee(eqn)) is not None:
        return _run(program, operands)
    moves, narrowed = map(any, zip(_Value(), *operands, strict=True))
    # The bodies of loops and branches are not followed: any rounding in them counts.
    nested = (inner for body in core.jaxprs_in_params(eqn.params) for inner in equations(body))
    narrowed |= moves and any(map(_rounds_down, nested))
    avals = (var.aval for var in eqn.outvars)
    return [_Value(moves and is_real(v), narrowed or moves and is_narrow(v)) for v in avals]


def _rounds_down(eqn: Any) -> bool:
    """Whether an equation casts a float64 array to less. Python's numbers do not count."""
    if eqn.primitive.name != "convert_element_type":
        return False
    source, result = eqn.invars[0].aval, eqn.outvars[0].aval
    return is_narrow(result) and is_real(source) and not (is_narrow(source) or source.weak_type)
