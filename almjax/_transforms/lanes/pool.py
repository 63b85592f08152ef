"""A fixed row of lanes that works through a batch. A lane that is done takes the next member.

The program's main loop is interrupted when too many lanes have sat idle. The program then runs
again from the top: new members start, and the others go on from the carry that they had reached.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..._core.jaxprs import callee, equations, opened
from .interpreter import Lanes, Loop, varying, where
from .values import Value

_REFILL_COST = 0.5  # In passes of the main loop. Lanes are left idle until that has cost as much.


class _Suspended(NamedTuple):
    """The lanes that are inside one loop, and its carry."""

    lanes: Array
    carry: list[Array]


class _Pool(NamedTuple):
    members: Array
    """That of each lane. Past the end of the batch if none was left."""
    loops: list[_Suspended]
    results: list[Array]


def in_lanes(
    program: Any, arguments: Callable[[Array], list[Value]], size: int, width: int
) -> list[Array]:
    """The stacked results of `size` members. `arguments` gives those of the members it is given."""
    main = _main_loops(program)

    def refill(pool: _Pool) -> _Pool:
        latest = pool.members.max()
        patient = lambda idle: (idle < _REFILL_COST * width) | (latest + 1 >= size)
        loops = dict(zip(map(id, main), pool.loops, strict=True))
        lanes = _Interruptible(pool.members < size, loops, patient)
        found = lanes.spread(lanes.run(program, arguments(jnp.minimum(pool.members, size - 1))))
        done, places = lanes.active, jnp.where(lanes.active, pool.members, size)
        store = lambda whole, part: whole.at[places].set(jnp.moveaxis(part, -1, 0), mode="drop")
        members = jnp.where(done, latest + jnp.cumsum(done, dtype=latest.dtype), pool.members)
        return _Pool(members, list(loops.values()), list(map(store, pool.results, found)))

    blank = lambda eqn: [jnp.zeros((*v.aval.shape, width), v.aval.dtype) for v in eqn.outvars]
    first = _Pool(
        members=jnp.arange(width, dtype=jnp.int32),
        loops=[_Suspended(jnp.zeros(width, bool), blank(eqn)) for eqn in main],
        results=[jnp.zeros((size, *aval.shape), aval.dtype) for aval in program.out_avals],
    )
    return lax.while_loop(lambda pool: (pool.members < size).any(), refill, first).results


class _Interruptible(Lanes):
    """A lane may stay behind in one of `loops`, which are updated. It is then no longer active."""

    def __init__(
        self, active: Array, loops: dict[int, _Suspended], patient: Callable[[Array], Array]
    ) -> None:
        super().__init__(active)
        self._loops, self._patient = loops, patient

    def step(self, eqn: Any, operands: list[Value]) -> list[Value]:
        if (suspended := self._loops.get(id(eqn))) is None:
            return super().step(eqn, operands)
        loop = Loop(eqn, operands, self.width)
        carry = where(suspended.lanes, suspended.carry, loop.first)
        if id(eqn) == list(self._loops)[-1]:
            carry, going = loop.run(carry, self.active, self._patient)
        else:  # An outer loop makes one pass for each refill.
            going = loop.going(carry, self.active)
            carry = loop.advance(carry, _Interruptible(going, self._loops, self._patient))
            going = loop.going(carry, going)
        self._loops[id(eqn)] = _Suspended(going, carry)
        self.active &= ~going
        return varying(carry)


def _main_loops(program: Any) -> list[Any]:
    """The loop that holds most of a program, the one that holds most of its body, and so on."""
    size = lambda eqn: sum(len(list(equations(p))) for p in core.jaxprs_in_params(eqn.params))
    sizes = [(size(eqn), eqn) for eqn in opened(program).eqns]
    total = sum(inner + 1 for inner, _ in sizes)
    for inner, eqn in sizes:
        if 2 * inner > total and eqn.primitive.name == "while":
            return [eqn, *_main_loops(eqn.params["body_jaxpr"])]
        if 2 * inner > total and callee(eqn) is not None:
            return _main_loops(callee(eqn))
    return []
