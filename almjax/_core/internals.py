"""All that almjax relies on in JAX, Optax and Equinox beyond their documented interfaces.

`tests/test_internals.py` has a test for each, which fails if a new version changes it.
"""

import functools
import gc
import inspect
import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval

from .jaxprs import apply, constants_as_arguments, opened

Function = Callable[..., Any]

Zero, is_undefined_primal, with_zeros = ad.Zero, ad.is_undefined_primal, ad.instantiate_zeros
eval_context = jax.core.eval_context


def new_primitive(
    name: str,
    run: Function,
    types: Function,
    *,
    by_platform: Mapping[str, Function] | None = None,
    staged: Function | None = None,
    jvp: Function | None = None,
    transpose: Function | None = None,
    vmap: Function | None = None,
    prune: Function | None = None,
    effects: Function = lambda **_: frozenset(),
    with_x64: Function | None = None,
) -> Primitive:
    """Define a primitive that returns a list.

    It is lowered by tracing `staged`, or else `run`. `with_x64()` is a context that enables x64 for
    that.

    `prune(used, **params)` gives the parameters with which it returns only the `used` results.
    """

    def without_unused(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
        eqn = context[-1]
        if not any(used) and not eqn.effects:
            return [False] * len(eqn.invars), None
        results = list(itertools.compress(eqn.outvars, used))
        params = eqn.params if all(used) else prune(used, **eqn.params)  # type: ignore[misc]
        return [True] * len(eqn.invars), eqn.replace(outvars=results, params=params)

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        if with_x64 is None:
            return mlir.lower_fun(staged or run)(context, *operands, **params)
        # The sizes that `jax.export` leaves open have as many bits as the setting gives an integer.
        int64 = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        context.dim_var_values = [stablehlo.convert(int64, v) for v in context.dim_var_values]
        with with_x64():
            return mlir.lower_fun(staged or run)(context, *operands, **params)

    primitive = Primitive(name)
    primitive.multiple_results = True
    # JAX 0.12 has operations, as in `jnp.interp`, that it expands before lowering. It would ask the
    # primitive to expand those in its program, which `lower_fun` does anyway.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    primitive.def_impl(run)
    primitive.def_effectful_abstract_eval(lambda *a, **p: (types(*a, **p), effects(**p)))
    mlir.register_lowering(primitive, lower)
    for platform, function in (by_platform or {}).items():
        mlir.register_lowering(primitive, mlir.lower_fun(function), platform=platform)
    tables = ad.primitive_jvps, ad.primitive_transposes, batching.fancy_primitive_batchers
    rules = jvp, transpose, vmap, prune and without_unused
    for table, rule in zip((*tables, partial_eval.dce_rules), rules, strict=True):
        if rule is not None:
            table[primitive] = rule
    return primitive


def without_dead_code(jaxpr: Any, keep_inputs: bool = False) -> tuple[Any, list[bool]]:
    """A jaxpr without constants, pruned, and which of its inputs the results depend on."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep_inputs)


def pruned(program: Any, used: list[bool], keep_inputs: bool = False) -> tuple[Any, list[bool]]:
    """Return a program that gives only the `used` results, and which arguments it still takes."""
    jaxpr, read = partial_eval.dce_jaxpr(opened(program), used, instantiate=keep_inputs)
    return ClosedJaxpr(jaxpr, program.consts), read


def without_references(program: Any) -> Any:
    """It then holds the present value of each `jax.Ref`, and discards what it writes there."""
    if not any(isinstance(value, jax.Ref) for value in program.consts):
        return program
    from jax._src.interpreters.partial_eval import close_jaxpr
    from jax._src.state.discharge import discharge_state

    values = [v[...] if isinstance(v, jax.Ref) else v for v in program.consts]
    pure = discharge_state(close_jaxpr(constants_as_arguments(program)))
    run = lambda *operands: jaxpr_as_fun(pure)(*values, *operands)[: len(program.out_avals)]
    return jax.make_jaxpr(run)(*program.in_avals)


def is_expandable(eqn: Any) -> bool:
    """Whether JAX replaces an operation by a program before lowering, as it does `custom_root`."""
    return eqn.primitive.name == "call_hi_primitive"


def expansion(eqn: Any) -> Any:
    """Return that program."""
    run = jax.jit(lambda *operands: apply(eqn, *operands))
    return run.trace(*(var.aval for var in eqn.invars)).lojax.jaxpr


def has_scope(eqn: Any, name: str) -> bool:
    """Whether an equation was traced under this `jax.named_scope`, within its own program."""
    return name in str(eqn.source_info.name_stack)


def named_axes(eqn: Any) -> set[Any]:
    """Return the axes of an enclosing `vmap` or `shard_map` that an equation uses."""
    return {effect.name for effect in eqn.effects if type(effect).__name__ == "NamedAxisEffect"}


def is_equinox_loop(body: Any) -> bool:
    """Whether this is the body of the `custom_vjp` around the loop that Diffrax uses."""
    return any(has_scope(eqn, "checkpointed-no-vjp") for eqn in body.eqns)


def needs_vmap(eqn: Any) -> bool:
    """Whether only JAX's own `vmap` batches it: a callback, or Equinox's view of a whole batch."""
    return eqn.primitive.name.startswith(("pure_callback", "unvmap_", "nonbatchable"))


def equinox_error(callback: Any) -> tuple[Any, ...] | None:
    """The code and messages, if a `pure_callback` only raises the error of `equinox.error_if`.

    Each trace makes that callback anew, so its identity would set every Diffrax model apart.
    """
    function = getattr(callback, "callback_func", None)
    if getattr(function, "__module__", None) != "equinox._errors":
        return None
    messages = inspect.getclosurevars(function).nonlocals.get("msgs")  # type: ignore[arg-type]
    return messages and (function.__code__, *messages)  # type: ignore[union-attr]


def enclosing_optax_updates() -> tuple[list[str], Any]:
    """The names of the running updates of Optax's wrappers, and the state of the outermost."""
    names, outermost, frame = [], None, inspect.currentframe()
    while frame is not None:
        in_optax = str(frame.f_globals.get("__name__")).startswith("optax.")
        if in_optax and "update" in frame.f_code.co_name:
            names.append(frame.f_code.co_qualname)
            outermost = frame
        frame = frame.f_back
    return names, outermost and outermost.f_locals.get("state")


class _Conversions:
    """JAX's memo of the NumPy arrays that it has converted, seen through its weak references.

    An entry lasts while any trace holds the converted array, and notes neither the contents nor
    the precision. Code that closes over NumPy data then gets old numbers after a change in place,
    and programs that fail to compile after `jax.enable_x64`. JAX offers no way around the memo.
    """

    def expire(self) -> None:
        """Do what JAX does when the traces are gone. It then converts each array once more."""
        if not self._works:
            raise RuntimeError(
                f"almjax cannot make JAX {jax.__version__} read NumPy arrays anew, so a solve "
                "could use old data. Install a newer almjax, or an older JAX."
            )
        self._expire()

    @functools.cached_property
    def _works(self) -> bool:
        """Whether a trace sees an array's new contents and precision, while an older one lives."""
        sample, traces = np.zeros(2), []
        for value, x64 in (1, False), (2, False), (3, True):
            sample[:] = value
            self._expire()
            with jax.enable_x64(x64):
                traces.append(jax.make_jaxpr(lambda x: x * sample)(np.zeros(2)))
        _, changed, widened = (np.asarray(trace.consts[0]) for trace in traces)
        return bool(changed[0] == 2 and widened[0] == 3 and widened.dtype == np.float64)

    def _expire(self) -> None:
        if not (on_death := self._on_death):
            return
        # The search of all objects is slow, and needed only if `gc.freeze` has hidden the memo.
        for holder in gc.get_referents(*self._memos) or gc.get_referrers(on_death):
            is_entry = type(holder) is weakref.ref and holder.__callback__ is on_death
            if is_entry and type(holder()) is np.ndarray:
                on_death(holder)

    @functools.cached_property
    def _memos(self) -> list[Any]:
        holders = gc.get_referrers(self._on_death)
        return [v for v in holders if type(v).__module__.startswith("jaxlib")]

    @functools.cached_property
    def _on_death(self) -> Any:
        """The callback that JAX hangs on both an array and its conversion, if there is one."""
        sample = np.zeros(2)
        traced = jax.make_jaxpr(lambda x: x * sample)(np.zeros(2))
        callbacks = lambda array: {ref.__callback__ for ref in weakref.getweakrefs(array)}
        shared = callbacks(sample) & set().union(*map(callbacks, traced.consts))
        return next(iter(shared - {None}), None)


expire_conversions = _Conversions().expire


def without_hoisting(result: Any) -> Any:
    """Ask XLA to leave invariant work in the loop that gave `result`. It may ignore that."""
    return xla_metadata.set_xla_metadata(result, _xla_disable_loop_instr_hoisting=True)


# Before JAX 0.12.2, XLA does this unasked where it can, and fails if it is asked where it cannot.
_ONE_KERNEL = {"inlineable": "false", "xla_cpu_small_call": "true"}
_ONE_KERNEL = _ONE_KERNEL if jaxlib.version.__version_info__ >= (0, 12, 2) else {}


def in_one_kernel(function: Function) -> Function:
    """Ask XLA for the CPU to link all kernels of a call. It declines if one is a library's."""
    return xla_metadata.xla_metadata_call(function, **_ONE_KERNEL) if _ONE_KERNEL else function


# An older JAX cannot export a cast that changes the rank of an array whose size is left open.
_CASTS_RANK = jax.__version_info__ >= (0, 12, 2)


def to_words(array: jax.Array) -> jax.Array:
    """Return the bits of 64-bit numbers as pairs of 32-bit words, the low one first."""
    if _CASTS_RANK:
        return jax.lax.bitcast_convert_type(array, np.uint32)
    bits = jax.lax.bitcast_convert_type(array, np.uint64)
    return jax.numpy.stack([bits, bits >> 32], axis=-1).astype(np.uint32)


def from_words(words: jax.Array, dtype: Any) -> jax.Array:
    """Invert `to_words`."""
    if not _CASTS_RANK:
        words = words[..., 0].astype(np.uint64) | words[..., 1].astype(np.uint64) << 32
    return jax.lax.bitcast_convert_type(words, dtype)
