"""Hashable descriptions of traced code, equal only for code that computes the same."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .._core.jaxprs import apply
from .custom_vjp import is_real

_CUSTOM = "custom_jvp_call", "custom_vjp_call"


class Fingerprints:
    """Describes the equations of one program, and each program nested in it only once."""

    def __init__(self, with_rules: bool = True) -> None:
        self._with_rules = with_rules
        self._known: dict[int, tuple[Any, Any]] = {}

    def of_equation(self, eqn: Any) -> Any:
        """The operation, without its operands."""
        if eqn.primitive.name not in _CUSTOM:
            return eqn.primitive, self.of(eqn.params)
        rule = self._of_rule(eqn) if self._with_rules else None
        return eqn.primitive, self.of(eqn.params["call_jaxpr"]), rule

    def of(self, value: Any) -> Any:
        if type(value) in (int, bool, str, type(None)):
            return value
        if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
            if id(value) not in self._known:
                self._known[id(value)] = self._of_jaxpr(value), value  # The id stays taken.
            return self._known[id(value)][0]
        if isinstance(value, dict):
            return tuple((key, self.of(part)) for key, part in value.items())
        if isinstance(value, (tuple, list)):
            return type(value), *map(self.of, value)
        # Its own hash fails while Python shuts down, which is when the last programs go.
        if isinstance(value, jax.ShapeDtypeStruct):
            return type(value), value.shape, value.dtype, value.weak_type, value.sharding
        if isinstance(value, jax.core.Tracer):
            return object()
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _of_array(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def _of_jaxpr(self, program: Any) -> Any:
        jaxpr = getattr(program, "jaxpr", program)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        places = {var: k for k, var in enumerate(inputs)}
        place = lambda v: (v.aval, self.of(v.val)) if isinstance(v, core.Literal) else places[v]
        steps, count = [], len(inputs)
        for eqn in jaxpr.eqns:
            steps.append((self.of_equation(eqn), *map(place, eqn.invars)))
            places.update((var, count + k) for k, var in enumerate(eqn.outvars))
            count += len(eqn.outvars)
        constants = self.of(list(getattr(program, "consts", ())))
        return tuple(v.aval for v in inputs), constants, *steps, tuple(map(place, jaxpr.outvars))

    def _of_rule(self, eqn: Any) -> Any:
        """A derivative rule is a Python function, known only by the code that it traces to."""
        fixed = eqn.params["num_consts"]
        real = [k for k, var in enumerate(eqn.invars) if k >= fixed and is_real(var.aval)]

        def derivative(*operands: Any) -> Any:
            def call(varied: dict[int, Any]) -> list[Any]:
                given = (varied.get(k, v) for k, v in enumerate(operands))
                return list(filter(is_real, apply(eqn, *given)))

            outputs, pull_back = jax.vjp(call, {k: operands[k] for k in real})
            return pull_back(outputs)

        try:
            traced = jax.make_jaxpr(derivative)(*(var.aval for var in eqn.invars))
        except Exception:  # The solve meets the same error if it needs the rule, and explains it.
            return object()
        return Fingerprints(with_rules=False).of(traced)


def _of_array(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, _of_array(jax.random.key_data(array))
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
