"""Calls that are lowered in one way for a CPU, and in another for an accelerator."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from .internals import in_one_kernel, new_primitive, with_zeros
from .jaxprs import constants_as_arguments, largest_array, rewritten
from .precision import x64_set_to
from .settings import own_settings

Function = Callable[..., Sequence[Array]]
Tuning = Callable[[Any], Function]
"""It takes a program, and returns a function with the same results that a CPU runs faster."""

_TINY = 64  # Entries. XLA joins the kernels of so small a program unasked, and folds more of it.


def with_accelerator_version(on_cpu: Function, on_accelerator: Function) -> Function:
    """Both take arrays, close over no tracer, and return the same list up to rounding.

    All else sees the CPU's program. The other is traced only if it is lowered.
    """
    return functools.partial(_call, on_cpu, on_accelerator, core.jaxpr_as_fun)


def tuned_for_cpu(function: Callable[..., Any], joined: bool = False) -> Callable[..., Any]:
    """The same function of pytrees, lowered as a CPU runs it best. It may close over no tracer.

    A CPU takes longer to start a small kernel than to run it. If `joined`, they all become one.
    """

    def call(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        tuning = _joined if joined else core.jaxpr_as_fun
        results = _bind(program, None, tuning, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def with_cpu_tuning(program: Any, tuning: Tuning) -> Sequence[Array]:
    """Run a program that takes no arguments. For a CPU, `tuning(program)` is lowered instead."""
    closed = core.ClosedJaxpr(constants_as_arguments(program), ())
    if program.effects:
        return core.jaxpr_as_fun(program)()
    return _primitive.bind(*program.consts, jaxpr=closed, other=None, tuning=tuning)


def accelerator_version(eqn: Any) -> Any:
    """The program that an accelerator runs, if the equation is a call of this module. Else None."""
    if is_platform_choice(eqn):
        return eqn.params["default"]()
    return _for_accelerator(**eqn.params) if eqn.primitive is _primitive else None


def _for_accelerator(jaxpr: Any, other: Any, **_: Any) -> Any:
    return other() if other else jaxpr


def _deferred(trace: Callable[[], Any]) -> Callable[[], Any]:
    """Return a function that traces once, when it is first called, with x64 set as it is now.

    That call comes during lowering, under the user's settings. A GPU would then multiply float32
    matrices in TF32, which has three digits.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return functools.cache(x64_set_to(x64)(own_settings()(trace)))


def _call(on_cpu: Function, other: Function | None, tuning: Tuning, *arrays: Array) -> Any:
    types = list(map(jax.typeof, arrays))
    traced = other and _deferred(lambda: jax.make_jaxpr(other)(*types))
    return _bind(jax.make_jaxpr(on_cpu)(*types), traced, tuning, arrays)


def _bind(program: Any, other: Any, tuning: Tuning, arrays: Sequence[Array]) -> Sequence[Array]:
    # JAX must see effects, and the compiler must be free to partition a program over a mesh.
    on_mesh = any(jax.typeof(v).sharding.mesh.size > 1 for v in arrays)
    if other is None and (program.effects or on_mesh):
        return core.jaxpr_as_fun(program)(*arrays)
    return _primitive.bind(*arrays, jaxpr=program, other=other, tuning=tuning)


def _on_cpu(*arrays: Array, jaxpr: Any, tuning: Tuning = core.jaxpr_as_fun, **_: Any) -> Any:
    return tuning(rewritten(jaxpr, "dot_general", _in_default_precision))(*arrays)


def _joined(program: Any) -> Function:
    function = core.jaxpr_as_fun(program)
    return in_one_kernel(function) if largest_array(program) > _TINY else function


def _in_default_precision(eqn: Any) -> Any:
    """A CPU always multiplies in full precision, but if asked for it, XLA does not vectorise."""
    asked = eqn.params["precision"] == (lax.Precision.HIGHEST,) * 2
    return eqn.replace(params=eqn.params | {"precision": None}) if asked else eqn


def _transformed(
    transform: Callable[[Function], Function], jaxpr: Any, other: Any, tuning: Tuning
) -> Function:
    later = lambda *arrays: transform(core.jaxpr_as_fun(other()))(*arrays)
    return functools.partial(_call, transform(core.jaxpr_as_fun(jaxpr)), other and later, tuning)


def _vmap(axis: Any, operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
    if all(k is None for k in axes):
        results = _primitive.bind(*operands, **params)
        return results, [None] * len(results)
    mapped: Any = functools.partial(jax.vmap, in_axes=tuple(axes), spmd_axis_name=axis.spmd_name)
    results = _transformed(mapped, **params)(*operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any, **_: Any) -> Any:
    return jax.jvp(core.jaxpr_as_fun(jaxpr), tuple(primals), tuple(map(with_zeros, tangents)))


def _pruned(used: Sequence[bool], *, jaxpr: Any, other: Any, tuning: Tuning) -> dict[str, Any]:
    """XLA drops no result of a joined call, and so none of the work that leads to one."""

    def shorter(program: Any) -> Any:
        some = lambda *arrays: list(itertools.compress(core.jaxpr_as_fun(program)(*arrays), used))
        return jax.make_jaxpr(some)(*program.in_avals)

    later = other and _deferred(lambda: shorter(other()))
    return {"jaxpr": shorter(jaxpr), "other": later, "tuning": tuning}


_primitive = new_primitive(
    "almjax_platforms",
    run=lambda *arrays, jaxpr, **_: core.jaxpr_as_fun(jaxpr)(*arrays),
    types=lambda *_, jaxpr, **__: jaxpr.out_avals,
    staged=lambda *arrays, **params: core.jaxpr_as_fun(_for_accelerator(**params))(*arrays),
    by_platform={"cpu": _on_cpu},
    jvp=_jvp,
    vmap=_vmap,
    prune=_pruned,
)


def by_platform(
    arrays: Sequence[Array],
    results: Sequence[Any],
    *,
    members: int,
    cpu: Function,
    default: Function,
) -> list[Array]:
    """Like `lax.platform_dependent`, but only the version that is needed is ever traced.

    Both return the abstract values `results` for a batch of `members`, and have no effects. The
    call can be neither batched nor differentiated, so it belongs inside rules for both.
    """
    types = list(map(jax.typeof, arrays))
    traced = lambda version: _deferred(lambda: jax.make_jaxpr(version)(*types))
    fixed = {"results": tuple(results), "members": members}
    return _choice.bind(*arrays, cpu=traced(cpu), default=traced(default), **fixed)


def is_platform_choice(eqn: Any) -> bool:
    """Whether the equation is a call of `by_platform`."""
    return eqn.primitive is _choice


def cpu_version(eqn: Any) -> Any:
    """The program that a CPU runs, if the equation is such a choice. Otherwise None."""
    return eqn.params["cpu"]() if is_platform_choice(eqn) else None


_choice = new_primitive(
    "almjax_by_platform",
    run=lambda *arrays, default, **_: core.jaxpr_as_fun(default())(*arrays),
    types=lambda *_, results, **__: results,
    by_platform={"cpu": lambda *arrays, cpu, **_: _on_cpu(*arrays, jaxpr=cpu())},
)
