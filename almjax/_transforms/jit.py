"""Trace a function of arrays and other objects once, and run it on NumPy or compiled."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._core.settings import own_settings
from .._core.trees import Skeleton, split
from .cache import Cache
from .plain import Call

P = ParamSpec("P")
T = TypeVar("T")

_traces: Cache[Callable[..., Any]] = Cache(most=32)


def jit_numbers(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` in its arrays and numbers, and hold every other leaf fixed.

    The user's functions should arrive staged, so that the same code shares one trace and the
    caches hold none of their data. Under `jax.jit` this is a nested `jax.jit`. Outside it, the
    program is an `Executable`, which is compiled only when that pays.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, skeleton = split((args, kwargs))
        # A compiled program reads its arguments after the call has returned.
        arrays = [v.copy() if isinstance(v, np.ndarray) else v for v in arrays]
        with_rules = [leaf for leaf in skeleton.objects if getattr(leaf, "has_rules", False)]
        own = functools.cache(lambda: _jit(function, skeleton))
        if is_staging():
            # A later derivative would call the rules of whichever function was traced first.
            return (own() if with_rules else _traces.get((function, skeleton), own))(*arrays)

        def key(order: int) -> Hashable:
            # A solve takes two derivatives, and its first derivative needs no more.
            rules = (program.fingerprint(max(order + 1, 2)) for program in with_rules)
            return function, skeleton, *rules, jax.sharding.get_abstract_mesh()

        return Call(lambda *arrays: own()(*arrays), key)(*arrays)

    return call


def is_staging() -> bool:
    """Whether JAX is recording a program, as under `jit`. Even a constant is then a tracer."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _jit(function: Callable[..., T], skeleton: Skeleton) -> Callable[..., T]:
    def run(*arrays: Any) -> T:
        args, kwargs = skeleton.fill(list(arrays))
        with own_settings():
            return function(*args, **kwargs)

    def on_arrays(*arrays: Any) -> T:
        mesh = _explicit_mesh(arrays)
        # A function that is handed a mesh places its arrays itself.
        if mesh is None or any(isinstance(leaf, jax.sharding.Mesh) for leaf in skeleton.objects):
            return run(*arrays)
        # The compiler then places each intermediate array, and the data stay where they are.
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=whole)(*arrays)

    on_arrays.__name__ = function.__name__
    return jax.jit(on_arrays)


def _explicit_mesh(arrays: tuple[Any, ...]) -> Any:
    """The mesh, if there is one, on which the types of arrays say how they are split."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
