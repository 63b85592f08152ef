"""Count what almjax traces and what XLA compiles, and compile no more than pays."""

import contextlib
from unittest import mock

import jax

from almjax._transforms import plain


def traced(function):
    """Trace as `jax.jit` does, but compile only by the rule for plain calls."""
    token = object()

    def run(*args):
        arrays, structure = jax.tree.flatten(args)
        flat = lambda *arrays: function(*structure.unflatten(arrays))
        return plain.Call(flat, lambda _: (token, structure))(*arrays)

    return run


@contextlib.contextmanager
def compilations():
    """The name of each program that is compiled."""
    seen = []

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event:
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def new_programs():
    """Each program that a plain call has to trace, as none could be shared."""
    seen, make = [], plain.Executable
    with mock.patch.object(plain, "Executable", lambda p: seen.append(p) or make(p)):
        yield seen


def solvers(names):
    """How many of these compilations were of a whole program, and not of one operation."""
    return sum("jaxpr_as_fun" in name for name in names)
