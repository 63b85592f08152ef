"""Pass a callback to a compiled program as a number, so that a new one compiles nothing."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .._core.record import record
from .._transforms.jit import is_staging

T = TypeVar("T")

_lent: dict[int, Callable[..., Any]] = {}
_numbers = itertools.count()


@record
class Handle:
    """Stands for the callback that was lent under `number`."""

    number: Any
    view: Callable[[Array, Array, Array], Any] | None = None
    """From the flat x, y and z to what the callback gets in place of x. A pytree, run on device."""

    def __call__(self, step: int, x: Any, entry: Any) -> Any:
        return borrowed(self.number)(step, x, entry)


def borrowed(number: Any) -> Callable[..., Any]:
    """The callback that was lent. It returns True once it, or one that shares its list, raised."""
    # An interrupted caller has taken its callback back, and no longer waits for the solve.
    return _lent.get(int(number), lambda *_: True)


@contextlib.contextmanager
def lend(
    callback: Callable[..., Any], shared: list[BaseException] | None = None
) -> Iterator[np.int32]:
    """A number for a `Handle`, good within the block, which must wait for the program to end.

    An exception in the callback stops the solve, and is raised unchanged after the block.
    """
    number, raised = next(_numbers) % 2**31, [] if shared is None else shared

    def guarded(*arguments: Any) -> Any:
        try:
            return bool(raised) or callback(*arguments)
        except BaseException as error:
            raised.append(error)
            return True

    _lent[number] = guarded
    try:
        yield np.int32(number)
    finally:
        del _lent[number]
    if raised:
        raise raised.pop()


def lending_callback(answer: Callable[[Any], T]) -> Callable[[Any], T]:
    """Make an eager call of `answer(request)` pass the request's callback by a handle.

    A call that is traced may run at any later time, so there the callback is part of the program.
    """

    @functools.wraps(answer)
    def call(request: Any) -> T:
        if request.callback is None:
            return answer(request)
        _check_signature(request.callback)
        if _is_traced(request):
            return answer(request)
        with lend(request.callback) as number:
            lent = dataclasses.replace(request, callback=Handle(number))
            return jax.block_until_ready(answer(lent))

    return call


def _is_traced(request: Any) -> bool:
    return is_staging() or any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(request))


def _check_signature(callback: Callable[..., Any]) -> None:
    """Raise now what would otherwise surface from inside the compiled program."""
    try:
        inspect.signature(callback).bind("step", "x", "entry")
    except TypeError as error:
        raise TypeError(f"callback must take (step, x, entry): {error}.") from None
    except ValueError:
        pass  # Some built-in functions have no signature.
