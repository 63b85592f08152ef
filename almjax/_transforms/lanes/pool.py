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

_REFILL_COST = 0.5  # In passes of the main loop. Lanes are left idle until that has cost as much.


class _Pool(NamedTuple):
    members: Array
    """That of each lane. Past the end of the batch if none was left."""
    loops: list[Suspended]
    results: list[Array]


def in_lanes(
    program: Any,
    arguments: Callable[[Array], list[Value]],
    size: int,
    width: int,
    accelerator: bool,
) -> list[Array]:
    """The stacked results of `size` members. `arguments` gives those of the members it is given."""
    policy = Policy(accelerator, main_loops(program))

    def refill(pool: _Pool) -> _Pool:
        latest = pool.members.max()
        patient = lambda idle: (idle < _REFILL_COST * width) | (latest + 1 >= size)
        lanes = Lanes(pool.members < size, policy._replace(patient=patient), None, pool.loops)
        found = lanes.spread(lanes.run(program, arguments(jnp.minimum(pool.members, size - 1))))
        done, places = lanes.active, jnp.where(lanes.active, pool.members, size)
        store = lambda whole, part: whole.at[places].set(jnp.moveaxis(part, -1, 0), mode="drop")
        members = jnp.where(done, latest + jnp.cumsum(done, dtype=latest.dtype), pool.members)
        return _Pool(members, forgetting(done, lanes.left), list(map(store, pool.results, found)))

    first = _Pool(
        members=jnp.arange(width, dtype=jnp.int32),
        loops=policy.blank(program, None, width),
        results=[jnp.zeros((size, *aval.shape), aval.dtype) for aval in program.out_avals],
    )
    return lax.while_loop(lambda pool: (pool.members < size).any(), refill, first).results
