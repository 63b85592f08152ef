"""The device that JAX computes on by default, and the CPU beside it."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax

_OWN_KERNELS = "ffi_call", "pallas_call"


def default_device() -> Any:
    """Return the device that gets an array for which none is named."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def host_device() -> Any:
    """Return the default device if it is a CPU, and otherwise this process's first CPU device."""
    device = default_device()
    if _is_cpu(device):
        return device
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS=cuda` leaves JAX without a CPU.
        return device


def on_host(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which the default device is a CPU, if that is `wanted`.

    It changes nothing if that is so already, because the setting is part of `jit`'s keys.
    """
    moves = wanted and host_device() != default_device()
    return jax.default_device(host_device()) if moves else contextlib.nullcontext()


def is_portable(equations: Iterable[Any]) -> bool:
    """Whether none of them calls a kernel of the user's, which may exist for one platform only."""
    return not any(eqn.primitive.name in _OWN_KERNELS for eqn in equations)


def copied_to_host(tree: Any) -> Any:
    """Return a pytree in which each JAX array that lies on an accelerator is copied to a CPU."""
    is_elsewhere = lambda v: isinstance(v, jax.Array) and not all(map(_is_cpu, v.devices()))
    return jax.tree.map(lambda v: jax.device_put(v, host_device()) if is_elsewhere(v) else v, tree)


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"
