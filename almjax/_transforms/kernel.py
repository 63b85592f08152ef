"""Compile a whole computation, loops included, into one CPU kernel.

XLA's CPU runtime launches each operation of a loop body on its own, which costs more than a
small problem's arithmetic. It can also emit a whole call as one native function, and does so
for tiny loops by marking them `xla_cpu_small_call`. `fuse` sets that mark on larger ones.

That emitter lacks library calls, so products, long sums and scatters are first rewritten as
plain loops. Any other unknown operation, or an unchecked XLA, leaves the code as it was.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

T = TypeVar("T")

# The mark is not a public interface of XLA, so it is used only where the tests have run.
_CHECKED_XLA = jaxlib.__version__.startswith("0.10.")
_LIBRARY_SIZE = 4096  # XLA hands reductions of this many elements to a library.
_MOST_MULTIPLICATIONS = 2**19  # Beyond this, one product gains more from a library than it loses.

_DTYPES = frozenset({"float32", "float64", "int32", "int64", "uint32", "bool"})
_EMITTED_NAMES = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh cummax
    cummin cumprod cumsum custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice
    eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow rem reshape rev round rsqrt scan select_n
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
"""
_EMITTED = frozenset(_EMITTED_NAMES.split())
_REDUCTIONS = {
    "reduce_sum": (lax.add, lambda dtype: 0),
    "reduce_prod": (lax.mul, lambda dtype: 1),
    "reduce_max": (lax.max, lambda dtype: _extreme(dtype, -1)),
    "reduce_min": (lax.min, lambda dtype: _extreme(dtype, 1)),
    "reduce_and": (lax.bitwise_and, lambda dtype: -1),
    "reduce_or": (lax.bitwise_or, lambda dtype: 0),
}


class _NotFusable(Exception):
    pass


def fuse(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, as one kernel where possible. Batch and differentiate inside, not outside.

    A `vmap` around the result is still right, but runs unfused.
    """
    if not _CHECKED_XLA:
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [*traced.consts, *jax.tree.leaves(args)]
    count, structure = len(traced.consts), jax.tree.structure(shapes)
    run = lambda jaxpr, values: jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])
    plain = lambda *operands: run(traced.jaxpr, operands)
    meshes = [jax.typeof(v).sharding.mesh for v in operands]
    if any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes):
        return jax.tree.unflatten(structure, plain(*operands))  # A kernel has no collectives.
    try:
        rewritten = _without_library_calls(traced.jaxpr)
    except _NotFusable:
        return jax.tree.unflatten(structure, plain(*operands))
    marked = lambda *operands: _as_small_call(functools.partial(run, rewritten), operands)

    @jax.custom_batching.custom_vmap
    def call(*operands: Any) -> list[Array]:
        return lax.platform_dependent(*operands, cpu=marked, default=plain)

    @call.def_vmap
    def batched(size: int, is_batched: Any, *operands: Any) -> tuple[Any, Any]:
        axes = tuple(0 if flag else None for flag in is_batched)
        results = jax.vmap(plain, axes, axis_size=size)(*operands)
        return results, [True] * len(results)

    return jax.tree.unflatten(structure, call(*operands))


def _as_small_call(function: Callable[[list[Array]], list[Array]], operands: Any) -> list[Array]:
    """The emitter aborts on a parameter that nothing reads, and XLA may optimise any use away.

    So empty operands are not passed, and one extra result reads an entry of each of the others.
    """
    empty = {k: (v.shape, v.dtype) for k, v in enumerate(map(jnp.asarray, operands)) if not v.size}

    @jax.jit
    def kernel(*given: Array) -> tuple[Array, list[Array]]:
        witness = sum((v.ravel()[0].astype(jnp.float32) for v in given), jnp.float32(0))
        rest = iter(given)
        values = [jnp.zeros(*empty[k]) if k in empty else next(rest) for k in range(len(operands))]
        return witness, function(values)

    witness, results = kernel(*(v for k, v in enumerate(operands) if k not in empty))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return [lax.optimization_barrier((result, witness))[0] for result in results]


def _without_library_calls(jaxpr: core.Jaxpr) -> core.Jaxpr:
    avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
    if jaxpr.effects or not all(str(aval.dtype) in _DTYPES for aval in avals):
        raise _NotFusable
    # What needs no change stays the same object, which JAX then lowers only once.
    eqns = [_rewritten(eqn) for eqn in jaxpr.eqns]
    return jaxpr if all(map(operator.is_, eqns, jaxpr.eqns)) else jaxpr.replace(eqns=eqns)


def _rewritten(eqn: Any) -> Any:
    name = eqn.primitive.name
    replacement: Callable[..., Array]
    if not all(str(var.aval.dtype) in _DTYPES for var in eqn.outvars):
        raise _NotFusable
    if name in _EMITTED:
        params = {key: _rewritten_param(param) for key, param in eqn.params.items()}
        same = all(map(operator.is_, params.values(), eqn.params.values()))
        return eqn if same else eqn.replace(params=params)
    if name == "reshard" and jax.sharding.get_abstract_mesh().are_all_axes_manual:
        return eqn  # Inside `shard_map` it does nothing.
    if name in _REDUCTIONS:
        if eqn.invars[0].aval.size < _LIBRARY_SIZE:
            return eqn
        replacement = lambda x: _reduce(x, eqn.params["axes"], name)
    elif name == "dot_general":
        replacement = lambda a, b: _dot(a, b, eqn.outvars[0].aval, eqn.params["dimension_numbers"])
    elif name in ("scatter", "scatter-add"):
        replacement = functools.partial(_scatter, add=name == "scatter-add", **eqn.params)
    else:
        raise _NotFusable
    (call,) = jax.make_jaxpr(jax.jit(replacement))(*(var.aval for var in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _rewritten_param(param: Any) -> Any:
    if isinstance(param, core.ClosedJaxpr):
        jaxpr = _without_library_calls(param.jaxpr)
        return param if jaxpr is param.jaxpr else param.replace(jaxpr=jaxpr)
    if isinstance(param, core.Jaxpr):
        return _without_library_calls(param)
    if type(param) is tuple and param and isinstance(param[0], core.ClosedJaxpr):
        return tuple(map(_rewritten_param, param))
    return param


def _extreme(dtype: Any, sign: int) -> Any:
    if jnp.issubdtype(dtype, jnp.floating):
        return sign * math.inf
    if dtype == jnp.bool_:
        return sign > 0
    return jnp.iinfo(dtype).max if sign > 0 else jnp.iinfo(dtype).min


def _grouped(x: Array, *groups: Any) -> Array:
    """`x` with each group of axes merged into one."""
    order = [axis for group in groups for axis in group]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return lax.reshape(lax.transpose(x, order), sizes)


def _slab(x: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def _reduce(x: Array, axes: tuple[int, ...], name: str) -> Array:
    combine, identity = _REDUCTIONS[name]
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    slabs = _grouped(x, axes, kept)
    start = jnp.full(slabs.shape[1], jnp.array(identity(x.dtype)).astype(x.dtype))
    total = lax.fori_loop(0, len(slabs), lambda k, total: combine(total, _slab(slabs, k)), start)
    return total.reshape([x.shape[axis] for axis in kept])


def _dot(a: Array, b: Array, result: Any, dimension_numbers: Any) -> Array:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    free = lambda x, *used: [axis for axis in range(x.ndim) if axis not in used]
    a = _grouped(a.astype(result.dtype), sum_a, batch_a, free(a, *sum_a, *batch_a), ())
    b = _grouped(b.astype(result.dtype), sum_b, batch_b, (), free(b, *sum_b, *batch_b))
    multiplications = len(a) * result.size
    if multiplications > _MOST_MULTIPLICATIONS or result.dtype == jnp.bool_:
        raise _NotFusable
    if multiplications < _LIBRARY_SIZE:
        return lax.reduce_sum(a * b, (0,)).reshape(result.shape)
    add_term = lambda k, total: total + (_slab(a, k) * _slab(b, k)).reshape(result.shape)
    return lax.fori_loop(0, len(a), add_term, jnp.zeros(result.shape, result.dtype))


def _scatter(
    target: Array,
    indices: Array,
    updates: Array,
    *,
    add: bool,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    if not (target.size and updates.size):
        return target
    numbers = dimension_numbers
    window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    # The matching gather, applied to positions, says where each update lands; -1 is nowhere.
    places = lax.gather(
        jnp.arange(target.size, dtype=jnp.int32).reshape(target.shape),
        indices,
        lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        [1 if axis in single else next(window) for axis in range(target.ndim)],
        mode="clip" if mode == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    ).ravel()

    def apply(k: Array, flat: Array) -> Array:
        place, value = _slab(places, k), _slab(updates.ravel(), k)
        old = _slab(flat, place)
        new = jnp.where(place < 0, old, old + value if add else value)
        return lax.dynamic_update_index_in_dim(flat, new, place, 0, allow_negative_indices=False)

    return lax.fori_loop(0, updates.size, apply, target.ravel()).reshape(target.shape)
