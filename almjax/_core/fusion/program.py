"""Run a program with its repeated formulas written out, and all else as it stands."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..jaxprs import COSTLY, apply, callee, equations, interpret, largest_array, opened
from ..platforms import with_cpu_tuning
from ..trees import merged, parted
from .axes import MappedAxes
from .entries import Entry, written_out
from .flatten import flattened
from .kernels import spread, store

T = TypeVar("T")

_SHORT = 150  # A program with fewer equations is not worth a search for mapped axes.
_VECTOR = 4  # The numbers in a vector register.
_MOST_SWEEPS = 6  # With more, the kernels are too short to beat XLA's own.


def sharing_work(compute: Callable[[], T]) -> T:
    """Return `compute()`, lowered for a CPU so that its results share what they have in common.

    Every transformation, and any other device, sees the plain program. A result that is not an
    array may hold no tracer.
    """
    skeleton: list[Any] = []

    def traced_leaves() -> list[Array]:
        leaves, structure = jax.tree.flatten(compute())
        is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        traced, others = parted(is_traced, leaves)
        skeleton[:] = structure, is_traced, others
        return traced

    results = with_cpu_tuning(jax.make_jaxpr(traced_leaves)(), fused)
    structure, is_traced, others = skeleton
    return jax.tree.unflatten(structure, merged(is_traced, results, others))


def fused(program: Any) -> Callable[..., Sequence[Array]]:
    """Return a function with the program's results. It can be compiled, but not differentiated."""
    if _may_fuse(program):
        flat = flattened(program)
        axes = MappedAxes(flat.eqns)
        if axes.pay and _sweeps(flat.eqns, axes) <= _MOST_SWEEPS:
            return lambda *arguments: _Run(flat, axes, arguments).results()
    return lambda *arguments: interpret(program, arguments, _storing_costly)


def _may_fuse(program: Any) -> bool:
    """Return whether the program is long, with arrays of known shapes on one device."""
    names = [eqn.primitive.name for eqn in equations(program)]
    meshes = (aval.sharding.mesh for aval in program.in_avals)
    is_split = any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)
    # With `pvary`, a `shard_map` tracks which arrays differ between devices, and entries do not.
    is_local = not is_split and "pvary" not in names
    return len(names) >= _SHORT and is_local and largest_array(program) < math.inf


def _storing_costly(eqn: Any, operands: list[Any]) -> list[Any]:
    """Run an equation, and store a costly result. All columns of a derivative then share a sine."""
    is_costly = lambda eqn: eqn.primitive.name in COSTLY
    if eqn.primitive.name == "jit" and any(map(is_costly, equations(callee(eqn)))):
        return interpret(callee(eqn), operands, _storing_costly)
    results = apply(eqn, *operands)
    return lax.optimization_barrier(results) if is_costly(eqn) else results


def _sweeps(eqns: Sequence[Any], axes: MappedAxes) -> int:
    """Return how often, along one chain of equations, entries must be made into an array."""
    before: dict[Any, tuple[int, bool]] = {}
    for eqn in eqns:
        is_written_out = axes.is_repeated(eqn)
        operands = (before.get(var, (0, False)) for var in eqn.invars if not _is_literal(var))
        count = max((k + (entries and not is_written_out) for k, entries in operands), default=0)
        before.update(dict.fromkeys(eqn.outvars, (count, is_written_out)))
    return max(count for count, _ in before.values())


class _Run:
    """The values of a program's variables, each as an array, as entries, or as both."""

    def __init__(self, program: Any, axes: MappedAxes, arguments: Sequence[Array]) -> None:
        self._jaxpr, self._axes = opened(program), axes
        inputs = [*self._jaxpr.constvars, *self._jaxpr.invars]
        self._arrays = dict(zip(inputs, [*program.consts, *arguments], strict=True))
        self._entries: dict[Any, np.ndarray] = {}
        # A loop with a remainder would be compiled twice, and its remainder would run slowly.
        self._sizes = [*axes.sizes[:-1], -(-axes.sizes[-1] // _VECTOR) * _VECTOR]

    def results(self) -> list[Array]:
        waiting = self._jaxpr.eqns
        while waiting:
            waiting = self._sweep(waiting)
        return list(map(self._array, self._jaxpr.outvars))

    def _sweep(self, eqns: Sequence[Any]) -> list[Any]:
        """Go as far as possible without a kernel, and return the equations that are left.

        All entries that those will read are then computed together, so they share their work.
        """
        waiting = []
        for eqn in eqns:
            missing = [v for v in eqn.invars if not (_is_literal(v) or v in self._arrays)]
            if self._axes.is_repeated(eqn) and all(var in self._entries for var in missing):
                operands = list(map(self._entries_of, eqn.invars))
                results = written_out(eqn, operands, self._axes.entry_shape(eqn.outvars[0]))
                self._entries.update(zip(eqn.outvars, results, strict=True))
            elif missing:
                waiting.append(eqn)
            else:
                results = _storing_costly(eqn, list(map(self._array, eqn.invars)))
                self._arrays.update(zip(eqn.outvars, results, strict=True))

        read = [v for eqn in waiting for v in eqn.invars] + list(self._jaxpr.outvars)
        known = [self._entries[v] for v in read if not _is_literal(v) and v in self._entries]
        store((entry for entries in known for entry in entries.flat), self._sizes)
        whole = (v for eqn in waiting if not self._axes.is_repeated(eqn) for v in eqn.invars)
        for var in *whole, *self._jaxpr.outvars:
            if not _is_literal(var) and var in self._entries and var not in self._arrays:
                self._arrays[var] = self._assembled(var)
        return waiting

    def _array(self, var: Any) -> Any:
        return var.val if _is_literal(var) else self._arrays[var]

    def _order(self, var: Any) -> tuple[list[int], frozenset[int]]:
        """Return the dimensions with the mapped ones last and in order, and those mapped axes."""
        mapped = self._axes.of(var)
        order = sorted(range(var.aval.ndim), key=lambda d: mapped.get(d, -1))
        return order, frozenset(mapped.values())

    def _entries_of(self, var: Any) -> np.ndarray:
        if _is_literal(var):
            return np.array(Entry(constant=np.asarray(var.val, var.aval.dtype)[()]))
        if var not in self._entries:
            (order, axes), shape = self._order(var), self._axes.entry_shape(var)
            count, sizes = math.prod(shape), [self._axes.sizes[axis] for axis in sorted(axes)]
            # A loop is vectorised only if it reads consecutive numbers.
            rows = jnp.transpose(self._arrays[var], order).reshape(count, *sizes)
            if axes:
                padded = [count, *(self._sizes[axis] for axis in sorted(axes))]
                rows = lax.optimization_barrier(_resized(rows, padded))
            row = lambda k: functools.partial(lax.index_in_dim, rows, k, keepdims=False)
            entries = [Entry(axes, stored=row(k)) for k in range(count)]
            self._entries[var] = np.array(entries).reshape(shape)
        return self._entries[var]

    def _assembled(self, var: Any) -> Array:
        """Return the array of a variable whose entries are stored."""
        entries, (order, axes) = self._entries[var], self._order(var)
        columns = jnp.stack([spread(entry, axes, self._sizes) for entry in entries.flat], -1)
        columns = _resized(columns, [*(self._axes.sizes[k] for k in sorted(axes)), entries.size])
        order = [*order[-len(axes) :], *order[: -len(axes)]]
        columns = columns.reshape([var.aval.shape[d] for d in order])
        return lax.optimization_barrier(columns.transpose(np.argsort(order)))


def _resized(array: Array, shape: Sequence[int]) -> Array:
    """Cut the array to this shape, or fill it up with ones."""
    config = [(0, new - old, 0) for old, new in zip(array.shape, shape, strict=True)]
    return lax.pad(array, jnp.ones((), array.dtype), config)


def _is_literal(var: Any) -> bool:
    return isinstance(var, core.Literal)
