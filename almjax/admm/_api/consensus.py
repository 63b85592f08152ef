"""The entry point `admm.consensus`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from ..._core.checks import PyTree, as_variables
from ..._core.layout import Layout
from ..._core.trees import split
from ..._inputs.variables import working_dtype, working_shapes
from ..._transforms.jit import jit_numbers
from .._blocks import Block, Projection, Prox, Quadratic
from .._consensus import Consensus
from .._parts import Devices, Parts
from .._sensitivity import differentiable_run
from .._solution import Solution, as_solution, resumed
from .._staging import StagedBlock, check_block, stage_block, stage_blocks
from .options import Options, checked_options, further_arguments


def consensus(
    f: Block,
    g: Block | None,
    x0: PyTree,
    args: Any = (),
    *,
    data: PyTree = None,
    mesh: Mesh | None = None,
    rho: float | None = None,
    adaptive: bool = True,
    relaxation: float = 1.6,
    tol: float | None = None,
    max_steps: int = 10_000,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise Σᵢ fᵢ(x) + g(x) over N convex blocks, which may live on different devices.

    Each block updates its own copy xᵢ, and only averages and residuals pass between devices:

        xᵢ ← prox of fᵢ/ρ at x − uᵢ
        x  ← prox of g/(Nρ) at the mean of xᵢ + uᵢ
        uᵢ ← uᵢ + xᵢ − x

    x, the copies and the multipliers can be differentiated with respect to every number in f, g,
    `args` and `data`.

    Args:
        f: A smooth function `f(x, data_i, *args)`; or a `Prox`, `Projection` or `Quadratic` whose
            arrays have a leading axis of N blocks, and whose scalars are shared.
        g: A `Prox`, a `Projection`, a `Quadratic`, a smooth function `g(x, *args)`, or None.
        x0: A start, as any pytree.
        args: Further arguments for plain functions, the same for every block.
        data: For a plain `f`, a pytree of arrays with a leading axis of N blocks.
        mesh: The devices to spread the blocks over, with `shard_map`. Their number must divide N.
            By default the blocks are batched on one device.
        rho: The first penalty parameter. See `solve` for this and the next four.
        adaptive: Whether the entries are equilibrated, ρ is adapted and the steps are accelerated.
        relaxation: The over-relaxation α, between 0 and 2.
        tol: The relative tolerance on both residuals.
        max_steps: The most ADMM steps.
        warm_start: An earlier solution, whose copies, multipliers and ρ are reused. Pass its `x`
            as `x0`.

    Returns:
        A `Solution`. Its `x` is the shared variable, on every device. Its `y` holds the copies
        and its `multipliers` those of xᵢ − x = 0, both stacked and spread like the data.
    """
    g = Projection(_everywhere) if g is None else g
    check_block("f", f)
    check_block("g", g)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    if isinstance(f, Prox | Projection | Quadratic) != (data is None):
        raise ValueError("data is needed when f is a plain function, and only then.")
    options = checked_options(
        rho=rho,
        adaptive=adaptive,
        relaxation=relaxation,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
    )
    x0, args = as_variables("x0", x0), further_arguments(args)
    x = working_shapes(x0)
    with _without_mesh(mesh is not None):
        (f_block, own), g_block = stage_blocks(f, data, x, args), stage_block("g", g, x, args)
    count = len(own[0])
    if mesh is not None and count % mesh.size:
        raise ValueError(f"mesh has {mesh.size} devices, which cannot share {count} blocks evenly.")
    stacked = jax.tree.map(lambda v: jax.ShapeDtypeStruct((count, *v.shape), v.dtype), x)
    copies, multipliers, floors = resumed(warm_start, x, stacked, stacked)
    return _consensus(
        f=f_block,
        own=own,
        g=g_block,
        x0=x0,
        copies=copies,
        has_copies=np.bool_(warm_start is not None),
        multipliers=multipliers,
        floors=floors,
        mesh=mesh,
        options=options,
    )


def _without_mesh(needed: bool) -> Any:
    """Staged code remembers a mesh that `jax.set_mesh` has set, and `shard_map` would refuse it."""
    nowhere = jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    return nowhere if needed else contextlib.nullcontext()


def _everywhere(v: PyTree) -> PyTree:
    return v


@jit_numbers
def _consensus(
    *,
    f: StagedBlock,
    own: list[Array],
    g: StagedBlock,
    x0: PyTree,
    copies: PyTree,
    has_copies: Any,
    multipliers: PyTree,
    floors: tuple[PyTree, PyTree, PyTree],
    mesh: Mesh | None,
    options: Options,
) -> Solution:
    dtype, layout = working_dtype(x0), Layout(working_shapes(x0))
    devices = Devices() if mesh is None else Devices(tuple(mesh.axis_names), mesh.size)
    flat = lambda tree: layout.flatten(tree, dtype)
    # The copies are the first block, and the shared variable is the second.
    flatten = lambda x, *stacked: Parts(
        jax.vmap(flat)(stacked[0]).ravel(), flat(x), jax.vmap(flat)(stacked[1]).ravel()
    )
    trees = lambda v: jax.vmap(layout.unflatten)(v.reshape(-1, layout.size))
    unflatten = lambda parts: (layout.unflatten(parts.y), trees(parts.x), trees(parts.rows))
    shared, skeleton = split((f, g, x0, has_copies, floors[0], options))

    def on_device(spread: Any, shared: list[Any]) -> Solution:
        own, copies, multipliers, floors = spread
        f, g, x0, has_copies, x_floors, options = skeleton.fill(shared)
        start = flatten(x0, copies, multipliers)
        start = start._replace(x=jnp.where(has_copies, start.x, jnp.tile(start.y, len(own[0]))))
        controls = options.controls(start, flatten(x_floors, *floors))
        problem = Consensus(f, own, g, layout, devices)
        return as_solution(*differentiable_run(problem, controls, options.adaptive), x0, unflatten)

    spread = own, copies, multipliers, floors[1:]
    return on_device(spread, shared) if mesh is None else _on_mesh(on_device, mesh, spread, shared)


def _on_mesh(solve: Callable[..., Solution], mesh: Mesh, spread: Any, shared: Any) -> Solution:
    """`solve(spread, shared)` on every device, each with its share of the blocks."""
    blocks, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
    if mesh.explicit_axes:  # On such axes shard_map does not move its inputs.
        place = lambda tree, *axes: jax.reshard(tree, NamedSharding(mesh, PartitionSpec(*axes)))
        spread, shared = place(spread, mesh.explicit_axes), place(shared)
    layout: dict[str, Any] = {field.name: everywhere for field in dataclasses.fields(Solution)}
    layout.update(y=blocks, multipliers=blocks, _floors=(everywhere, blocks, blocks))
    return jax.shard_map(
        solve,
        mesh=mesh,
        in_specs=(blocks, everywhere),
        out_specs=Solution(**layout),
        check_vma=False,
    )(spread, shared)
