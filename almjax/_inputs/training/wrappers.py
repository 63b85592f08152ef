"""Notice the Optax wrappers under which a step's `args` would enforce the wrong rows.

Optax tells a transformation nothing about what encloses it, so these checks read the call stack.
They change nothing in it.
"""

import contextlib
import warnings
import weakref
from typing import Any

import jax
import numpy as np

from ..._core.checks import is_key
from ..._core.internals import enclosing_optax_updates, eval_context
from ..._training import MALMState

# By the identity of a state's step count: the `args` that its `optax_malm` was built with.
_built_with: dict[int, tuple[Any, ...]] = {}
_NAME_EACH = (
    "Give each its own name, as in optax_malm(..., name='left'), and call "
    "update(..., left_args=..., right_args=...). To share a batch, give both one name."
)


def check_wrappers(state: MALMState, built_with: tuple[Any, ...], is_named: bool) -> None:
    """For an `optax_malm` that is about to take `args` from `update` in place of its own."""
    names, whole_state = enclosing_optax_updates()
    if any(name.startswith("MultiSteps.") for name in names):
        raise ValueError(
            "optax.MultiSteps keeps only the last of its inner updates, so optax_malm would "
            "enforce only the last microbatch's rows. Put optax_malm outside: "
            "optax.chain(optax_malm(...), optax.MultiSteps(optimizer, k))."
        )
    is_state = lambda node: isinstance(node, MALMState)
    parts = filter(is_state, jax.tree.leaves(whole_state, is_state))
    others = [id(part.steps) for part in parts if part is not state]
    if others and not is_named:
        for other in _built_with.keys() & others:
            _check_sharing(_built_with[other], built_with)
        with contextlib.suppress(TypeError):  # A restored count may be a plain number.
            weakref.finalize(state.steps, _built_with.pop, id(state.steps), None)
            _built_with[id(state.steps)] = built_with


def _check_sharing(one: tuple[Any, ...], other: tuple[Any, ...]) -> None:
    """Two that were built with the same `args` may well mean to share them."""
    if one and other and not _alike(one, other):
        raise ValueError(
            "Two optax_malm in one optimizer were built with different args, but "
            f"update(..., args=...) would replace both. {_NAME_EACH}"
        )
    message = f"Two optax_malm in one optimizer get the same args from update. {_NAME_EACH}"
    warnings.warn(message, stacklevel=2)


def _alike(one: Any, other: Any) -> bool:
    """Whether the leaves of two pytrees may be equal. Of a tracer only the shape is known."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            return np.shape(a) == np.shape(b)
        return a is b or np.array_equal(_plain(a), _plain(b))

    leaves, others = jax.tree.leaves(one), jax.tree.leaves(other)
    return len(leaves) == len(others) and all(map(same, leaves, others))


def _plain(leaf: Any) -> Any:
    with eval_context():
        return jax.random.key_data(leaf) if is_key(leaf) else leaf
