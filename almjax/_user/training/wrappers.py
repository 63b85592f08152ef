"""Notice the Optax wrappers under which a step's `args` would enforce the wrong rows.

Optax tells a transformation nothing about what encloses it, so these checks read the call stack.
"""

import inspect
import warnings
from types import FrameType
from typing import Any

import jax
import numpy as np

from ..checks import is_key

_CLAIMS = "<optax_malm>"  # No variable can have this name.
_NAME_EACH = (
    "Give each its own name, as in optax_malm(..., name='left'), and call "
    "update(..., left_args=..., right_args=...). To share a batch, give both one name."
)


def check_wrappers(built_with: tuple[Any, ...], is_named: bool) -> None:
    """For an `optax_malm` that is about to take `args` from `update` in place of its own."""
    updates = _enclosing_updates()
    if any(frame.f_code.co_qualname.startswith("MultiSteps.") for frame in updates):
        raise ValueError(
            "optax.MultiSteps keeps only the last of its inner updates, so optax_malm would "
            "enforce only the last microbatch's rows. Put optax_malm outside: "
            "optax.chain(optax_malm(...), optax.MultiSteps(optimizer, k))."
        )
    if updates and not is_named:
        # Kept in the outermost frame, the claims last exactly as long as the optimizer's step.
        claims = updates[-1].f_locals.setdefault(_CLAIMS, [])
        for earlier in claims:
            _check_sharing(earlier, built_with)
        claims.append(built_with)


def _enclosing_updates() -> list[FrameType]:
    """The running `update` functions of Optax's own wrappers, from the inside out."""
    found, frame = [], inspect.currentframe()
    while frame is not None:
        in_optax = str(frame.f_globals.get("__name__")).startswith("optax.")
        if in_optax and "update" in frame.f_code.co_name:
            found.append(frame)
        frame = frame.f_back
    return found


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
    with jax.core.eval_context():
        return jax.random.key_data(leaf) if is_key(leaf) else leaf
