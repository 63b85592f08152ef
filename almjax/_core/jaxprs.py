"""Reading traced programs, in ways that hold for every supported JAX."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

T = TypeVar("T")

_CALLS = {"almjax_platforms", "closed_call", "eval_jaxpr", "jit", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_CALLEES = "call_jaxpr", "jaxpr", "call"
SOLVE_SCOPE = "almjax_solve"  # The `named_scope` of a solve's own equations.
FLOAT64_CALL = "almjax_float64"  # It is not among the calls, since its program needs x64 enabled.

_TRIGONOMETRIC = "acos acosh asin asinh atan atan2 atanh cos cosh sin sinh tan"
COSTLY = frozenset([*_TRIGONOMETRIC.split(), "cbrt", "digamma", "lgamma", "polygamma"])
"""The functions that XLA takes for cheap, and so evaluates anew for each entry that needs them."""
_EXPONENTIAL = "erf erfc exp exp2 expm1 log log1p log2 logistic pow tanh"
TRANSCENDENTAL = COSTLY.union(_EXPONENTIAL.split())
_ARITHMETIC = """
    abs add add_any and ceil clamp convert_element_type copy div eq floor ge gt integer_pow
    is_finite le lt max min mul ne neg not one_minus_square or rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sqrt square stop_gradient sub xor
"""
ELEMENTWISE = TRANSCENDENTAL.union(_ARITHMETIC.split())


def opened(program: Any) -> Any:
    """The jaxpr of a program. JAX 0.10 wraps one that has constants in another class."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def is_program(value: Any) -> bool:
    """Whether a parameter of an equation is a jaxpr, open or closed."""
    return hasattr(value, "eqns")


def rewritten(program: Any, name: str, change: Callable[[Any], Any]) -> Any:
    """`program`, with `change(eqn)` in the place of each equation of this name, innermost first."""
    done: dict[int, Any] = {}  # A program that is called twice stays one program.

    def of_equation(eqn: Any) -> Any:
        params = {key: of_param(param) for key, param in eqn.params.items()}
        if any(params[key] is not param for key, param in eqn.params.items()):
            eqn = eqn.replace(params=params)
        return change(eqn) if eqn.primitive.name == name else eqn

    def of_param(param: Any) -> Any:
        if type(param) is tuple and any(map(is_program, param)):
            return tuple(map(of_param, param))
        if not is_program(param) or all(eqn.primitive.name != name for eqn in equations(param)):
            return param
        if id(param) not in done:
            jaxpr = opened(param).replace(eqns=list(map(of_equation, param.eqns)))
            done[id(param)] = jaxpr if isinstance(param, core.Jaxpr) else param.replace(jaxpr=jaxpr)
        return done[id(param)]

    return of_param(program)


def constants_as_arguments(program: Any) -> Any:
    """The same program, which takes its constants first and holds none."""
    jaxpr = opened(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs)


def is_plain(array: Any) -> bool:
    """Whether NumPy can hold this array or abstract value. A random key, for one, is not plain."""
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def equations(program: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for eqn in opened(program).eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def largest_array(program: Any) -> float:
    """Its entries. A size that `jax.export` leaves open counts as infinite."""
    sizes = (getattr(var.aval, "size", 1) for eqn in equations(program) for var in eqn.outvars)
    return max([1, *(math.inf if jax.export.is_symbolic_dim(size) else size for size in sizes)])


def callee(eqn: Any) -> Any:
    """The program that gives an equation's values, if it is a call. Otherwise None."""
    if eqn.primitive.name not in _CALLS:
        return None
    return next(eqn.params[key] for key in _CALLEES if key in eqn.params)


def scan_parts(eqn: Any, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """The constants, the carry and the sequences of a scan."""
    body = eqn.params["jaxpr"]
    # Sequences are the operands and results with one axis more outside the body than inside.
    same_rank = lambda outer, inner: sum(
        var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True)
    )
    end = same_rank(eqn.invars, body.in_avals)
    start = end - same_rank(eqn.outvars, body.out_avals)
    return list(operands[:start]), list(operands[start:end]), list(operands[end:])


def apply(eqn: Any, *operands: Any, **changes: Any) -> list[Any]:
    """Run one equation on other operands, and with `changes` to its parameters."""
    params = eqn.primitive.get_bind_params(eqn.params | changes)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def interpret(
    program: Any,
    arguments: Sequence[T],
    step: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = lambda array, _: array,
    frugal: bool = False,
) -> list[T]:
    """The program's results, where `step(eqn, operands)` gives those of each equation.

    `constant(array, aval)` gives the value of a constant. A `frugal` walk drops each value after
    its last use.
    """
    jaxpr = opened(program)
    held = map(constant, getattr(program, "consts", ()), (v.aval for v in jaxpr.constvars))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *arguments], strict=True))
    read = lambda v: constant(_literal(v), v.aval) if isinstance(v, core.Literal) else known[v]
    spent = last_uses(jaxpr) if frugal else {}
    for place, eqn in enumerate(jaxpr.eqns):
        known.update(zip(eqn.outvars, step(eqn, list(map(read, eqn.invars))), strict=True))
        for var in spent.get(place, ()):
            del known[var]
    return list(map(read, jaxpr.outvars))


def inlined(program: Any) -> Any:
    """Return the same program, with the equations of each nested `jit` in the place of its call."""

    def step(eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            return interpret(callee(eqn), operands, step)
        return apply(eqn, *operands)

    return jax.make_jaxpr(lambda *operands: interpret(program, operands, step))(*program.in_avals)


def _literal(atom: Any) -> Any:
    """In NumPy. It is an array only if it was one, which its owner may yet change."""
    array = np.asarray(atom.val, atom.aval.dtype)
    return array if array is atom.val else array[()]


def last_uses(jaxpr: Any) -> dict[int, list[Any]]:
    """By the place of an equation, the variables that nothing reads after it."""
    readers = enumerate([*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars])
    last = {v: place for place, read in readers for v in read if not isinstance(v, core.Literal)}
    spent: dict[int, list[Any]] = {}
    for var, place in last.items():
        spent.setdefault(place, []).append(var)
    return spent
