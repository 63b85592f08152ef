"""How each operation runs across the lanes."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.jaxprs import COSTLY, ELEMENTWISE, apply, callee
from . import sums
from .values import Rule, Store, Value, by_vmap

# An accelerator writes out only sums this short. It would store each term of a longer one.
_ACCELERATOR_TERMS = 16


def across_lanes(eqn: Any, operands: list[Value], width: int, accelerator: bool) -> list[Array]:
    """Run an equation that has no loop or branch. One of its operands varies."""
    rules = _ACCELERATOR_RULES if accelerator else _RULES
    return rules.get(eqn.primitive.name, by_vmap)(eqn, operands, width)


def is_plain_arithmetic(eqn: Any) -> bool:
    """Whether an equation runs well in lanes. A call to a library, for one, does not."""
    name = eqn.primitive.name
    return name in _RULES or name in _LEFT_TO_VMAP or callee(eqn) is not None


def _elementwise(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    shape = eqn.outvars[0].aval.shape
    return apply(eqn, *(v.spread(width, shape) for v in operands))


def _costly(store: Store, eqn: Any, operands: list[Value], width: int) -> list[Array]:
    """Unless the result is stored, XLA for a CPU evaluates it in each kernel that reads it."""
    return store(_elementwise(eqn, operands, width))


def _on_leading_axes(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    return apply(eqn, *(v.spread(width) for v in operands))


def _broadcast(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0].array, (*shape, width), (*axes, len(shape)))]


def _reshape(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    order = eqn.params["dimensions"]
    order = order and (*order, len(order))
    return [lax.reshape(operands[0].array, (*eqn.params["new_sizes"], width), order)]


def _at_shared_places(arrays: int) -> Callable[[Callable[..., Any]], Rule]:
    """For a rule that needs all lanes to index alike. The indices follow this many arrays."""

    def decorate(rule: Callable[..., Any]) -> Rule:
        def checked(eqn: Any, operands: list[Value], width: int) -> list[Array]:
            if any(v.varies for v in operands[arrays:]):
                return by_vmap(eqn, operands, width)
            spread = [v.spread(width) for v in operands[:arrays]]
            return rule(eqn, width, *spread, *(v.array for v in operands[arrays:]))

        return checked

    return decorate


@_at_shared_places(1)
def _dynamic_slice(eqn: Any, width: int, array: Array, *starts: Array) -> list[Array]:
    sizes = *eqn.params["slice_sizes"], width
    return apply(eqn, array, *starts, *map(jnp.zeros_like, starts[:1] or [0]), slice_sizes=sizes)


@_at_shared_places(2)
def _dynamic_update(eqn: Any, width: int, array: Array, new: Array, *starts: Array) -> list[Array]:
    return apply(eqn, array, new, *starts, *map(jnp.zeros_like, starts[:1] or [0]))


@_at_shared_places(1)
def _gather(eqn: Any, width: int, array: Array, places: Array) -> list[Array]:
    numbers, sizes = eqn.params["dimension_numbers"], (*eqn.params["slice_sizes"], width)
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, eqn.outvars[0].aval.ndim))
    return apply(eqn, array, places, dimension_numbers=numbers, slice_sizes=sizes)


def _scatter(eqn: Any, operands: list[Value], width: int) -> list[Array]:
    target, places, updates = operands
    if places.varies:
        return by_vmap(eqn, operands, width)
    numbers = eqn.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(updates.shape)))
    arrays = target.spread(width), places.array, updates.spread(width)
    return apply(eqn, *arrays, dimension_numbers=numbers)


def _platform_rules(most_terms: int, store: Store) -> dict[str, Rule]:
    return {
        **dict.fromkeys(COSTLY, functools.partial(_costly, store)),
        **dict.fromkeys(
            ["reduce", *sums.COMBINERS], functools.partial(sums.reduce, most_terms, store)
        ),
        "dot_general": functools.partial(sums.product, most_terms, store),
    }


_ON_LEADING_AXES = "argmax argmin concatenate cummax cummin cumprod rev split squeeze stack unstack"
# JAX's own rules leave the lanes where they are, or these have no operand that varies.
_KEEPING_LANES = "bitcast_convert_type empty2 iota optimization_barrier pad slice tile transpose"
_LEFT_TO_VMAP = frozenset([*_KEEPING_LANES.split(), "cond", "platform_index", "scan", "while"])
_RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **_platform_rules(sums.MOST_TERMS, lax.optimization_barrier),
    **dict.fromkeys(_ON_LEADING_AXES.split(), _on_leading_axes),
    **dict.fromkeys(["scatter", "scatter-add"], _scatter),
    "broadcast_in_dim": _broadcast,
    "cumsum": sums.accumulate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "xla_metadata_value": lambda eqn, operands, width: [operands[0].array],
    "reshape": _reshape,
}
# On an accelerator each barrier costs a launch, and XLA itself weighs what to compute twice. So the
# lanes add no barrier there, and drop those that the member's program holds for the sake of a CPU.
_ACCELERATOR_RULES: dict[str, Rule] = {
    **_RULES,
    **_platform_rules(_ACCELERATOR_TERMS, lambda arrays: arrays),
    "optimization_barrier": lambda eqn, operands, width: [v.spread(width) for v in operands],
}
