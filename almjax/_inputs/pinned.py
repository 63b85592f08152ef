"""Keep a sample that x cannot move out of the derivative in x.

At t = 0, (t / p)^q is 0 for every p, but JAX's chain rule multiplies that zero slope by the
infinite slope of the power. So it does for √(p t), exp(q log(t / p)) and 1 / (1 + p / t). Such an
entry is pinned: a factor of 0 or ∞ that does not depend on x fixes it. It is taken from a copy of
the program in which x is a constant, so it has no derivative in x, and JAX's own in the data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.jaxprs import apply, inlined, interpret, opened
from .custom_vjp import is_real

Program = Callable[..., list[Array]]

# These take 0 and ∞ to 0 or ∞, or pass an infinite term on.
_PASSING = frozenset(["mul", "div", "pow", "neg", "abs", "square", "integer_pow", "add", "sub"])
_PASSING |= {"sqrt", "rsqrt", "cbrt", "log", "log1p", "exp"}
_MOVING = frozenset(["broadcast_in_dim", "reshape", "squeeze", "transpose", "convert_element_type"])
_ROOTS = frozenset(["pow", "sqrt", "rsqrt", "cbrt", "log"])  # Their slope at 0 is infinite.
_SATURATING = frozenset(["exp", "expm1", "logistic", "tanh", "atan", "erf", "erfc"])  # Finite at ∞.
SINGULAR = _ROOTS | {"div"}


class _Value(NamedTuple):
    array: Any
    still: Any = None
    """The same numbers with x held constant. None if they do not depend on x."""
    pinned: Array | None = None


def with_pinned_entries(run: Program, parameters: list[Any], x: list[Any]) -> Program:
    """Return `run(*parameters, *x)` with that derivative, or `run` if it has no such chain."""
    program = inlined(jax.make_jaxpr(run)(*parameters, *x))
    guarded = _chains(opened(program), len(parameters))
    if not guarded:
        return run

    def step(eqn: Any, operands: list[_Value]) -> list[_Value]:
        if id(eqn) in guarded:
            return [_guarded(eqn, operands)]
        results = apply(eqn, *(v.array for v in operands))
        if all(v.still is None for v in operands):
            return list(map(_Value, results))
        # The copy is needed only along a chain, so elsewhere the data are held constant too.
        return [_Value(v, lax.stop_gradient(v)) for v in results]

    def with_guards(*operands: Array) -> list[Array]:
        data, variables = operands[: len(parameters)], operands[len(parameters) :]
        values = [*map(_Value, data), *(_Value(v, lax.stop_gradient(v)) for v in variables)]
        return [v.array for v in interpret(program, values, step, lambda v, _: _Value(v))]

    return with_guards


def _chains(jaxpr: Any, data: int) -> set[int]:
    """Return the ids of the equations that lead from samples to a singular operation."""
    moving = {id(v) for v in jaxpr.invars[data:]}
    zeros: dict[int, set[int]] = {}  # For each variable that may be pinned, the chain to it.
    infinite: set[int] = set()
    found: set[int] = set()
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, list(map(id, eqn.invars))
        if moving.isdisjoint(operands):
            is_passed_on = name in _PASSING | _MOVING and not infinite.isdisjoint(operands)
            if is_passed_on or name == "log" and eqn.outvars[0].aval.size > 1:
                infinite.add(id(eqn.outvars[0]))
            continue
        moving.update(map(id, eqn.outvars))
        if name not in _PASSING | _MOVING | _SATURATING or eqn.outvars[0].aval.dtype.kind != "f":
            continue
        samples = [id(v) not in moving and v.aval.size > 1 for v in eqn.invars]
        starts = any(samples) if name in ("mul", "div") else name == "pow" and samples[0]
        carried = [v for v in operands if v in (infinite if name in ("add", "sub") else zeros)]
        if not (starts or carried):
            continue
        chain = {id(eqn)}.union(*(zeros.get(v, ()) for v in carried))
        divides = name == "div" and (samples[1] or operands[1] in zeros)
        recovers = name in _SATURATING or name in ("div", "integer_pow") and operands[-1] in zeros
        was_infinite = not infinite.isdisjoint(operands)
        if name in _ROOTS or was_infinite and recovers and eqn.params.get("y", -1) < 0:
            found |= chain
        if name in _PASSING | _MOVING:
            zeros[result := id(eqn.outvars[0])] = chain
            if was_infinite or divides or name in ("log", "rsqrt", "pow"):
                infinite.add(result)
    return found


def _guarded(eqn: Any, operands: Sequence[_Value]) -> _Value:
    """Apply an equation of a chain, with no derivative through the entries that are pinned."""
    (still,) = apply(eqn, *(v.array if v.still is None else v.still for v in operands))
    if eqn.primitive.name in _MOVING:
        ((array, _, pinned),) = operands
        flags = apply(eqn, pinned.astype(array.dtype))[0] != 0  # type: ignore[union-attr]
        return _Value(apply(eqn, array)[0], still, flags)

    name = eqn.primitive.name
    pinned = guard = jnp.broadcast_to(_pins(name, operands), still.shape)
    # A zero with a finite slope needs no guard, which would lose its mixed derivative in the data.
    if name not in _ROOTS:
        guard &= functools.reduce(
            jnp.logical_or, [jnp.isinf(v.array) for v in operands], jnp.isinf(still)
        )
    fixed = still
    if name == "pow":  # Only the first power has a finite slope at 0 that is not zero.
        fixed = jnp.where(operands[1].array == 1, operands[0].array, still)
    # The inner choice keeps NaN out of reverse mode, and the outer one out of forward mode.
    hold = lambda v: jnp.where(guard, lax.stop_gradient(v), v) if is_real(v) else v
    held = (hold(v.array) for v in operands)
    return _Value(lax.select(guard, fixed, apply(eqn, *held)[0]), still, pinned)


def _pins(name: str, operands: Sequence[_Value]) -> Array:
    """Return the entries of the result that an operand fixes at whatever x."""

    def fixes(operand: _Value, at_zero: bool) -> Array:
        is_fixed = operand.still is None or operand.pinned is not None and operand.pinned
        return is_fixed & (jnp.isinf(operand.array) | at_zero & (operand.array == 0))

    first, *others = operands
    if name in ("add", "sub", "mul", "div"):
        at_zero = name in ("mul", "div")
        return fixes(first, at_zero) | fixes(others[0], at_zero)
    return fixes(first, at_zero=True)
