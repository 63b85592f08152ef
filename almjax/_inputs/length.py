"""Warn of a function so long that compiling it would look like a hang."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from .staging import Staged

_MOST_OPERATIONS = 2000

_checked = contextvars.ContextVar("checked", default=False)


@contextlib.contextmanager
def warning_of_length(functions: Mapping[str, Any]) -> Iterator[None]:
    """For the tracing of a solver. Within the block, other names for the same code are silent."""
    for name, function in () if _checked.get() else functions.items():
        if isinstance(function, Staged) and function.program.operations > _MOST_OPERATIONS:
            warnings.warn(
                f"{name} traces to {function.program.operations:,} operations, so tracing its "
                "derivatives is slow and compiling them may take minutes. A Python loop is "
                "unrolled: use array operations, jax.vmap or jax.lax.scan in its place.",
                stacklevel=_users_level(),
            )
    token = _checked.set(True)
    try:
        yield
    finally:
        _checked.reset(token)


def _users_level() -> int:
    """The `stacklevel`, for the caller, of the nearest frame outside almjax and JAX."""
    frame, level = inspect.currentframe(), 0
    package = lambda frame: str(frame.f_globals.get("__name__")).partition(".")[0]
    while frame is not None and package(frame) in ("almjax", "contextlib", "jax"):
        frame, level = frame.f_back, level + 1
    return level
