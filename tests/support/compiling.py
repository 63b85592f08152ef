"""Count what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    seen = []
    listen = lambda event, *_, **__: "backend_compile" in event and seen.append(event)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
