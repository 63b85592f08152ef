"""`jax.jit` for arguments that mix arrays with other objects, with a cache that stays bounded."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")

# A compiled solver holds some 10 MB.
_MOST_COMPILED = 48  # Each also takes many memory maps, of which Linux allows 65,530.
# Those whose functions are gone, kept in case the same code comes again. Every model that is made
# of new lambdas or of bound methods is one between its calls, so a loop may need many at once.
_MOST_ORPHANS = 32


class ByIdentity:
    """Lets an unhashable object key a cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Skeleton(NamedTuple):
    """What is left of a pytree without its arrays. Hashable."""

    structure: Any
    objects: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> Any:
        """The pytree, with `arrays` in the places of those taken out."""
        remaining = iter(arrays)
        unwrap = lambda leaf: leaf.value if isinstance(leaf, ByIdentity) else leaf
        leaves = [next(remaining) if leaf is None else unwrap(leaf) for leaf in self.objects]
        return jax.tree.unflatten(self.structure, leaves)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is traced. A Python bool is not, so that `if flag:` keeps working."""
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSUMm"
    return type(leaf) in (float, int, complex) or isinstance(leaf, jax.Array)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """Separate a pytree into its arrays and numbers, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Any] = []
    objects: list[Any] = []
    for leaf in leaves:
        if is_numeric(leaf):
            arrays.append(leaf)
            objects.append(None)
            continue
        try:
            hash(leaf)
        except TypeError:
            leaf = ByIdentity(leaf)
        objects.append(leaf)
    return arrays, Skeleton(structure, tuple(objects))


_compiled: collections.OrderedDict[tuple[Any, Skeleton], Any] = collections.OrderedDict()
_lock = threading.Lock()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Trace our own code in full precision. The user's strict modes apply to the user's code."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def jit_numbers(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function`, tracing arrays and numbers and holding every other leaf fixed.

    Its products ask for full precision. The user's functions should arrive staged, so that the
    same code shares one compilation and the cache holds none of their data.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, skeleton = split((args, kwargs))
        key = function, skeleton
        with _lock:
            if (compiled := _compiled.get(key)) is None:
                _make_room()
                compiled = _compiled[key] = _jit(function, skeleton)
            _compiled.move_to_end(key)
        # JAX may hold an outdated float32 copy of an array, but has none of a new view.
        return compiled(*[v.view() if type(v) is np.ndarray else v for v in arrays])

    return call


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


def _make_room() -> None:
    is_orphan = lambda key: any(getattr(leaf, "is_orphan", False) for leaf in key[1].objects)
    for key in list(filter(is_orphan, _compiled))[:-_MOST_ORPHANS]:
        del _compiled[key]
    while len(_compiled) >= _MOST_COMPILED:
        _compiled.popitem(last=False)
