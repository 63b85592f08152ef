"""A fixed row of lanes that works through a batch. A lane that is done takes the next member.

The program's main loop is suspended when too many lanes have sat idle. The program then runs again
from the top: new members start, and the others go on from the carry that they had reached.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .interpreter import Lanes
from .loops import Policy, Suspended, forgetting, main_loops
from .values import Value

_REFILL_COST = 1  # In passes of the main loop. Lanes are left idle until that has cost as much.


class Queue(NamedTuple):
    """The members of a batch that are to be run."""

    length: Array | int
    order: Array | None = None
    """Their places in the batch. None means the first `length`."""

    @classmethod
    def of(cls, wanted: Array) -> "Queue":
        """Gather the members that are `wanted`."""
        size, ranks = wanted.size, jnp.cumsum(wanted, dtype=jnp.int32)
        slots = jnp.zeros_like(ranks).at[jnp.where(wanted, ranks - 1, size)]
        return cls(ranks[-1], slots.set(jnp.arange(size, dtype=jnp.int32), mode="drop"))

    def members(self, turns: Array) -> Array:
        """Return the members whose turns these are. The last one stands in beyond the end."""
        turns = jnp.minimum(turns, self.length - 1)
        return turns if self.order is None else self.order[turns]


class _Pool(NamedTuple):
    turns: Array
    """The place in the queue of each lane's member. It is past the end if none was left."""
    loops: list[Suspended]
    results: list[Array]


def in_lanes(
    program: Any,
    arguments: Callable[[Array], list[Value]],
    queue: Queue,
    results: list[Array],
    width: int,
    accelerator: bool,
) -> list[Array]:
    """Return the stacked `results`, with those of the queue's members filled in.

    `arguments` gives the operands of the members that it is given.
    """
    policy = Policy(accelerator, main_loops(program))

    def refill(pool: _Pool) -> _Pool:
        latest, members = pool.turns.max(), queue.members(pool.turns)
        patient = lambda idle: (idle < _REFILL_COST * width) | (latest + 1 >= queue.length)
        lanes = Lanes(pool.turns < queue.length, policy._replace(patient=patient), None, pool.loops)
        found, done = lanes.spread(lanes.run(program, arguments(members))), lanes.active

        def store(whole: Array, part: Array) -> Array:
            places = whole.at[jnp.where(done, members, whole.shape[0])]
            return places.set(jnp.moveaxis(part, -1, 0), mode="drop")

        turns = jnp.where(done, latest + jnp.cumsum(done, dtype=latest.dtype), pool.turns)
        return _Pool(turns, forgetting(done, lanes.left), list(map(store, pool.results, found)))

    first = _Pool(jnp.arange(width, dtype=jnp.int32), policy.blank(program, None, width), results)
    return lax.while_loop(lambda pool: (pool.turns < queue.length).any(), refill, first).results
