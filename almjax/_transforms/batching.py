"""How a solve behaves under `vmap`.

JAX batches a `while_loop` by running every member for as long as the slowest, with every branch
taken. Here members share a row of lanes, and each gives up its own when it is done. On a CPU,
members that are large, few or unalike run one after another.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .._core.internals import needs_vmap
from .._core.jaxprs import equations, largest_array
from .._core.platforms import by_platform, is_platform_choice, tuned_for_cpu
from .lanes import Queue, Value, has_one_shape, in_lanes, is_plain_arithmetic

Function = Callable[..., Any]

_CPU_LANES = 64  # LLVM unrolls a shorter loop in full, and then does not vectorise it.
_FEW_CPU_LANES = 16  # For an inner loop, which waits for its slowest lane, and for larger arrays.
_CPU_ENTRIES = 2**10  # In a member's largest array. With more, the lanes outgrow the second cache.
_WIDE_CPU_ENTRIES = 2**9  # Likewise for all of `_CPU_LANES`.
_MOST_JOINED = 2**14  # Likewise for a single solve whose kernels are joined into one.
_FEWEST_CPU_MEMBERS = 512  # Lanes take longer to compile, which a small batch never repays.
_ACCELERATOR_LANES = 2**14  # About as many threads as a GPU runs at once.
_ACCELERATOR_ENTRIES = 2**27
_NARROWING = 8  # Those whom a shortcut leaves undone get this many times fewer lanes.


def memberwise(
    function: Function,
    shared_work: int = 0,
    diverging: bool = False,
    chunk: int = 0,
    shortcut: Function | None = None,
) -> Function:
    """`function`, with that rule. It must close over no tracers, and not be differentiated.

    Members are `diverging` if they often take different branches. Every lane pays for each of
    those, so a CPU runs them in turn.

    If `shared_work` is given, the cost lies in that many leading arguments: a batch over the
    others alone is left to `vmap`, which does that work once.

    A `chunk` is for a function that spends its time in LAPACK, and guards its rare work with
    `branching.when`. It is left to `vmap`, and a CPU takes that many members at a time.

    A `shortcut` takes the same arguments, and returns results and whether they are right. A batch
    in lanes runs it first, and gathers for `function` only the members that it leaves undone.
    """
    compiled = jax.jit(function)

    def call(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(compiled, return_shape=True)(*args)
        leaves = jax.tree.leaves(args)
        costly = len(jax.tree.leaves(args[: shared_work or None]))
        quick = shortcut and functools.partial(_traced, shortcut, jax.tree.structure(args))
        alone = _Batch(program, costly, diverging, chunk, quick, (), ((),) * len(leaves))
        run = tuned_for_cpu(alone.with_rule(), joined=largest_array(program) <= _MOST_JOINED)
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*leaves))

    return call


class _Batch(NamedTuple):
    """A member's program, under any number of `vmap`s."""

    program: Any
    costly: int
    """The number of leading operands in which the cost lies."""
    diverging: bool
    chunk: int
    shortcut: Callable[[Any], Any] | None
    """It traces that function for the operands' types, which a single solve never needs."""
    shape: tuple[int, ...]
    flags: tuple[tuple[bool, ...], ...]
    """For each operand, which of the batch's axes it has. They come first."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def expected_size(self) -> int:
        """A size that `jax.export` leaves open counts as large."""
        return _ACCELERATOR_LANES if jax.export.is_symbolic_dim(self.size) else self.size

    def with_rule(self) -> Callable[..., list[Array]]:
        call = jax.custom_batching.custom_vmap(self._run)

        @call.def_vmap
        def batched(size: int, is_batched: Any, *arrays: Array) -> tuple[Any, Any]:
            if any(is_batched[: self.costly]):
                flags = tuple((new, *old) for new, old in zip(is_batched, self.flags, strict=True))
                results = self._replace(shape=(size, *self.shape), flags=flags).with_rule()(*arrays)
            else:
                results = self._within_members(size, is_batched, arrays)
            return results, [True] * len(results)

        return call

    def _within_members(self, size: int, is_batched: Any, arrays: Any) -> list[Array]:
        """Let each member take a new axis by `vmap`."""
        pairs = zip(arrays, is_batched, map(sum, self.flags), strict=True)
        arrays = [jnp.moveaxis(v, 0, depth) if flag else v for v, flag, depth in pairs]
        avals = zip(self.program.in_avals, is_batched, strict=True)
        own = [_with_axes(aval, (size,) * flag) for aval, flag in avals]
        program = jax.make_jaxpr(_vmapped(core.jaxpr_as_fun(self.program), is_batched, size))(*own)
        results = self._replace(program=program, shortcut=None).with_rule()(*arrays)
        return [jnp.moveaxis(v, len(self.shape), 0) for v in results]

    def _run(self, *arrays: Array) -> list[Array]:
        if not self.shape or not self.size:
            return self._by_vmap(*arrays)
        meshes = (jax.typeof(v).sharding.mesh for v in arrays)
        # JAX must see effects from the start, and only `vmap` keeps a batch split over devices.
        if self.program.effects or any(m.size > 1 and not m.are_all_axes_manual for m in meshes):
            return lax.platform_dependent(*arrays, cpu=self._in_turn, default=self._by_vmap)
        results = [_with_axes(aval, self.shape) for aval in self.program.out_avals]
        return by_platform(
            arrays,
            results,
            members=self.expected_size,
            cpu=self._on_cpu,
            default=self._on_accelerator,
        )

    def _on_cpu(self, *arrays: Array) -> list[Array]:
        if self.chunk:
            return self._in_chunks(*arrays) if self.chunk > 1 else self._in_turn(*arrays)
        pays = self.expected_size >= _FEWEST_CPU_MEMBERS and not self.diverging
        if not (pays and _suits_cpu_lanes((quick := self._quick()).program)):
            return self._in_turn(*arrays)
        is_tiny = largest_array(quick.program) <= _WIDE_CPU_ENTRIES
        width = _CPU_LANES if is_tiny and has_one_shape(quick.program) else _FEW_CPU_LANES
        results = quick._in_lanes(width, arrays, accelerator=False)
        if self.shortcut is not None:
            results = self._rest_in_turn(arrays, Queue.of(~results[-1]), results[:-1])
        return self._unflattened(results)

    def _on_accelerator(self, *arrays: Array) -> list[Array]:
        # A batch inside a member has no rule in lanes. `vmap` joins it with this one, and the
        # joint batch then gets lanes of its own.
        left_to_vmap = lambda eqn: needs_vmap(eqn) or is_platform_choice(eqn)
        if self.chunk or any(map(left_to_vmap, equations(self.program))):
            return self._by_vmap(*arrays)
        quick = self._quick()
        fitting = max(int(_ACCELERATOR_ENTRIES / largest_array(quick.program)), 1)
        width = min(self.expected_size, _ACCELERATOR_LANES, 1 << (fitting.bit_length() - 1))
        results = quick._in_lanes(width, arrays, accelerator=True)
        if self.shortcut is not None:
            rest, width = (Queue.of(~results[-1]), results[:-1]), -(-width // _NARROWING)
            results = self._in_lanes(width, arrays, accelerator=True, rest=rest)
        return self._unflattened(results)

    def _quick(self) -> "_Batch":
        """Return the batch that all members run first."""
        if self.shortcut is None:
            return self
        return self._replace(program=self.shortcut(self.program.in_avals), shortcut=None)

    def _by_vmap(self, *arrays: Array) -> list[Array]:
        function = core.jaxpr_as_fun(self.program)
        for axis, size in reversed(list(enumerate(self.shape))):
            function = _vmapped(function, [flags[axis] for flags in self.flags], size)
        return function(*arrays)

    def _in_turn(self, *arrays: Array) -> list[Array]:
        member = lambda k: core.jaxpr_as_fun(self.program)(*self._members(arrays, k))
        return self._unflattened(lax.map(member, jnp.arange(self.size, dtype=jnp.int32)))

    def _in_chunks(self, *arrays: Array) -> list[Array]:
        width = min(self.chunk, self.expected_size)
        together = _vmapped(core.jaxpr_as_fun(self.program), list(map(any, self.flags)), width)
        # The last chunk is filled up with copies of the last member.
        members = jnp.arange(-(-self.size // width) * width, dtype=jnp.int32).clip(
            max=self.size - 1
        )
        results = lax.map(lambda k: together(*self._members(arrays, k)), members.reshape(-1, width))
        return self._unflattened([lax.collapse(v, 0, 2)[: self.size] for v in results])

    def _rest_in_turn(self, arrays: Any, queue: Queue, results: list[Array]) -> list[Array]:
        def solve(turn: Array, results: list[Array]) -> list[Array]:
            member = queue.members(turn)
            found = core.jaxpr_as_fun(self.program)(*self._members(arrays, member))
            return [whole.at[member].set(v) for whole, v in zip(results, found, strict=True)]

        return lax.fori_loop(jnp.int32(0), queue.length, solve, results)

    def _in_lanes(
        self,
        width: int,
        arrays: tuple[Array, ...],
        accelerator: bool,
        rest: tuple[Queue, list[Array]] | None = None,
    ) -> list[Array]:
        """Run all members, or the `rest`: a queue, and the results that it is to complete."""

        def arguments(members: Array) -> list[Value]:
            pairs = zip(self._members(arrays, members), map(any, self.flags), strict=True)
            return [Value(jnp.moveaxis(v, 0, -1) if flag else v, flag) for v, flag in pairs]

        blank = lambda aval: jnp.zeros((self.size, *aval.shape), aval.dtype)
        queue, results = rest or (Queue(self.size), list(map(blank, self.program.out_avals)))
        return in_lanes(self.program, arguments, queue, results, width, accelerator)

    def _members(self, arrays: tuple[Array, ...], members: Array) -> list[Array]:
        """The operands of one member, or of a vector of them."""
        places = jnp.unravel_index(members, self.shape)
        own = lambda flags: tuple(p for p, flag in zip(places, flags, strict=True) if flag)
        return [v[own(f)] if any(f) else v for v, f in zip(arrays, self.flags, strict=True)]

    def _unflattened(self, results: list[Array]) -> list[Array]:
        return [v.reshape(self.shape + v.shape[1:]) for v in results]


def _suits_cpu_lanes(program: Any) -> bool:
    is_small = largest_array(program) <= _CPU_ENTRIES
    return is_small and all(map(is_plain_arithmetic, equations(program)))


def _traced(function: Function, structure: Any, avals: Any) -> Any:
    return jax.make_jaxpr(function)(*jax.tree.unflatten(structure, avals))


def _vmapped(function: Function, is_batched: Any, size: int) -> Function:
    return jax.vmap(function, [0 if flag else None for flag in is_batched], axis_size=size)


def _with_axes(aval: Any, axes: tuple[int, ...]) -> Any:
    return jax.core.ShapedArray((*axes, *aval.shape), aval.dtype)
