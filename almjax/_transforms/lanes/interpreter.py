"""A program written for one member, run for a row of them.

Unlike under `vmap`, a branch is skipped unless an active lane takes it, and an inner loop waits
for no lane that has left the outer one.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..._core.jaxprs import apply, equations, interpret, scan_parts
from .loops import Policy, Suspended, forgetting
from .rules import across_lanes
from .values import Value, varying, where

_SHORT_BRANCH = 8  # Equations. Testing whether a lane needs so few costs as much as running them.
_MOST_UNROLLED = 600  # Equations, in all passes of a scan that an accelerator runs without tests.


class _Pass(NamedTuple):
    carry: list[Array]
    going: Array
    inner: list[Suspended]
    idle: Array | None
    """The passes that lanes have sat out, if they are counted."""


class Lanes:
    """An interpreter. What it computes for a lane that is not `active` means nothing.

    In the body of the loop `parent`, it is given the loops that were `suspended` in the last pass,
    and collects them as they are `left` in this one. Without those, every loop runs to its end.
    """

    def __init__(
        self,
        active: Array,
        policy: Policy,
        parent: Any = None,
        suspended: Sequence[Suspended] = (),
    ) -> None:
        self.active, self.width, self.policy = active, active.size, policy
        self._parent, self._suspended = parent, suspended
        self.left: list[Suspended] = []

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        return interpret(program, arguments, self.step, lambda array, _: Value(array, False))

    def step(self, eqn: Any, operands: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        if (program := self.policy.callee(eqn)) is not None:
            return self.run(program, operands)
        if self._suspended and self.policy.suspends(eqn, self._parent):
            return varying(self._resume(eqn, _Loop(eqn, operands, self)))
        if not any(v.varies for v in operands):
            return [Value(v, False) for v in apply(eqn, *(v.array for v in operands))]
        if name == "while":
            return varying(self._finish(eqn, _Loop(eqn, operands, self)))
        if name == "cond" and not eqn.params.get("branches_platforms"):
            return varying(self._branch(eqn, operands))
        if name == "scan":
            return self._scan(eqn, operands)
        return varying(across_lanes(eqn, operands, self.width, self.policy.accelerator))

    def _finish(self, eqn: Any, loop: "_Loop") -> list[Array]:
        inner = self.policy.blank(eqn.params["body_jaxpr"], eqn, self.width)
        first = _Pass(loop.first, loop.going(loop.first, self.active), inner, None)
        return lax.while_loop(lambda state: state.going.any(), loop.advance, first).carry

    def _resume(self, eqn: Any, loop: "_Loop") -> list[Array]:
        """Lanes that this does not bring to the loop's end are no longer active."""
        begun, carry, inner = self._suspended[len(self.left)]
        carry = where(begun, carry, loop.first)
        state = _Pass(carry, loop.going(carry, self.active), inner, None)
        if self.policy.is_merged(eqn, self._parent):
            state = loop.advance(state)
        else:
            more = lambda state: state.going.any() & self.policy.patient(state.idle)
            state = lax.while_loop(more, loop.advance, state._replace(idle=jnp.int32(0)))
        self.left.append(Suspended(begun | self.active, state.carry, state.inner))
        self.active &= ~state.going
        return state.carry

    def spread(self, values: Sequence[Value]) -> list[Array]:
        return [v.spread(self.width) for v in values]

    def _branch(self, eqn: Any, operands: list[Value]) -> list[Array]:
        index = operands[0].spread(self.width)
        blank = lambda: [jnp.zeros((*v.aval.shape, self.width), v.aval.dtype) for v in eqn.outvars]
        run = lambda lanes, branch: self.spread(lanes.run(branch, operands[1:]))
        results = []
        for k, branch in enumerate(eqn.params["branches"]):
            takers = self.active & (index == k)
            taken = functools.partial(run, Lanes(takers, self.policy), branch)
            always = self.policy.accelerator or len(list(equations(branch))) <= _SHORT_BRANCH
            results.append(taken() if always else lax.cond(takers.any(), taken, blank))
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
            results = Lanes(self.active, self.policy).run(body, list(map(Value, arrays, flags)))
            return carried(results), self.spread(results[len(carry) :])

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        if self.policy.accelerator and _unrolled_size(eqn) <= _MOST_UNROLLED:
            options["unroll"] = True
        last, stacked = lax.scan(advance, carried(first), [v.array for v in sequences], **options)
        return [*map(Value, last, varies), *varying(stacked)]


class _Loop:
    """A `while` equation, with its operands."""

    def __init__(self, eqn: Any, operands: list[Value], lanes: Lanes) -> None:
        tests = eqn.params["cond_nconsts"]
        start = tests + eqn.params["body_nconsts"]
        self._eqn, self._policy = eqn, lanes.policy
        self._test = eqn.params["cond_jaxpr"], operands[:tests]
        self._body = eqn.params["body_jaxpr"], operands[tests:start]
        self.first = lanes.spread(operands[start:])

    def _unfinished(self, carry: list[Array], active: Array) -> Array:
        """A loop that has been through `vmap` has one test for each of its own members."""
        program, constants = self._test
        (test,) = Lanes(active, self._policy).run(program, constants + varying(carry))
        return test.spread(active.size)

    def going(self, carry: list[Array], active: Array) -> Array:
        return active & self._unfinished(carry, active).reshape(-1, active.size).any(axis=0)

    def advance(self, state: _Pass) -> _Pass:
        """One pass. A lane that an inner loop leaves behind keeps its carry."""
        (program, constants), (carry, going, inner, idle) = self._body, state
        lanes = Lanes(going, self._policy, self._eqn, inner)
        following, moves = (
            lanes.spread(lanes.run(program, constants + varying(carry))),
            lanes.active,
        )
        if self._test[0].out_avals[0].ndim:
            moves &= self._unfinished(carry, moves)
        carry = where(moves, following, carry)
        going = self.going(carry, going)
        idle = jax.tree.map(lambda count: count + (~going).sum(dtype=count.dtype), idle)
        return _Pass(carry, going, forgetting(lanes.active, lanes.left), idle)


def _unrolled_size(eqn: Any) -> float:
    if eqn.primitive.name == "while":
        return math.inf
    inner = (own for program in core.jaxprs_in_params(eqn.params) for own in program.eqns)
    return 1 + eqn.params.get("length", 1) * sum(map(_unrolled_size, inner))


def _varying_results(program: Any, flags: Sequence[bool]) -> list[bool]:
    step = lambda eqn, operands: [any(operands)] * len(eqn.outvars)
    return interpret(program, flags, step, lambda *_: False)
