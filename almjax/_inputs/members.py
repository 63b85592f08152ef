"""Take the arguments of `solve_batch` apart into what its members share and what each owns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.checks import is_key, numbers_as_array
from .._core.record import record, static
from .._core.trees import Skeleton, is_numeric, split
from .arguments import is_default_limits
from .options import Options

PyTree = Any

_BATCHABLE = (
    "x0",
    "args",
    "omega",
    "ineq_omega",
    "bounds",
    "ineq_bounds",
    "x_scale",
    "tol",
    "max_steps",
    "warm_start",
)


@record
class Packed:
    """A pytree as plain arrays, which both NumPy and `shard_map` can hold."""

    arrays: list[Any]
    """None marks a gap."""
    skeleton: Skeleton = static()
    key_types: tuple[Any, ...] = static()
    """For each array that holds the bits of PRNG keys, their implementation."""

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        arrays, skeleton = split(tree)
        key_types = tuple(jax.random.key_impl(v) if is_key(v) else None for v in arrays)
        return cls(
            [jax.random.key_data(v) if is_key(v) else v for v in arrays], skeleton, key_types
        )

    def unpack(self, missing: Sequence[Any] = ()) -> PyTree:
        """The pytree, with `missing` in the gaps."""
        remaining = iter(missing)
        arrays = [next(remaining) if v is None else v for v in self.arrays]
        restore = lambda v, impl: v if impl is None else jax.random.wrap_key_data(v, impl=impl)
        return self.skeleton.fill(list(map(restore, arrays, self.key_types)))

    def on_host(self) -> "Packed":
        return Packed(list(map(_on_host, self.arrays)), self.skeleton, self.key_types)


class Call(NamedTuple):
    """The arguments of `solve` after f and c."""

    x0: PyTree
    args: tuple[Any, ...]
    options: Options


class Members(NamedTuple):
    """A batch of arguments, in host memory."""

    shared: Packed
    """The arguments that can vary, by name."""
    batched: list[np.ndarray]
    """What fills the gaps in `shared`, with the batch axis first."""
    options: Options
    varying: frozenset[str]

    @classmethod
    def of(cls, call: Call, in_axes: Mapping[str, PyTree]) -> "Members":
        if not isinstance(in_axes, Mapping) or in_axes.keys() - _BATCHABLE:
            raise ValueError(
                "in_axes must be a dict such as {'x0': 0, 'args': (0, None)}, with keys among "
                f"{', '.join(_BATCHABLE)}; not {in_axes!r}."
            )
        given = {"x0": call.x0, "args": call.args}
        given |= {name: getattr(call.options, name) for name in _BATCHABLE[2:]}
        if "ineq_bounds" not in in_axes and is_default_limits(given["ineq_bounds"]):
            del given["ineq_bounds"]  # Once traced, it would no longer be known as the default.
        given |= {k: numbers_as_array(given[k]) for k in ("x0", *in_axes) if "bounds" not in k}
        axes = [a for k in sorted(given) for a in _axes(k, given[k], in_axes.get(k))]
        packed = Packed.of(given)
        shared, batched, sizes = [], [], {}
        for (name, axis), array in zip(axes, map(_on_host, packed.arrays), strict=True):
            shared.append(array if axis is None else None)
            if axis is not None:
                batched.append(np.moveaxis(array, axis, 0))
                sizes[name] = len(batched[-1])
        if not sizes:
            raise ValueError("in_axes selects no array. Say what varies, as in in_axes={'x0': 0}.")
        if len(set(sizes.values())) > 1:
            raise ValueError(f"in_axes selects axes of different sizes: {sizes}.")
        return cls(
            Packed(shared, packed.skeleton, packed.key_types),
            batched,
            call.options,
            frozenset(in_axes),
        )

    @property
    def size(self) -> int:
        return len(self.batched[0])

    @property
    def bytes_each(self) -> int:
        return sum(v[:1].nbytes for v in self.batched)

    def blank(self) -> list[np.ndarray]:
        """Zeros for what one member owns."""
        return [np.zeros(v.shape[1:], jax.dtypes.canonicalize_dtype(v.dtype)) for v in self.batched]

    def call(self, own: list[Any], shared: list[Any]) -> Call:
        """One member's arguments, from its own arrays and from those of `self.shared`."""
        given = dataclasses.replace(self.shared, arrays=shared).unpack(own)
        return Call(given.pop("x0"), given.pop("args"), self.options._replace(**given))

    def shared_only(self) -> Call:
        """A member's arguments, with zeros or the defaults for all that varies."""
        x0, args, options = self.call(self.blank(), self.shared.arrays)
        defaults = {k: v for k, v in Options._field_defaults.items() if k in self.varying}
        return Call(x0, args, options._replace(**defaults))

    def take(self, index: np.ndarray) -> list[np.ndarray]:
        """The chosen members' arrays. An index past the end gives padding."""
        if not self.size:
            return [np.zeros((index.size, *v.shape[1:]), v.dtype) for v in self.batched]
        return [v[np.minimum(index, self.size - 1)] for v in self.batched]


def _axes(name: str, value: PyTree, prefix: PyTree) -> list[tuple[str, int | None]]:
    """The name and the batch axis of each array in one argument."""
    if isinstance(value, tuple | list) and type(prefix) in (tuple, list):
        prefix = list(prefix) if isinstance(value, list) else tuple(prefix)
    spread: list[Any] = []
    extend = lambda axis, part: spread.extend([axis] * len(jax.tree.leaves(part)))
    try:
        jax.tree.map(extend, prefix, value, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(f"in_axes[{name!r}] is {prefix!r}, which does not match {name}.") from None

    found = []
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(value), spread, strict=True):
        if not is_numeric(leaf):
            continue
        label, shape = name + jax.tree_util.keystr(path), np.shape(leaf)
        if axis is not None and not (type(axis) is int and -len(shape) <= axis < len(shape)):
            raise ValueError(
                f"in_axes gives {label} the axis {axis!r}, but its shape is {shape}. "
                "Give it None if all members share it."
            )
        found.append((label, None if axis is None else axis % len(shape)))
    return found


def _on_host(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        raise TypeError("solve_batch runs on the host. Under jit or grad, use jax.vmap of solve.")
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array) if isinstance(array, jax.Array) else array
