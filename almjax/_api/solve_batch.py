"""`solve_batch`: a batch of any size, in chunks, over every device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.checks import check_scalar, import_extra
from .._core.precision import x64_set_to
from .._core.trees import split
from .._inputs.arguments import as_arguments
from .._inputs.members import Call, Members, Packed
from .._inputs.options import Options
from .._inputs.request import make_request
from .._inputs.staging import stage
from .._solution import Solution
from .._transforms.jit import jit_numbers
from .._transforms.memory import peak_bytes
from .answer import answer_request, with_fixed_leaves

PyTree = Any

_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()
_MOST_CPU_MEMBERS = 2**13  # On one device at a time; enough to hide the cost of a launch.
_MOST_BYTES = 2**28  # For a CPU, and for a device that does not report its memory.
# Sixteen members pass through each lane, so the wait for the last ones is a small part of a chunk.
_MOST_ACCELERATOR_MEMBERS = 2**18
_DEVICE_SHARE = 0.5  # The rest is left to the caller's own arrays.


def solve_batch(
    f: Callable[..., Any],
    c: Callable[..., Any] | None,
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Mapping[str, PyTree] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Solve a batch of problems on all devices, one chunk at a time.

    The answers are those of `jax.vmap` of `solve`, but only two chunks are on the devices at once
    and the results gather in host memory. Call it outside `jit`, `vmap` and `grad`. Under
    `jax.distributed`, every process passes the same whole batch and receives the whole result.

    Examples:
        >>> import numpy as np, almjax
        >>> circle = lambda x, r: x @ x - 2 * r**2
        >>> sol = almjax.solve_batch(lambda x, r: x.sum(), circle, [-2.0, 0.5], np.arange(1.0, 4.0))
        >>> print(sol.x[:, 0].round(3))
        [-1. -2. -3.]

    Args:
        f: As for `solve`.
        c: As for `solve`.
        x0: As for `solve`.
        args: As for `solve`.
        in_axes: The batch axes by argument name, each as for `jax.vmap`: for example
            `{"x0": 0, "args": (0, None)}`. The names are `x0`, `args`, `omega`, `ineq_omega`,
            `bounds`, `ineq_bounds`, `x_scale`, `tol`, `max_steps` and `warm_start`. One not named
            is shared by all members. None is `{"args": 0}`.
        chunk_size: The most members in one chunk, rounded up to a multiple of the device count.
            None chooses from the memory that a member needs, and that which a device has.
        devices: The devices to use. None is `jax.devices()`, which spans all processes.
        progress: Whether to show a bar that counts members. Needs the `progress` extra.
        **options: Any keyword argument of `solve` but `verbose` and `callback`.

    Returns:
        A `Solution` of NumPy arrays whose first axis is the batch.
    """
    chosen = Options.passed_to("solve_batch", options)
    if chosen.verbose or chosen.callback is not None:
        raise TypeError("verbose and callback follow one solve. Use history=, or almjax.solve.")
    members = Members.of(
        Call(x0, as_arguments(args), chosen), {"args": 0} if in_axes is None else in_axes
    )
    # Shared arguments are checked now. A bad member gets a status, and spoils no other.
    precision = make_request(f, c, *members.shared_only())[0].precision
    members = members._replace(options=chosen._replace(precision=precision))
    # No trace of the caller's surrounds this call, so NumPy's data keep every digit.
    with x64_set_to(precision.x64 or precision.widens):
        return _in_chunks(f, c, members, _mesh(devices), chunk_size, progress)


def _in_chunks(
    f: Any, c: Any, members: Members, mesh: Mesh, chunk_size: int | None, progress: bool
) -> Solution:
    pose, form = _staged_request(f, c, members)
    lanes = _members_per_device(members, form, pose, mesh, chunk_size)
    # Dealing the members out like cards shares a short last chunk, or a hard stretch, evenly.
    deal = np.arange(lanes * mesh.size).reshape(lanes, mesh.size).T.ravel()
    pose = _place(pose, mesh, _WHOLE)

    def launch(start: int) -> tuple[np.ndarray, Packed]:
        index = start + deal
        chunk = _place((members.take(index), index < members.size), mesh, _SPLIT)
        return index, _solve_chunk(mesh, form, pose, *chunk)

    gathered, running = None, launch(0)
    with _counter(members.size, progress) as count:
        for start in range(0, max(members.size, 1), deal.size):
            index, results = running
            if start + deal.size < members.size:  # The devices work on while the host copies.
                running = launch(start + deal.size)
            if gathered is None:
                room = lambda v: np.empty((members.size, *v.shape[1:]), v.dtype)
                gathered = jax.tree.map(room, results)
            real = index < members.size
            for whole, part in zip(gathered.arrays, results.arrays, strict=True):
                whole[index[real]] = np.asarray(part)[real]
            count(int(real.sum()))
    assert gathered is not None
    return gathered.unpack()


def _staged_request(f: Any, c: Any, members: Members) -> tuple[Packed, Packed]:
    """The function from a member's own arrays to those of its request, and the request's form."""
    forms = []

    def pose(own: list[Array], shared: list[Any]) -> list[Any]:
        packed = Packed.of(make_request(f, c, *members.call(own, shared)))
        forms.append(dataclasses.replace(packed, arrays=[None] * len(packed.arrays)))
        return packed.arrays

    staged = stage({"the batch": pose}, (members.blank(),), (members.shared.arrays,))
    return Packed.of(staged["the batch"]).on_host(), forms[0]


def _solve_member(form: Packed, pose: Packed, own: list[Array], real: Array) -> Packed:
    request, fixed_leaves = form.unpack(pose.unpack()(own))
    limited = dataclasses.replace(request, max_steps=jnp.where(real, request.max_steps, 0))
    return Packed.of(with_fixed_leaves(answer_request(limited), fixed_leaves))


@jit_numbers
def _solve_chunk(
    mesh: Mesh, form: Packed, pose: Packed, batched: list[Array], real: Array
) -> Packed:
    results = jax.shard_map(
        jax.vmap(functools.partial(_solve_member, form), (None, 0, 0)),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )(pose, batched, real)
    if mesh.is_multi_process:
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, _WHOLE))
    return results


def _mesh(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.devices() if devices is None else devices
    is_sequence = isinstance(devices, Sequence | np.ndarray) and len(devices)
    if not (is_sequence and all(isinstance(device, jax.Device) for device in devices)):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return Mesh(np.array(devices), ("members",))


def _members_per_device(
    members: Members, form: Packed, pose: Packed, mesh: Mesh, chunk_size: int | None
) -> int:
    if chunk_size is None and _is_cpu(mesh):
        # A CPU solves a few members at a time, so only their arguments and results add up.
        n = sum(np.size(leaf) for leaf in split(members.shared_only().x0)[0])
        needed = members.bytes_each + 64 * n
        most = int(np.clip(_MOST_BYTES // max(needed, 1), 1, _MOST_CPU_MEMBERS))
    elif chunk_size is None:
        fitting = _usable_bytes(mesh) // _accelerator_bytes(members, form, pose)
        most = 1 << (int(np.clip(fitting, 1, _MOST_ACCELERATOR_MEMBERS)).bit_length() - 1)
    else:
        check_scalar("chunk_size", chunk_size, lambda v: (v >= 1) & (v % 1 == 0), "whole, positive")
        most = -(-int(chunk_size) // mesh.size)
    # A power of two lets small batches of similar size share a compilation.
    return min(most, 1 << (max(members.size - 1, 0) // mesh.size).bit_length())


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices[0].platform == "cpu"


def _accelerator_bytes(members: Members, form: Packed, pose: Packed) -> int:
    """Return what one member needs, if its chunk is solved at once while another chunk waits."""
    solve = lambda own, real: jit_numbers(_solve_member)(form, pose, own, real)
    return peak_bytes(jax.make_jaxpr(solve)(members.blank(), True)) + 2 * members.bytes_each


def _usable_bytes(mesh: Mesh) -> int:
    """Return a share of the smallest device's memory. Every process must find the same."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in mesh.local_devices]
    kibibytes = int(min(_DEVICE_SHARE * v if v else _MOST_BYTES for v in limits)) >> 10
    if mesh.is_multi_process:
        kibibytes = int(multihost_utils.process_allgather(np.int32(kibibytes)).min())
    return kibibytes << 10


def _place(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Copy to each of this process's devices its part of arrays that every process holds."""
    sharding = NamedSharding(mesh, spec)

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf  # A Python number stays weakly typed, as it does in `solve`.
        return jax.make_array_from_callback(leaf.shape, sharding, lambda part: leaf[part])

    return jax.tree.map(place, tree)


@contextlib.contextmanager
def _counter(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown or jax.process_index() > 0:
        yield lambda count: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=total, desc="almjax", unit=" problems") as bar:
        yield bar.update
