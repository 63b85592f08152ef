"""The entry point `admm.consensus`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from ..._core.checks import PyTree, as_variables
from ..._core.layout import Layout
from ..._core.precision import Precision
from ..._core.rounded_data import may_be_rounded
from ..._core.trees import split
from ..._inputs.options import Implicit
from ..._inputs.precision import in_best_precision
from ..._inputs.variables import shapes_in
from ..._transforms.derivative import searched
from ..._transforms.float64 import jit_in_precision
from .._blocks import Block, Projection, Prox, Quadratic
from .._consensus import Consensus
from .._iteration import Answer
from .._parts import Devices, Parts
from .._sensitivity import differentiable, search
from .._solution import Solution, as_solution, resumed
from .._staging import StagedBlock, check_block, stage_block, stage_blocks
from .options import Options, checked_options, further_arguments

T = TypeVar("T")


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
    precision: DTypeLike | None = None,
    derivative: Implicit = Implicit(),  # noqa: B008 (immutable)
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
        precision: As for `almjax.solve`.
        derivative: As for `almjax.solve`, but without smoothing.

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
        derivative=derivative,
    )
    x0, args = as_variables("x0", x0), further_arguments(args)

    def stage_and_solve(chosen: Precision) -> Solution:
        x = shapes_in(chosen.of_model, x0)
        with _without_mesh(mesh is not None):
            f_block, own = stage_blocks(f, data, x, args, chosen)
            g_block = stage_block("g", g, x, args, chosen)
        count = len(own[0])
        if mesh is not None and count % mesh.size:
            raise ValueError(
                f"mesh has {mesh.size} devices, which cannot share {count} blocks evenly."
            )
        stacked = jax.tree.map(lambda v: jax.ShapeDtypeStruct((count, *v.shape), v.dtype), x)
        copies, multipliers, floors = resumed(warm_start, x, stacked, stacked, chosen.given)
        return _consensus(
            chosen,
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

    return in_best_precision(precision, x0, stage_and_solve)


def _without_mesh(needed: bool) -> Any:
    """Staged code remembers a mesh that `jax.set_mesh` has set, and `shard_map` would refuse it."""
    nowhere = jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    return nowhere if needed else contextlib.nullcontext()


def _everywhere(v: PyTree) -> PyTree:
    return v


@jit_in_precision
def _consensus(
    precision: Precision,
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
    dtype, layout = precision.working, Layout(shapes_in(precision.working, x0))
    devices = Devices() if mesh is None else Devices(tuple(mesh.axis_names), mesh.size)
    flat = lambda tree: layout.flatten(tree, dtype)
    # The copies are the first block, and the shared variable is the second.
    flatten = lambda x, *stacked: Parts(
        jax.vmap(flat)(stacked[0]).ravel(), flat(x), jax.vmap(flat)(stacked[1]).ravel()
    )
    trees = lambda v: jax.vmap(layout.unflatten)(v.reshape(-1, layout.size))
    unflatten = lambda parts: (layout.unflatten(parts.y), trees(parts.x), trees(parts.rows))
    rounded = may_be_rounded(precision, (f, own, g))
    own = [v.astype(precision.of_data(v.dtype)) for v in own]
    shared, skeleton = split((f, g, x0, has_copies, floors[0], options))

    def search_on_device(spread: Any, shared: list[Any]) -> Answer:
        own, copies, multipliers, floors = spread
        f, g, x0, has_copies, x_floors, options = skeleton.fill(shared)
        start = flatten(x0, copies, multipliers)
        start = start._replace(x=jnp.where(has_copies, start.x, jnp.tile(start.y, len(own[0]))))
        controls = options.controls(start, flatten(x_floors, *floors), options.tolerance(precision))
        return search(Consensus(f, own, g, layout, devices, rounded), controls, options.adaptive)

    def finish_on_device(spread: Any, shared: list[Any]) -> Solution:
        (own, answer), (f, g, x0, *_, options) = spread, skeleton.fill(shared)
        problem, tol = Consensus(f, own, g, layout, devices, rounded), options.tolerance(precision)
        return as_solution(*differentiable(problem, answer, tol, options.convention), x0, unflatten)

    spread = own, copies, multipliers, floors[1:]
    if mesh is None:
        return finish_on_device((own, searched(search_on_device, spread, shared)), shared)

    # Between the two calls, each device keeps its whole answer along a leading axis.
    blocks, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
    find = lambda *given: jax.tree.map(lambda v: v[None], search_on_device(*given))
    finish = lambda spread, shared: finish_on_device(
        (spread[0], jax.tree.map(lambda v: v[0], spread[1])), shared
    )
    fields: dict[str, Any] = {field.name: everywhere for field in dataclasses.fields(Solution)}
    fields.update(y=blocks, multipliers=blocks, _floors=(everywhere, blocks, blocks))
    answer = searched(functools.partial(_on_mesh, find, mesh, blocks), spread, shared)
    return _on_mesh(finish, mesh, Solution(**fields), (own, answer), shared)


def _on_mesh(run: Callable[..., T], mesh: Mesh, results: Any, spread: Any, shared: Any) -> T:
    """`run(spread, shared)` on every device, each with its share of the blocks."""
    if mesh.explicit_axes:  # On such axes shard_map does not move its inputs.
        place = lambda tree, *axes: jax.reshard(tree, NamedSharding(mesh, PartitionSpec(*axes)))
        spread, shared = place(spread, mesh.explicit_axes), place(shared)
    given = PartitionSpec(mesh.axis_names), PartitionSpec()
    mapped = jax.shard_map(run, mesh=mesh, in_specs=given, out_specs=results, check_vma=False)
    return mapped(spread, shared)
