"""A call outside `jax.jit`, and what `grad` and `vmap` make of it.

Each transformation of such a call is another such call, with an `Executable` of its own. So a
gradient starts as soon as a solve does, and is compiled by the same rule.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.internals import Zero, is_undefined_primal, new_primitive
from .._core.settings import own_settings
from .._core.trees import merged, parted
from .cache import Cache
from .executable import Executable

PyTree = Any

# A compiled solver holds some 10 MB, and many memory maps, of which Linux allows 65,530.
_executables: Cache[tuple[Executable, Any]] = Cache(most=48)


class Call(NamedTuple):
    """A function of arrays, and the key under which its executable is shared."""

    function: Callable[..., PyTree]
    """Traced only if no executable has the key."""
    key: Callable[[int], Hashable]
    """From `order`. Equal only for functions whose derivatives up to that order are the same."""
    order: int = 0
    """How often the function of the first call has been differentiated."""
    path: tuple[Hashable, ...] = ()
    """The transformations that led here."""

    def __call__(self, *arrays: Any) -> PyTree:
        types = tuple(map(jax.typeof, arrays))
        key = self.key(self.order), self.path, types, jax.dtypes.canonicalize_dtype(float)
        executable, structure = _executables.get(key, lambda: self._trace(types))
        if not any(isinstance(v, jax.core.Tracer) for v in arrays):
            return structure.unflatten(executable(*arrays))
        if executable.program.effects:  # JAX must see those.
            return self.function(*arrays)
        return structure.unflatten(_call.bind(*arrays, bound=_Bound(self, executable)))

    def _trace(self, types: Sequence[Any]) -> tuple[Executable, Any]:
        with own_settings():
            program, shapes = jax.make_jaxpr(self.function, return_shape=True)(*types)
        return Executable(program), jax.tree.structure(shapes)

    def derived(self, function: Callable[..., PyTree], *how: Hashable, order: int = 0) -> "Call":
        return Call(jax.jit(function), self.key, self.order + order, (*self.path, how))

    def flat(self, given: Sequence[Any], chosen: Sequence[bool]) -> Callable[..., list[Any]]:
        """The list of results as a function of the `chosen` operands, with the others `given`."""
        return lambda *own: jax.tree.leaves(self.function(*merged(chosen, own, given)))


class _Bound:
    """The parameter of the primitive, compared by identity."""

    def __init__(self, call: Call, executable: Executable) -> None:
        self.call, self.executable = call, executable


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, bound: _Bound) -> tuple[Any, Any]:
    """One call for the values and residuals, and one that is linear in the tangents."""
    call, types = bound.call, list(map(jax.typeof, primals))
    is_real = lambda aval: bool(jnp.issubdtype(aval.dtype, jnp.inexact))
    moving = tuple(is_real(v) and type(t) is not Zero for v, t in zip(types, tangents, strict=True))
    results = bound.executable.program.out_avals
    real = list(map(is_real, results))

    @jax.jit
    def linearised(*operands: Any) -> tuple[list[Any], Any]:
        moved, still = parted(moving, operands)
        return jax.linearize(call.flat(still, moving), *moved)

    def forward(*operands: Any) -> tuple[list[Any], list[Any]]:
        outputs, linear = linearised(*operands)
        return outputs, jax.tree.leaves(linear)

    def push(*operands: Any) -> list[Any]:
        structure: Any = jax.tree.structure(jax.eval_shape(linearised, *types)[1])
        linear = structure.unflatten(operands[: structure.num_leaves])
        return parted(real, linear(*operands[structure.num_leaves :]))[0]

    how = moving, *types
    outputs, residuals = call.derived(forward, "forward", how, order=1)(*primals)
    pushed = call.derived(push, "push", how, order=1)(*residuals, *parted(moving, tangents)[0])
    zeros = [Zero(aval.to_tangent_aval()) for aval in parted(real, results)[1]]
    return outputs, merged(real, pushed, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, bound: _Bound) -> list[Any]:
    linear = tuple(map(is_undefined_primal, operands))
    given = tuple(not isinstance(c, Zero) for c in cotangents)
    unknown, known = parted(linear, operands)
    types, count = tuple(v.aval for v in unknown), len(known)

    def pull(*operands: Any) -> Any:
        function = bound.call.flat(operands[:count], linear)
        some = lambda *own: parted(given, function(*own))[0]
        return jax.linear_transpose(some, *types)(list(operands[count:]))

    call = bound.call.derived(pull, "pull", linear, given, types)
    return merged(linear, call(*known, *parted(given, cotangents)[0]), [None] * count)


def _vmap(axis: Any, operands: Sequence[Any], axes: Sequence[Any], *, bound: _Bound) -> Any:
    if all(k is None for k in axes):
        results = _call.bind(*operands, bound=bound)
        return results, [None] * len(results)
    function = bound.call.flat((), [True] * len(operands))
    axes, naming = tuple(axes), {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
    mapped: Any = functools.partial(jax.vmap, in_axes=axes, **naming)

    def batched(*operands: Any) -> list[tuple[Any, Any]]:
        """Each result stands first if it varies by member. One that does not is stored once."""
        varies = _which_vary(mapped, function, operands)
        results = mapped(function, out_axes=[0 if flag else None for flag in varies])(*operands)
        return [(v, None) if flag else (None, v) for v, flag in zip(results, varies, strict=True)]

    pairs = bound.call.derived(batched, "vmap", axes, axis.spmd_name)(*operands)
    return jax.tree.leaves(pairs), [None if first is None else 0 for first, _ in pairs]


def _which_vary(mapped: Any, function: Callable[..., list[Any]], operands: Any) -> list[bool]:
    """JAX tells a custom rule which of its operands are batched."""
    found: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda operand, results: results)

    @probe.def_vmap
    def note(size: int, flags: Any, operand: Any, results: list[Any]) -> Any:
        found[:] = flags[1]
        return results, flags[1]

    jax.eval_shape(mapped(lambda *own: probe(own, function(*own))), *operands)
    return found


_call = new_primitive(
    "almjax_call",
    run=lambda *arrays, bound: bound.executable(*arrays),
    types=lambda *_, bound: bound.executable.program.out_avals,
    staged=lambda *arrays, bound: bound.executable.nested(*arrays),
    jvp=_jvp,
    transpose=_transpose,
    vmap=_vmap,
)
