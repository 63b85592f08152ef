"""Hashable descriptions of traced code, equal only for code that computes the same."""

import contextlib
import hashlib
import itertools
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .._core.internals import equinox_error, is_equinox_loop
from .._core.jaxprs import apply, interpret, is_program, opened
from .._core.precision import has_64_bits, x64_set_to
from .custom_vjp import is_real

_CUSTOM = "custom_jvp_call", "custom_vjp_call"


class Fingerprint:
    """A description, and the NumPy arrays in it that nested programs hold by reference.

    Those are the user's own. Once one has changed, the description equals no other.
    """

    def __init__(self, parts: Hashable, arrays: dict[int, Any], has_rules: bool) -> None:
        self.parts, self.arrays, self.has_rules = parts, arrays, has_rules
        self._hash = hash(parts)

    @property
    def is_current(self) -> bool:
        return all(_digest(array) == digest for array, digest in self.arrays.values())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Fingerprint) and self.parts == other.parts
        return same and self.is_current and other.is_current  # type: ignore[attr-defined]


# JAX hands out the same jaxpr for each call of a function under `jit`, those of `jnp` included.
_nested: weakref.WeakKeyDictionary[Any, dict[int, Fingerprint]] = weakref.WeakKeyDictionary()


class Describer:
    """Describes one program, with the custom rules that derivatives up to `order` would call."""

    def __init__(self, order: int) -> None:
        self._order, self._has_rules = order, False
        self._arrays: dict[int, tuple[np.ndarray, bytes]] = {}

    def fingerprint(self, *parts: Hashable) -> Fingerprint:
        """Of the parts that this describer gave."""
        return Fingerprint(parts, self._arrays, self._has_rules)

    def of_equation(self, eqn: Any) -> Hashable:
        """The operation and the settings that it is lowered with, without its operands."""
        if eqn.primitive.name not in _CUSTOM:
            return eqn.primitive, eqn.ctx, self.of(eqn.params)
        self._has_rules, body, fixed = True, eqn.params["call_jaxpr"], eqn.params["num_consts"]
        real = [k for k, var in enumerate(eqn.invars) if k >= fixed and is_real(var.aval)]
        counts = self._order and not is_equinox_loop(body)  # That one's rule is never called.
        return eqn.primitive, self.of(body), counts and self._of_rule(eqn, real)

    def of(self, value: Any) -> Any:
        if type(value) in (int, bool, str, type(None)):
            return value
        if isinstance(value, dict):
            return tuple((key, self.of(part)) for key, part in value.items())
        if isinstance(value, (tuple, list)):
            return type(value), *map(self.of, value)
        if is_program(value):
            return self._of_nested(value)
        # Its own hash fails while Python shuts down, which is when the last programs go.
        if isinstance(value, jax.ShapeDtypeStruct):
            return type(value), value.shape, value.dtype, value.weak_type, value.sharding
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, (np.ndarray, np.generic, jax.Array)):
            return self._of_array(value)
        if isinstance(value, (float, complex)):
            return type(value), repr(complex(value))  # NaN equals itself; 0 and −0 differ.
        try:
            hash(value)
        except TypeError:
            return object()
        return equinox_error(value) or (type(value), value)

    def _of_array(self, array: Any) -> Hashable:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return array.dtype, self._of_array(jax.random.key_data(array))
        digest = _digest(array)
        if isinstance(array, np.ndarray):
            self._arrays[id(array)] = array, digest
        return array.shape, array.dtype, digest

    def _of_nested(self, program: Any) -> Hashable:
        known = _nested.setdefault(program, {})
        if self._order not in known or not known[self._order].is_current:
            known[self._order] = Describer(self._order)._of_program(program)
        return self._included(known[self._order])

    def _included(self, inner: Fingerprint) -> Hashable:
        self._arrays |= inner.arrays
        self._has_rules |= inner.has_rules
        return Fingerprint(inner.parts, {}, inner.has_rules) if inner.arrays else inner

    def _of_program(self, program: Any) -> Fingerprint:
        jaxpr = opened(program)
        steps, places = [], itertools.count()

        def step(eqn: Any, operands: list[Hashable]) -> list[Hashable]:
            steps.append((self.of_equation(eqn), *operands))
            return [next(places) for _ in eqn.outvars]

        inputs: list[Hashable] = [next(places) for _ in jaxpr.invars]
        outputs = interpret(program, inputs, step, lambda array, aval: (aval, self.of(array)))
        return self.fingerprint(tuple(v.aval for v in jaxpr.invars), *steps, tuple(outputs))

    def _of_rule(self, eqn: Any, varied: list[int]) -> Hashable:
        """A derivative rule is a Python function, known only by the code that it traces to."""

        def derivative(operands: list[Any], tangents: dict[int, Any]) -> Any:
            def call(own: dict[int, Any]) -> list[Any]:
                given = (own.get(k, v) for k, v in enumerate(operands))
                return list(filter(is_real, apply(eqn, *given)))

            at = {k: operands[k] for k in varied}
            if eqn.primitive.name == "custom_jvp_call":
                return jax.jvp(call, (at,), (tangents,))
            outputs, pull_back = jax.vjp(call, at)
            return outputs, pull_back(outputs)

        types = [var.aval for var in eqn.invars]
        try:
            with x64_set_to(True) if any(map(has_64_bits, types)) else contextlib.nullcontext():
                traced = jax.make_jaxpr(derivative)(types, {k: types[k] for k in varied})
        except Exception as error:
            # A rule may refuse some operands. The solve explains the error if it needs them.
            alone = [self._of_rule(eqn, [k]) for k in varied] if len(varied) > 1 else []
            return type(error), *alone
        return self._included(Describer(self._order - 1)._of_program(traced))


def _digest(array: Any) -> bytes:
    data = np.asarray(array).tobytes()
    return data if len(data) <= 16 else hashlib.blake2b(data, digest_size=16).digest()
