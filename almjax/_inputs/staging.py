"""The way in for the user's functions: every call traces them, so none can be out of date."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._core.checks import numbers_as_array
from .._core.internals import expire_conversions, without_references
from .._core.precision import FLOAT32, FLOAT64, Precision, x64_set_to
from .._core.record import record
from .._core.trees import Skeleton, is_numeric, split
from .narrowing import narrowing
from .program import Program, bound, read_program
from .widening import NeedsFloat32, Traced, traced_in_float64

PyTree = Any


@record
class Staged:
    """A user's function with its arguments bound, as a pytree for `jit_numbers`."""

    program: Program
    parameters: list[Any]
    """All the numbers that it reads: arguments, constants, and tracers that it closed over."""

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.program.output

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.program(self.parameters, *inputs)


def stage(
    functions: Mapping[str, Callable[..., Any] | None],
    inputs: tuple[PyTree, ...],
    args: tuple[Any, ...] = (),
    find_zeros: bool = False,
    precision: Precision | None = None,
) -> dict[str, Staged]:
    """Each `function(*inputs, *args)` that is not None, as a function of the inputs alone.

    Errors name the function. Only the shapes and dtypes of `inputs` count. `find_zeros` prepares
    for a search for sparsity. With the `precision` of a solve in float64, it raises `NeedsFloat32`
    for a function that cannot take part in one.
    """
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), inputs)
    expire_conversions()
    with _staging_settings():
        return {
            name: _trace(name, *split((function, args)), shapes, find_zeros, precision)
            for name, function in functions.items()
            if function is not None
        }


@contextlib.contextmanager
def _staging_settings() -> Iterator[None]:
    # A residual in TF32 could not meet the tolerance.
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    # Staged code remembers the mesh that is set, and the solver runs with other types of axes.
    mesh = jax.sharding.get_abstract_mesh()
    mesh = mesh if mesh.manual_axes or not mesh.explicit_axes else jax.sharding.AbstractMesh((), ())
    with (
        jax.default_matmul_precision(precision),
        jax.sharding.use_abstract_mesh(mesh),
        jax.disable_jit(False),
    ):
        yield


def _trace(
    name: str,
    arrays: list[Any],
    skeleton: Skeleton,
    inputs: Any,
    find_zeros: bool,
    precision: Precision | None,
) -> Staged:
    def as_array(leaf: Any) -> Any:
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"{name} must hold arrays only, but returned {leaf!r}.")
        return jnp.asarray(leaf)

    def call(arrays: list[Any], inputs: Any) -> PyTree:
        # Fresh containers: a module that updates its own state may do so only in its own trace.
        function, args = skeleton.fill(arrays)
        with _blaming(name, inputs):
            output = function(*inputs, *args)
        return jax.tree.map(as_array, numbers_as_array(output))

    def trace(function: Callable[..., PyTree], narrow: bool = False) -> Traced:
        typed = lambda v: v.update(dtype=FLOAT32) if narrow and v.dtype == FLOAT64 else _plain(v)
        types = list(map(_plain, arrays)), jax.tree.map(typed, inputs)
        traced, output = jax.make_jaxpr(function, return_shape=True)(*types)
        output = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), output)
        traced = without_references(traced)
        return Traced(traced, output, narrowing(traced, len(arrays)))

    def read(traced: Traced) -> Staged:
        program, parameters = read_program(traced.program, traced.output, len(arrays), find_zeros)
        return Staged(program, bound(parameters, arrays))

    if precision is not None and precision.widens:
        traced = traced_in_float64(name, call, trace, precision)
        with x64_set_to(True):
            return read(traced)
    traced = trace(call)
    if precision is not None and precision.working == FLOAT64 and traced.narrows.of_results:
        raise NeedsFloat32(f"{name} returns float32 or less")
    return read(traced)


def _plain(array: Any) -> jax.ShapeDtypeStruct:
    """The type of an array, wherever it is placed."""
    aval = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
    dtype = jax.dtypes.canonicalize_dtype(aval.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(aval.shape, dtype, weak_type=aval.weak_type)


@contextlib.contextmanager
def _blaming(name: str, inputs: Any) -> Iterator[None]:
    """Say which function to change, and how."""
    try:
        yield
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
        shapes = jax.tree.map(lambda leaf: leaf.shape, inputs[0])
        error.add_note(
            f"This arose in {name}, called with x of shape {shapes} and then each entry of args. "
            "x has the structure of x0. Its integers become floats, so indices belong in args."
        )
        raise
