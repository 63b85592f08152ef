"""Trace in float64 a function that was written for float32.

The first choice is to call it on float64 arguments, which keeps every digit of its NumPy data. Some
functions then fail, as a `scan` from a float32 carry does, or change, as random draws do. Those are
traced as their author runs them, and each float32 operation of the program is then promoted.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._core.internals import equinox_error
from .._core.jaxprs import equations
from .._core.precision import Precision, x64_set_to
from .narrowing import Narrowing
from .promotion import RANDOM, promote, promoted_program

PyTree = Any


class NeedsFloat32(Exception):
    """A function cannot be evaluated in float64. The message says which, and why."""


class Traced(NamedTuple):
    """A function of data and inputs, as a program."""

    program: Any
    output: PyTree
    narrows: Narrowing


Trace = Callable[[Callable[..., PyTree], bool], Traced]


def traced_in_float64(
    name: str, function: Callable[..., PyTree], trace: Trace, precision: Precision
) -> Traced:
    """Trace `function(data, inputs)`, or raise `NeedsFloat32`.

    `trace(function, narrow)` traces on inputs in float64, or if `narrow` on those in float32.
    """
    direct = _called_on_float64(function, trace)
    if direct is not None and direct.narrows.of_results:
        raise NeedsFloat32(f"{name} returns float32 or less")
    if (
        direct is not None
        and not direct.narrows.on_the_way
        and _is_the_same(direct.program, precision)
    ):
        return direct

    with x64_set_to(precision.x64):
        own = trace(function, True)
    run = lambda *given: jax.tree.unflatten(
        jax.tree.structure(own.output),
        promoted_program(own.program, jax.tree.leaves(given), precision.x64),
    )
    with x64_set_to(True):
        promoted = trace(run, False)
    if promoted.narrows.on_the_way:
        raise NeedsFloat32(f"{name} passes x through a callback or an operation of less precision")
    return promoted


def _called_on_float64(function: Callable[..., PyTree], trace: Trace) -> Traced | None:
    """Return None if the function fails. A true mistake in it fails again in the next trace."""
    failed = False

    def attempt(*given: PyTree) -> PyTree:
        nonlocal failed
        # The error is caught within the trace, since JAX never frees a trace that an error ends.
        try:
            return function(*jax.tree.map(promote, given))
        except Exception:  # The user's code may fail in any way.
            failed = True

    with x64_set_to(True), warnings.catch_warnings():
        # JAX only warns when it writes float64 values into a float32 array.
        warnings.filterwarnings("error", "scatter inputs have incompatible types", FutureWarning)
        traced = trace(attempt, False)
    return None if failed else traced


def _is_the_same(program: Any, precision: Precision) -> bool:
    """Whether a program traced in float64 computes what its author's does, and can be run.

    Random draws differ by dtype. And a callback runs on another thread, where JAX has the caller's
    setting and so may refuse float64.
    """
    for eqn in equations(program):
        name = eqn.primitive.name
        on_host = name in ("pure_callback", "io_callback") and not precision.x64
        if name in RANDOM or on_host and not equinox_error(eqn.params["callback"]):
            return False
    return True
