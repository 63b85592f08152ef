"""Run a solve in float64 inside a program in which JAX is set to float32.

`with jax.enable_x64():` is not enough, because JAX transposes, batches and lowers a program later,
outside that block. So the float64 program is held by a primitive whose every rule enters the block
again. No array at its edges has 64 bits: those that must keep their digits cross as pairs of words.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .._core.internals import Zero, from_words, is_undefined_primal, new_primitive, pruned, to_words
from .._core.jaxprs import FLOAT64_CALL, SOLVE_SCOPE, apply, interpret
from .._core.precision import Precision, has_64_bits, x64_set_to
from .._core.record import record, static
from .._core.settings import own_settings
from .._core.trees import is_numeric, merged, parted, split
from .derivative import is_search
from .jit import jit_numbers

T = TypeVar("T")
Function = Callable[..., Sequence[Array]]


def jit_in_precision(function: Callable[..., T]) -> Callable[..., T]:
    """`jit_numbers` for a `function(precision, ...)` that returns a solution.

    The function is traced with float64 enabled if the solve widens, and its solution is cast to
    the caller's dtypes.
    """

    @functools.wraps(function)
    def for_caller(precision: Precision, *args: Any, **kwargs: Any) -> T:
        with jax.named_scope(SOLVE_SCOPE):
            return _in_callers_dtypes(function(precision, *args, **kwargs), precision)

    @jit_numbers
    @functools.wraps(function)
    def on_words(packed: Any) -> T:
        arrays, skeleton = split(packed)

        def run(*arrays: Array) -> T:
            args, kwargs = _unpacked(skeleton.fill(list(arrays)))
            return for_caller(*args, **kwargs)

        return _in_two_calls(run, arrays)

    direct = jit_numbers(for_caller)

    def call(precision: Precision, *args: Any, **kwargs: Any) -> T:
        if precision.widens and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return on_words(jax.tree.map(_packed_on_host, ((precision, *args), kwargs)))
        return direct(precision, *args, **kwargs)

    return call


def _in_callers_dtypes(solution: Any, precision: Precision) -> Any:
    """Each leaf of x has its dtype in x0 already. Every other real number gets the widest."""
    own = lambda v: v.astype(precision.for_caller(v.dtype))
    given = lambda v: v.astype(precision.given) if jnp.issubdtype(v.dtype, jnp.floating) else own(v)
    return dataclasses.replace(jax.tree.map(given, solution), x=jax.tree.map(own, solution.x))


@record
class _Words:
    """An array of 64-bit numbers, as 32-bit words along one more axis."""

    words: Any
    dtype: np.dtype = static()
    """For complex numbers, the axis before the last holds the real and the imaginary part."""


def _packed_on_host(leaf: Any) -> Any:
    if not is_numeric(leaf) or hasattr(leaf, "dtype") and not has_64_bits(leaf):
        return leaf
    array = np.asarray(leaf)
    shape = *array.shape, *[2] * (1 + (array.dtype.kind == "c"))
    return _Words(array.ravel().view(np.uint32).reshape(shape), array.dtype)


def _packed(array: Array) -> Any:
    if not has_64_bits(array):
        return array
    return _Words(to_words(array), array.dtype)


def _unpacked(tree: Any) -> Any:
    def unpack(leaf: Any) -> Any:
        if not isinstance(leaf, _Words):
            return leaf
        if leaf.dtype.kind != "c":
            return from_words(leaf.words, leaf.dtype)
        return lax.complex(*jnp.unstack(from_words(leaf.words, np.float64), axis=-1))

    return jax.tree.map(unpack, tree, is_leaf=lambda node: isinstance(node, _Words))


def _in_two_calls(function: Callable[..., T], arrays: Sequence[Array]) -> T:
    """Return `function(*arrays)`, by one call for the search and one for all that follows it.

    Only the second is ever differentiated, so no derivative repeats the search. It reads the
    search's results in full precision.
    """
    program, shapes = _trace(function, arrays)

    def search(*arrays: Array) -> list[Any]:
        found: list[Any] = []

        def step(eqn: Any, operands: list[Any]) -> list[Any]:
            results = apply(eqn, *operands)
            found.extend(map(_packed, results) if is_search(eqn) else ())
            return results

        interpret(program, arrays, step)
        return found

    def finish(found: list[Any], *arrays: Array) -> list[Array]:
        known = iter(_unpacked(found))
        recall = lambda eqn: list(itertools.islice(known, len(eqn.outvars)))
        step = lambda eqn, operands: recall(eqn) if is_search(eqn) else apply(eqn, *operands)
        return interpret(program, arrays, step)

    found = _call(search, *lax.stop_gradient(arrays))
    return jax.tree.unflatten(jax.tree.structure(shapes), _call(finish, found, *arrays))


def _trace(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Any, Any]:
    # With x64 enabled, JAX takes a weakly typed float32 for a Python number, and so for float64.
    types = jax.tree.map(lambda v: jax.typeof(v).update(weak_type=False), list(arguments))
    with x64_set_to(True), own_settings():
        return jax.make_jaxpr(function, return_shape=True)(*types)


def _call(function: Callable[..., T], *arguments: Any) -> T:
    """Trace a function of pytrees with float64 enabled, and bind the primitive to its program."""
    program, shapes = _trace(function, arguments)
    program, read = pruned(program, [True] * len(program.out_avals))
    operands = itertools.compress(jax.tree.leaves(arguments), read)
    return jax.tree.unflatten(jax.tree.structure(shapes), _primitive.bind(*operands, jaxpr=program))


def _run(*arrays: Array, jaxpr: Any) -> Sequence[Array]:
    with x64_set_to(True):
        return core.jaxpr_as_fun(jaxpr)(*arrays)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any) -> tuple[Any, Any]:
    is_real = lambda aval: bool(jnp.issubdtype(aval.dtype, jnp.inexact))
    moving = [is_real(v) and type(t) is not Zero for v, t in zip(primals, tangents, strict=True)]
    real = list(map(is_real, jaxpr.out_avals))

    def push(moved: list[Array], still: list[Array], tangents: list[Array]) -> list[Array]:
        run = lambda *moved: parted(real, core.jaxpr_as_fun(jaxpr)(*merged(moving, moved, still)))[
            0
        ]
        # `linearize` separates the linear equations from the others, as transposition needs.
        return jax.linearize(run, *moved)[1](*tangents)

    pushed = _call(push, *parted(moving, primals), parted(moving, tangents)[0])
    zeros = [Zero(aval.to_tangent_aval()) for aval in parted(real, jaxpr.out_avals)[1]]
    return _primitive.bind(*primals, jaxpr=jaxpr), merged(real, pushed, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    linear = list(map(is_undefined_primal, operands))
    given = [not isinstance(c, Zero) for c in cotangents]
    unknown, known = parted(linear, operands)

    def pull(known: list[Array], cotangents: list[Array]) -> Sequence[Array]:
        run = lambda *own: parted(given, core.jaxpr_as_fun(jaxpr)(*merged(linear, own, known)))[0]
        return jax.linear_transpose(run, *(v.aval for v in unknown))(cotangents)

    return merged(linear, _call(pull, known, parted(given, cotangents)[0]), [None] * len(known))


def _vmap(axis: Any, operands: Sequence[Array], axes: Sequence[Any], *, jaxpr: Any) -> Any:
    if all(k is None for k in axes):
        return _primitive.bind(*operands, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    mapped = jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes), spmd_axis_name=axis.spmd_name)
    return _call(mapped, *operands), [0] * len(jaxpr.out_avals)


def _prune(used: list[bool], *, jaxpr: Any) -> dict[str, Any]:
    return {"jaxpr": pruned(jaxpr, used, keep_inputs=True)[0]}


_primitive = new_primitive(
    FLOAT64_CALL,
    run=_run,
    types=lambda *_, jaxpr: jaxpr.out_avals,
    effects=lambda *, jaxpr: jaxpr.effects,
    with_x64=functools.partial(x64_set_to, True),
    jvp=_jvp,
    transpose=_transpose,
    vmap=_vmap,
    prune=_prune,
)
