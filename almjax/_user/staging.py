"""The way in for the user's functions: trace them, unless nothing that they read has changed."""

import collections
import contextlib
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._core.record import record
from .._transforms.jit import Skeleton, is_numeric, split
from .checks import numbers_as_array
from .contents import is_function, is_value
from .conversion import converting_afresh
from .program import Program, bound, read_program
from .snapshot import Snapshot

PyTree = Any

_MOST_REMEMBERED = 1024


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


class _Traced:
    """The programs of some functions, and what those functions could read at the time."""

    def __init__(
        self,
        programs: dict[str, tuple[Program, list[Any]]],
        nodes: list[Any],
        state: Snapshot | None,
    ) -> None:
        self.programs, self.nodes, self.state = programs, nodes, state
        self.watchers: list[Any] = []
        for program, _ in programs.values():
            program.owners.add(self)

    def holds_for(self, code: list[Any]) -> bool:
        return self.state is not None and self.state.holds_for(code + self.nodes)


_remembered: collections.OrderedDict[Any, _Traced] = collections.OrderedDict()


def stage(
    functions: Mapping[str, Callable[..., Any] | None],
    inputs: tuple[PyTree, ...],
    args: tuple[Any, ...] = (),
    find_zeros: bool = False,
) -> dict[str, Staged]:
    """Each `function(*inputs, *args)` that is not None, as a function of the inputs alone.

    Errors name the function. Only the shapes and dtypes of `inputs` count. An object in `args`, a
    bound method or a callable object may have changed unseen, and is traced at every call. So
    is a function whose state cannot be read in full. `find_zeros` prepares for a search for
    sparsity.
    """
    present = [(name, function) for name, function in functions.items() if function is not None]
    arrays, skeleton = split((present, args))
    leaves, structure = jax.tree.flatten(inputs)
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    code = [leaf for leaf in skeleton.objects if not is_value(leaf)]
    objects = [(type(leaf), leaf) if is_value(leaf) else id(leaf) for leaf in skeleton.objects]
    key: tuple[Any, ...]
    key = skeleton.structure, *objects, *map(jax.typeof, arrays), structure, *shapes
    key += find_zeros, *_settings()

    traced = _remembered.get(key)
    if traced is None or not traced.holds_for(code):
        nodes = [*_own_nodes(skeleton.structure), *_own_nodes(structure)]
        before = Snapshot(code + nodes)
        examples = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*v) for v in shapes])
        with converting_afresh(before.arrays if before.is_complete else None):
            programs = {
                name: _trace(k, name, skeleton, arrays, examples, find_zeros)
                for k, (name, _) in enumerate(present)
            }
        state = before.after_running(code + nodes) if all(map(is_function, code)) else None
        traced = _Traced(programs, nodes, state)
        _remember(key, traced, code)
    return {
        name: Staged(program, bound(parameters, arrays))
        for name, (program, parameters) in traced.programs.items()
    }


def _own_nodes(structure: Any) -> Iterator[Any]:
    """The classes in a pytree and their static fields, which may hold code and state too."""
    node = structure.node_data()
    if node is not None and node[0] not in (tuple, list, dict, type(None)):
        yield from node
    for child in structure.children():
        yield from _own_nodes(child)


def _settings() -> tuple[Any, ...]:
    """Those of JAX that change what a function traces to."""
    return jax.dtypes.canonicalize_dtype(float), _precision(), jax.sharding.get_abstract_mesh()


def _precision() -> str:
    """For products in the user's functions: a residual in TF32 cannot meet the tolerance."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]


def _remember(key: Any, traced: _Traced, code: list[Any]) -> None:
    """Keep `traced` for as long as its functions live."""
    values = (v for _, parameters in traced.programs.values() for v in parameters)
    if traced.state is None or any(isinstance(v, jax.core.Tracer) for v in values):
        _remembered.pop(key, None)
        return
    forget = lambda _, remembered=_remembered: remembered.pop(key, None)
    with contextlib.suppress(TypeError):  # Not everything can be referred to weakly.
        traced.watchers = [weakref.ref(function, forget) for function in code]
        _remembered[key] = traced
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)


def _trace(
    index: int, name: str, skeleton: Skeleton, arrays: list[Any], inputs: Any, find_zeros: bool
) -> tuple[Program, list[Any]]:
    def as_array(leaf: Any) -> Any:
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"{name} must hold arrays only, but returned {leaf!r}.")
        return jnp.asarray(leaf)

    def call(arrays: list[Any], inputs: Any) -> PyTree:
        # Fresh containers: a module that updates its own state may do so only in its own trace.
        functions, args = skeleton.fill(arrays)
        with _blaming(name, inputs):
            output = functions[index][1](*inputs, *args)
        return jax.tree.map(as_array, numbers_as_array(output))

    with jax.default_matmul_precision(_precision()):
        traced, output = jax.make_jaxpr(call, return_shape=True)(list(map(_plain, arrays)), inputs)
        output = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), output)
        return read_program(traced, output, len(arrays), find_zeros)


def _plain(array: Any) -> jax.ShapeDtypeStruct:
    """The type of an array, wherever it is placed."""
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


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
