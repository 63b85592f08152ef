"""A model's linearisation in stages, so that no part of it is computed twice at one point."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from .jaxprs import apply, inlined, opened

Values = tuple[Array, Array]
Tape = list[Array]


class Stages:
    """The values; then what only derivatives need; then products, which are linear in a tangent.

    Each stage leaves a tape: its results that later ones read.
    """

    def __init__(self, model: Callable[[Array], Values], like: Array) -> None:
        def both(x: Array, tangent: Array) -> tuple[Values, Values]:
            values, push = jax.linearize(model, x)
            return values, push(tangent)

        traced = inlined(jax.make_jaxpr(both)(like, like))
        jaxpr = opened(traced)
        self._constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        (self._x, self._tangent), outputs = jaxpr.invars, list(jaxpr.outvars)
        self._values, self._changes = outputs[:2], outputs[2:]

        self._first, linear = _leading_to(jaxpr.eqns, self._values), {self._tangent}
        self._second, self._third, done = list[Any](), list[Any](), set(map(id, self._first))
        for eqn in _leading_to(jaxpr.eqns, self._changes):
            if not linear.isdisjoint(_variables(eqn.invars)):
                self._third.append(eqn)
                linear.update(eqn.outvars)
            elif id(eqn) not in done:
                self._second.append(eqn)
        self._first_tape = _passed(self._first, self._second + self._third, outputs)
        self._second_tape = _passed(self._second, self._third, outputs)

    def values(self, x: Array) -> tuple[Values, Tape]:
        read = self._run(self._first, {self._x: x})
        return (read(self._values[0]), read(self._values[1])), list(map(read, self._first_tape))

    def derivatives(self, x: Array, first: Tape) -> Tape:
        known = dict(zip([self._x, *self._first_tape], [x, *first], strict=True))
        return list(map(self._run(self._second, known), self._second_tape))

    def linear_model(self, x: Array, first: Tape, second: Tape) -> Callable[[Array], Values]:
        """It agrees with the model at x, in its values and first derivatives."""
        places = self._x, *self._first_tape, *self._second_tape
        known = dict(zip(places, [x, *first, *second], strict=True))

        def model(point: Array) -> Values:
            read = self._run(self._third, known | {self._tangent: point - x})
            f, rows = map(read, self._values)
            return f + read(self._changes[0]), rows + read(self._changes[1])

        return model

    def _run(self, eqns: list[Any], given: dict[Any, Array]) -> Callable[[Any], Array]:
        known = self._constants | given
        constant = lambda v: jax.numpy.asarray(v.val, v.aval.dtype)
        read = lambda v: constant(v) if isinstance(v, core.Literal) else known[v]
        for eqn in eqns:
            known.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
        return read


def _variables(atoms: Any) -> list[Any]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def _leading_to(eqns: list[Any], results: list[Any]) -> list[Any]:
    needed, found = set(_variables(results)), []
    for eqn in reversed(eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            needed.update(_variables(eqn.invars))
            found.append(eqn)
    return found[::-1]


def _passed(eqns: list[Any], later: list[Any], results: list[Any]) -> list[Any]:
    read = set(_variables([*results, *(v for eqn in later for v in eqn.invars)]))
    return [v for eqn in eqns for v in eqn.outvars if v in read]
