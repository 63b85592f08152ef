"""Read from a proximal operator's code where it is separable, and give each part its own step.

If the entries of one group never meet those of another, h is a sum of terms in one group each, and
each term's operator may take another step. The code is read, not sampled: what it shows holds for
every v and every value of the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.internals import eval_context
from .._core.jaxprs import apply, equations, interpret, is_plain
from .._eager.kernels import evaluate
from .._sparsity.interpreter import is_repeatable
from ._dependence import ELEMENTWISE, NONE, Labelled, Links
from ._groups import Groups

Operator = Callable[[Array, Array], Array]

_MOST_DEFERRED = 200  # Operations in one expression of the step, which are replayed at each use.


def find_groups(prox: Operator, like: Any) -> Groups:
    """The finest groups within which `prox(v, step)` is seen to keep. At worst there is one."""
    links = Links()

    def read(v: Array) -> None:
        entries = np.arange(v.size, dtype=np.int32)
        try:
            labels = _Reader(links, v).run(prox, v).labels
        except _Entangled:
            labels = np.zeros_like(entries)
        if labels is not None:
            links.unite(np.stack([labels, entries]), 0)

    jax.eval_shape(read, jax.ShapeDtypeStruct(like.shape, like.dtype))
    return Groups.linking(like.size, *links.pairs)


def with_steps(prox: Operator, groups: Groups, v: Array, steps: Array) -> Array:
    """`prox` with a step for each entry. The steps must be equal within each of its groups."""
    return prox(v, steps[0]) if groups.number == 1 else _Reader(Links(), steps).run(prox, v).value


class _Entangled(Exception):
    """The step is used in a way that cannot be told apart by entry."""


class _Deferred(NamedTuple):
    """A value that depends on the step and not on v, so that it is not yet known whose step."""

    at: Callable[[Array, Callable[[Array], Array]], Array]
    """Given steps, and the broadcast that takes the value's shape to theirs."""
    operations: int


class _Reader(NamedTuple):
    """Runs a program, with each element using the step of the entry that labels it."""

    links: Links
    steps: Array

    def run(self, prox: Operator, v: Array) -> Labelled:
        traced = jax.make_jaxpr(prox)(v, jax.ShapeDtypeStruct((), v.dtype))
        if any(eqn.effects for eqn in equations(traced)):  # They can pass values unseen.
            raise _Entangled
        step = _Deferred(lambda steps, _: steps, 0)
        (result,) = self._call(traced, [Labelled(v, np.arange(v.size, dtype=np.int32)), step])
        if isinstance(result, _Deferred):
            raise _Entangled
        return result._replace(value=jnp.asarray(result.value))

    def _call(self, program: Any, operands: list[Any]) -> list[Any]:
        return interpret(program, operands, self._apply, _constant)

    def _apply(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "jit":
            return self._call(eqn.params["jaxpr"], operands)
        if any(isinstance(operand, _Deferred) for operand in operands):
            return [self._with_step(eqn, operands)]
        values = [operand.value for operand in operands]
        if _is_index(eqn, values):
            with eval_context():
                return list(map(Labelled, evaluate(eqn, *values)))
        if name in ("custom_jvp_call", "custom_vjp_call"):  # Run whole, to keep its rule.
            labels = [result.labels for result in self._call(eqn.params["call_jaxpr"], operands)]
        else:
            with eval_context():
                labels = self.links.follow(eqn, operands)
        return list(map(Labelled, apply(eqn, *values), labels))

    def _with_step(self, eqn: Any, operands: list[Any]) -> Labelled | _Deferred:
        deferred = _defer(eqn, operands)
        if all(isinstance(v, _Deferred) or v.labels is None for v in operands):
            return deferred
        settled = [Labelled(None) if isinstance(v, _Deferred) else v for v in operands]
        (labels,) = self.links.follow(eqn, settled)
        if labels is None or (labels == NONE).any():
            raise _Entangled
        return Labelled(deferred.at(_take(self.steps, labels), lambda v: v), labels)


def _defer(eqn: Any, operands: list[Any]) -> _Deferred:
    operations = 1 + sum(v.operations for v in operands if isinstance(v, _Deferred))
    if eqn.primitive.name == "broadcast_in_dim":
        widen = lambda v: apply(eqn, v)[0]
        return _Deferred(lambda s, out: operands[0].at(s, lambda v: out(widen(v))), operations)
    if eqn.primitive.name not in ELEMENTWISE or operations > _MOST_DEFERRED:
        raise _Entangled

    def at(steps: Array, outer: Callable[[Array], Array]) -> Array:
        spread = lambda v: outer(jnp.broadcast_to(v, eqn.outvars[0].aval.shape))
        full = lambda v: v.at(steps, spread) if isinstance(v, _Deferred) else spread(v.value)
        return apply(eqn, *map(full, operands))[0]

    return _Deferred(at, operations)


def _constant(value: Any, aval: Any) -> Labelled:
    known = _is_integer(aval) and not isinstance(value, jax.core.Tracer)
    return Labelled(np.asarray(value, aval.dtype) if known else value)


def _is_integer(aval: Any) -> bool:
    return is_plain(aval) and aval.dtype.kind in "biu"


def _is_index(eqn: Any, values: list[Any]) -> bool:
    """Whether an equation computes whole numbers from constants, which may be a slice's place."""
    whole = all(_is_integer(var.aval) for var in (*eqn.invars, *eqn.outvars))
    return whole and all(isinstance(v, np.ndarray) for v in values) and is_repeatable(eqn)


def _take(steps: Array, labels: np.ndarray) -> Array:
    """`steps[labels]`, without a table of indices where a slice will do."""
    flat = labels.ravel()
    if flat.size and (np.diff(flat) == 1).all():
        return steps[flat[0] : flat[-1] + 1].reshape(labels.shape)
    return steps[labels]
