"""What the entry points of `almjax.convex` and `almjax.admm` have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ._status import Status, describe
from ._transforms.jit import split
from ._user.checks import PyTree

T = TypeVar("T")


def largest(v: Array) -> Array:
    """The maximum norm: 0 for an empty array, and infinite if an entry is NaN."""
    return jnp.max(jnp.where(jnp.isnan(v), jnp.inf, abs(v)), initial=0)


def finite(v: Array) -> Array:
    """`v` with 0 in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(v), v, 0)


def flatten(tree: PyTree, dtype: Any) -> tuple[Array, Callable[[Array], PyTree]]:
    """`tree` as one vector of `dtype`, and the way back."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree))
    return flat.astype(dtype), unflatten


def shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)


def check_args(args: Any) -> None:
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(value,).")


def check_objective(name: str, function: Callable[[Array], Any], x: Array) -> None:
    value = jax.eval_shape(function, x)
    if getattr(value, "shape", None) != ():
        raise ValueError(f"{name} must return a scalar, but returns shape {shapes(value)}.")


def check_shapes(name: str, value: PyTree, like: PyTree) -> None:
    if shapes(value) != shapes(like):
        raise ValueError(f"{name} must have shape {shapes(like)}, but has shape {shapes(value)}.")


def refuse_derivatives(solver: str, tree: T) -> T:
    """`tree`, but differentiating it raises. The iterates' derivative is not the solution's."""

    @jax.custom_jvp
    def guard(arrays: list[Any]) -> list[Any]:
        return arrays

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(
            f"{solver} cannot be differentiated. Use almjax.solve, which can, or apply "
            "jax.lax.stop_gradient to the inputs."
        )

    arrays, skeleton = split(tree)
    return skeleton.fill(guard(arrays))


def explain(status: Any, dtype: Any, remedies: dict[Status, str]) -> str:
    """The shared message for `status`, with a solver's own wording where it has any."""
    return describe(status, dtype, remedies)


def summarise(solution: Any) -> str:
    """One public field a line, with the status by name and long arrays by shape."""

    def show(leaf: Any) -> str:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array | np.ndarray):
            return repr(leaf)
        spread = isinstance(leaf, jax.Array) and not leaf.is_fully_replicated
        if leaf.size > 8 or spread:
            return f"{leaf.dtype}{list(leaf.shape)}"
        return " ".join(np.array2string(np.asarray(leaf), precision=6).split())

    lines = []
    for field in dataclasses.fields(solution):
        text = str(jax.tree.map(show, getattr(solution, field.name))).replace("'", "")
        if field.name == "status" and text.isdigit():
            text = Status(int(text)).name
        if not field.name.startswith("_"):
            lines.append(f"    {field.name}={text},\n")
    return f"{type(solution).__name__}(\n{''.join(lines)})"
