"""Trace the user's functions once, check them, and join them into one flat model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import numbers_as_array
from .._jit import is_numeric
from .derivatives import as_program
from .layout import Layout

PyTree = Any


class Traced(NamedTuple):
    """A function of x alone, with the tracers that it closed over made explicit."""

    apply: Callable[[list[Any], Any], Any]
    """(parameters, x) ↦ output. Holds no tracers."""
    parameters: list[Any]
    output: PyTree

    def __call__(self, x: PyTree) -> PyTree:
        return self.apply(self.parameters, x)


def trace(function: Callable[[Any], Any], x: PyTree) -> Traced:
    """Concrete constants stay in place, where the search for sparsity can read them."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(x)
    structure = jax.tree.structure(output)
    parameters = [v for v in closed.consts if isinstance(v, jax.core.Tracer)]
    constants = [None if isinstance(v, jax.core.Tracer) else v for v in closed.consts]
    program = as_program(closed.jaxpr, constants)

    def apply(parameters: list[Any], x: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, program(*parameters, *jax.tree.leaves(x)))

    return Traced(apply, parameters, output)


def trace_user_function(name: str, function: Callable[[PyTree], PyTree], x: PyTree) -> Traced:
    """`trace`, with errors that say which function to change and how."""

    def as_array(leaf: Any) -> Array:
        if not is_numeric(leaf) or jnp.result_type(leaf) == jnp.bool_ or jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must return real arrays, but returned {leaf!r}.")
        return jnp.asarray(leaf)

    try:
        return trace(lambda x: jax.tree.map(as_array, numbers_as_array(function(x))), x)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy on a traced value: use jax.numpy in its place."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(f"{name} indexes with a traced mask: use jnp.where instead.") from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the Python value of x or of args, which are traced. Use jax.numpy for "
            "math and float(), jnp.where or lax.cond for `if`, and close over sizes instead of "
            "passing them in args."
        ) from error
    except Exception as error:
        # NumPy reports `array[0] = traced` as its own error.
        if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            raise TypeError(
                f"{name} writes a traced value into a NumPy array: use jax.numpy and .at[].set()."
            ) from error
        shapes = jax.tree.map(lambda leaf: leaf.shape, x)
        error.add_note(
            f"This arose in {name}, called with x of shape {shapes} and then each entry of args. "
            "x has the structure of x0. Its integers become floats, so indices belong in args."
        )
        raise


def check_objective(name: str, output: PyTree, if_pair: str) -> None:
    if output is None:
        raise TypeError(f"{name} returned None. Is a return statement missing?")
    if not (isinstance(output, jax.ShapeDtypeStruct) and output.size == 1):
        shape = jax.tree.map(lambda leaf: leaf.shape, output)
        hint = f" Pass {if_pair}." if isinstance(output, tuple) else ""
        raise ValueError(f"{name} must return a scalar, but its output has shape {shape}.{hint}")


class FlatFunctions(NamedTuple):
    """f, c and g as functions of one vector, in one precision."""

    values: Callable[[list[Any], Array], tuple[Array, Array]]
    """(parameters, x) ↦ (the flat output of f, the rows)."""
    parameters: list[Any]
    traced: dict[str, Traced]
    seen: PyTree
    """The shapes and dtypes of x as the functions see it."""
    dtype: Any
    variables: Layout
    objective: Layout
    eq: Layout
    ineq: Layout


def flatten_functions(
    functions: dict[str, Callable[[PyTree], PyTree]], x0: PyTree
) -> FlatFunctions:
    """Join the objective, the equalities and the inequalities, given in that order by name.

    The functions see every leaf of x in the widest precision among them, and at least float32.
    The solve runs in that precision, or in float32 if that is all that a function returns.
    """
    widest = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in jax.tree.leaves(x0)))
    variables = Layout.of(x0)
    seen = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, widest), x0)
    traced = [trace_user_function(name, function, seen) for name, function in functions.items()]
    outputs = [leaf for t in traced for leaf in jax.tree.leaves(t.output) if leaf.size]
    narrow = any(jnp.issubdtype(v.dtype, jnp.floating) and v.dtype.itemsize < 8 for v in outputs)
    dtype = jnp.dtype(jnp.float32) if narrow else widest
    layouts, appliers = [Layout.of(t.output) for t in traced], [t.apply for t in traced]

    @jax.jit
    def values(parameters: list[Any], x: Array) -> tuple[Array, Array]:
        tree = variables.unflatten(x.astype(widest))
        parts = zip(layouts, appliers, parameters, strict=True)
        objective, eq, ineq = (layout.flatten(apply(p, tree), dtype) for layout, apply, p in parts)
        return objective, jnp.concatenate([eq, ineq])

    parameters, by_name = [t.parameters for t in traced], dict(zip(functions, traced, strict=True))
    return FlatFunctions(values, parameters, by_name, seen, dtype, variables, *layouts)
