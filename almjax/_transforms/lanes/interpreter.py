"""A program written for one member, run for a row of them.

Unlike under `vmap`, a branch is skipped unless an active lane takes it, and an inner loop waits
for no lane that has left the outer one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..._core.jaxprs import apply, callee, equations, interpret, opened, scan_parts
from .rules import across_lanes
from .values import Value

_SHORT_BRANCH = 8  # Equations. Testing whether a lane needs so few costs as much as running them.


class Lanes:
    """An interpreter. What it computes for a lane that is not `active` means nothing."""

    def __init__(self, active: Array) -> None:
        self.active, self.width = active, active.size

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        return interpret(program, arguments, self.step, lambda array: Value(array, False))

    def step(self, eqn: Any, operands: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        if (program := callee(eqn)) is not None:
            return self.run(program, operands)
        if not any(v.varies for v in operands):
            return [Value(v, False) for v in apply(eqn, *(v.array for v in operands))]
        if name == "while":
            loop = Loop(eqn, operands, self.width)
            return varying(loop.run(loop.first, self.active)[0])
        if name == "cond" and not eqn.params.get("branches_platforms"):
            return varying(self._branch(eqn, operands))
        if name == "scan":
            return self._scan(eqn, operands)
        return varying(across_lanes(eqn, operands, self.width))

    def spread(self, values: Sequence[Value]) -> list[Array]:
        return [v.spread(self.width) for v in values]

    def _branch(self, eqn: Any, operands: list[Value]) -> list[Array]:
        index = operands[0].spread(self.width)
        blank = lambda: [jnp.zeros((*v.aval.shape, self.width), v.aval.dtype) for v in eqn.outvars]
        run = lambda lanes, branch: self.spread(lanes.run(branch, operands[1:]))
        results = []
        for k, branch in enumerate(eqn.params["branches"]):
            takers = self.active & (index == k)
            taken = functools.partial(run, Lanes(takers), branch)
            short = len(list(equations(branch))) <= _SHORT_BRANCH
            results.append(taken() if short else lax.cond(takers.any(), taken, blank))
        chosen = results[0]
        for k, result in enumerate(results[1:], 1):
            chosen = where(index == k, result, chosen)
        return chosen

    def _scan(self, eqn: Any, operands: list[Value]) -> list[Value]:
        body, (constants, first, sequences) = eqn.params["jaxpr"], scan_parts(eqn, operands)
        # A counter must stay shared, so that indexing with it is a slice and not a gather.
        varies = [v.varies for v in first]
        while True:
            flags = [*(v.varies for v in constants), *varies, *(v.varies for v in sequences)]
            wider = [a or b for a, b in zip(varies, _varying_results(body, flags), strict=False)]
            if wider == varies:
                break
            varies = wider

        def carried(values: Sequence[Value]) -> list[Array]:
            pairs = zip(values, varies, strict=False)
            return [v.spread(self.width) if flag else v.array for v, flag in pairs]

        def advance(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            arrays = *(v.array for v in constants), *carry, *items
            results = self.run(body, list(map(Value, arrays, flags)))
            return carried(results), self.spread(results[len(carry) :])

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(advance, carried(first), [v.array for v in sequences], **options)
        return [*map(Value, last, varies), *varying(stacked)]


class Loop:
    """A `while` equation, with its operands."""

    def __init__(self, eqn: Any, operands: list[Value], width: int) -> None:
        tests = eqn.params["cond_nconsts"]
        start = tests + eqn.params["body_nconsts"]
        self._test = eqn.params["cond_jaxpr"], operands[:tests]
        self._body = eqn.params["body_jaxpr"], operands[tests:start]
        self.first = [v.spread(width) for v in operands[start:]]

    def _unfinished(self, carry: list[Array], active: Array) -> Array:
        """A loop that has been through `vmap` has one test for each of its own members."""
        program, constants = self._test
        (test,) = Lanes(active).run(program, constants + varying(carry))
        return test.spread(active.size)

    def going(self, carry: list[Array], active: Array) -> Array:
        return active & self._unfinished(carry, active).reshape(-1, active.size).any(axis=0)

    def advance(self, carry: list[Array], lanes: Lanes) -> list[Array]:
        """One pass, for the lanes that are still active after it."""
        program, constants = self._body
        following = lanes.spread(lanes.run(program, constants + varying(carry)))
        if not self._test[0].out_avals[0].ndim:
            return where(lanes.active, following, carry)
        return where(lanes.active & self._unfinished(carry, lanes.active), following, carry)

    def run(
        self, carry: list[Array], active: Array, patient: Callable[[Array], Any] | None = None
    ) -> tuple[list[Array], Array]:
        """The last carry, and the lanes that are still going.

        None is, unless `patient` objects to the number of passes that lanes have sat idle for.
        """

        def advance(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
            carry, going, idle = state
            carry = self.advance(carry, Lanes(going))
            going = self.going(carry, going)
            return carry, going, idle + (~going).sum(dtype=idle.dtype) if patient else idle

        more = lambda state: state[1].any() & (patient(state[2]) if patient else True)
        return lax.while_loop(more, advance, (carry, self.going(carry, active), jnp.int32(0)))[:2]


def varying(arrays: Sequence[Array]) -> list[Value]:
    return [Value(array, True) for array in arrays]


def where(lanes: Array, chosen: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    """Any axes of `lanes` before its last are the leading axes of the arrays."""
    axes = lambda a: (*range(lanes.ndim - 1), a.ndim - 1)
    pick = lambda a, b: lax.select(lax.broadcast_in_dim(lanes, a.shape, axes(a)), a, b)
    return [a if a is b else pick(a, b) for a, b in zip(chosen, others, strict=True)]


def _varying_results(program: Any, flags: Sequence[bool]) -> list[bool]:
    jaxpr = opened(program)
    found = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    varies = lambda var: not isinstance(var, core.Literal) and var in found
    for eqn in jaxpr.eqns:
        if any(map(varies, eqn.invars)):
            found.update(eqn.outvars)
    return list(map(varies, jaxpr.outvars))
