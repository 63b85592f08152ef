"""The bounded loops that every method is built from."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import RUNNING
from .internals import without_hoisting

T = TypeVar("T")

_FUSED = 8  # The most operands of a concatenation that XLA computes in one kernel.
_SMALL = 1024  # Entries, for which starting a kernel takes about as long as running it.
FEW_PASSES = "few_passes"
ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.


def iterate(advance: Callable[[T], T], state: T) -> T:
    """Apply `advance` until `state.status` is set, which it must be by `max_steps`."""
    pack, unpack = _packing(state)
    running = lambda packed: unpack(packed).status == RUNNING
    return unpack(lax.while_loop(running, lambda p: pack(advance(unpack(p))), pack(state)))


def _packing(state: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Gather the scalars in vectors, and back. Each array that a loop carries costs a kernel."""
    leaves, structure = jax.tree.flatten(state)
    scalars: dict[Any, list[int]] = {}
    for place, leaf in enumerate(leaves):
        if not jnp.ndim(leaf):
            scalars.setdefault(jnp.result_type(leaf), []).append(place)
    groups = [p[i : i + _FUSED] for p in scalars.values() for i in range(0, len(p), _FUSED)]

    def pack(state: Any) -> Any:
        rest = dict(enumerate(jax.tree.leaves(state)))
        return [jnp.stack([rest.pop(place) for place in group]) for group in groups], rest

    def unpack(packed: Any) -> Any:
        vectors, found = packed[0], dict(packed[1])
        for group, vector in zip(groups, vectors, strict=True):
            found.update(zip(group, jnp.unstack(vector), strict=True))
        return jax.tree.unflatten(structure, [found[place] for place in range(len(leaves))])

    return pack, unpack


def repeat(advance: Callable[[T], T], state: T, *, until: Callable[[T], Array], most: Any) -> T:
    """Apply `advance` until `until(state)` holds, and at most `most` times."""
    going = lambda carry: (carry[0] < most) & ~until(carry[1])
    step = lambda carry: (carry[0] + 1, advance(carry[1]))
    return lax.while_loop(going, step, (jnp.int32(0), state))[1]


def few_passes(loop: Callable[[], T]) -> T:
    """Run and mark a `loop` that seldom passes more than twice, and never calls the model.

    A batch on an accelerator merges it into the loop around it. And XLA leaves invariant work in
    it if the arrays are small: kernels of their own would cost more than doing that work again.
    """
    with jax.named_scope(FEW_PASSES):
        result = loop()
    if any(leaf.size > _SMALL for leaf in jax.tree.leaves(result)):
        return result
    return without_hoisting(result)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def like(new: Any, old: T) -> T:
    """`new` in the shapes and types of `old`, as a loop needs."""
    cast = lambda v, model: jnp.broadcast_to(v, jnp.shape(model)).astype(jnp.result_type(model))
    return jax.tree.map(cast, new, old)


def shorten(length: Array, change: Array, slope: Array) -> Array:
    """The next step length after a rejection: the minimiser of the fitted parabola, guarded."""
    fitted = -slope * length**2 / (2 * (change - slope * length))
    return jnp.where(jnp.isfinite(fitted), jnp.clip(fitted, 0.2 * length, 0.5 * length), length / 4)


def backtrack(change: Callable[[Array], Array], slope: Array, length: Array, noise: Any) -> Array:
    """The first step length, from `length` down, with sufficient decrease; 0 if there is none.

    `change(length)` is the merit function's change, NaN outside its domain, and `slope` its
    derivative at 0. A rise of less than `noise` is put down to rounding.
    """

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        length, _ = carry
        actual = change(length)
        accepted = jnp.isfinite(actual) & (actual <= ARMIJO * length * slope + noise)
        return jnp.where(accepted, length, shorten(length, actual, slope)), accepted

    length, accepted = repeat(attempt, (length, jnp.bool_(False)), until=lambda c: c[1], most=40)
    return jnp.where(accepted, length, 0)
