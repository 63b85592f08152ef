"""Consensus ADMM: the two-block method on  minimise Σ fᵢ(xᵢ) + g(x)  subject to  xᵢ = x."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._results import check_args, check_shapes, flatten, refuse_derivatives
from .._transforms.jit import jit_numbers, split
from .._user.checks import PyTree, as_variables
from ._blocks import Block, Projection, Prox, Quadratic
from ._coupling import Coupling, multiple_of_identity
from ._iteration import run
from ._options import Options, all_convex, as_solution, like
from ._prepare import analyse, check_block, make_term
from ._solution import Solution
from ._splitting import Splitting
from ._term import Point, Term


def consensus(
    f: Block,
    g: Block | None,
    x0: PyTree,
    args: tuple[Any, ...] = (),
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

    The solve cannot be differentiated.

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
        adaptive: Whether ρ is adapted.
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
    check_args(args)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    if isinstance(f, Prox | Projection | Quadratic) != (data is None):
        raise ValueError("data is needed when f is a plain function, and only then.")
    options = Options(rho, adaptive, relaxation, tol, max_steps, warm_start).checked()
    return _consensus(f, g, as_variables("x0", x0), args, data, mesh, options)


def _everywhere(v: PyTree) -> PyTree:
    return v


class _Stacked(NamedTuple):
    """The sum of one device's blocks, as a term in their stacked copies."""

    build: Callable[[Any], Term]
    parts: Any  # What `build` needs, with a leading axis of blocks.
    blocks: int

    def _each(self, method: Callable[..., Any], *vectors: Any) -> Any:
        vectors = jax.tree.map(lambda v: v.reshape(self.blocks, -1), vectors)
        results = jax.vmap(lambda part, *v: method(self.build(part), *v))(self.parts, *vectors)
        return jax.tree.map(jnp.ravel, results)

    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        return self._each(lambda term, *v: term.minimise(*v, rho), point, target)

    def verify(self, point: Point) -> tuple[Point, Array]:
        point, cancelled = self._each(lambda term, point: term.verify(point), point)
        return point, cancelled.max()

    def nearest(self, x: Array) -> Array:
        return self._each(lambda term, x: term.nearest(x), x)

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        return self._each(lambda term, *v: term.far_slope(*v, distance, force), x, direction).sum()


class _Averaged(NamedTuple):
    """g, by completing the square: Σᵢ |x + targetᵢ|² is N |x − mean|² and a constant."""

    term: Term
    coupling: Coupling

    def minimise(self, point: Point, target: Array, rho: Array) -> Point:
        count = self.coupling.gain
        return self.term.minimise(point, self.coupling.transpose_times(target) / count, count * rho)

    def verify(self, point: Point) -> tuple[Point, Array]:
        return self.term.verify(point)

    def nearest(self, x: Array) -> Array:
        return self.term.nearest(x)

    def far_slope(self, x: Array, direction: Array, distance: Array, force: Array) -> Array:
        return self.term.far_slope(x, direction, distance, force)


def _count_blocks(name: str, stacked: list[Array], mesh: Mesh | None) -> int:
    counts = {len(array) for array in stacked}
    if len(counts) != 1 or 0 in counts:
        found = [array.shape for array in stacked]
        raise ValueError(f"{name} must hold arrays with one leading axis of blocks, not {found}.")
    (count,) = counts
    if mesh is not None and count % mesh.size:
        raise ValueError(f"mesh has {mesh.size} devices, which cannot share {count} blocks evenly.")
    return count


@jit_numbers
def _consensus(
    f: Block, g: Block, x0: PyTree, args: Any, data: PyTree, mesh: Mesh | None, options: Options
) -> Solution:
    f, g, x0, args, data = refuse_derivatives("almjax.admm", (f, g, x0, args, data))
    dtype, warm = jnp.result_type(*jax.tree.leaves(x0)), options.warm_start
    x, as_x = flatten(x0, dtype)

    arrays, skeleton = split(f if data is None else data)
    stacked = {k: array for k, array in enumerate(arrays) if jnp.ndim(array)}
    count = _count_blocks("f" if data is None else "data", list(stacked.values()), mesh)
    repeated = lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape))
    copies = jax.tree.map(repeated, as_x(x))
    multipliers = jax.tree.map(jnp.zeros_like, copies)
    if warm is not None:
        check_shapes("warm_start.y", warm.y, copies)
        copies, multipliers = warm.y, warm.multipliers
        options = options._replace(warm_start=dataclasses.replace(warm, y=None, multipliers=None))

    across = lambda collective: lambda v: v if mesh is None else collective(v, mesh.axis_names)
    total, peak = across(lax.psum), across(lax.pmax)

    def on_device(stacked: Any, copies: PyTree, multipliers: PyTree, shared: list[Any]) -> Solution:
        x, f, g, args, scalars, options = rest.fill(shared)
        as_rows = jax.vmap(lambda tree: flatten(tree, dtype)[0])
        copies, multipliers = as_rows(copies), as_rows(multipliers)
        local, identity = len(copies), multiple_of_identity(1.0)

        def block(own: Any) -> tuple[Any, tuple[Any, ...]]:
            filled = skeleton.fill([(scalars | own)[k] for k in range(len(arrays))])
            return (filled, ()) if data is None else (f, (filled, *args))

        def build(part: Any) -> Term:
            (function, own_args), spectrum = block(part[0]), part[1]
            return make_term("f", function, spectrum, as_x(x), identity, own_args)

        spectra = jax.vmap(lambda own: analyse("f", block(own)[0], x, identity))(stacked)
        spectrum = analyse("g", g, x, identity)
        spread = Coupling(
            times=lambda v: -jnp.tile(v, local),
            transpose_times=lambda r: -total(r.reshape(local, -1).sum(axis=0)),
            gain=float(count),
            isotropic=True,
        )
        first = _Stacked(build, (stacked, spectra), local)
        second = _Averaged(make_term("g", g, spectrum, as_x(x), identity, args), spread)
        zeros = jnp.zeros(copies.size, dtype)
        state = run(
            Splitting(first, second, identity, spread, zeros, peak, total),
            (copies.ravel(), x, multipliers.ravel()),
            peak(options.first_rho(dtype, spectra)),
            options.floors(dtype),
            options.settings(dtype),
            total(jnp.int32(~all_convex(spectra, spectrum))) == 0,
        )
        as_trees = lambda v: jax.vmap(as_x)(v.reshape(local, -1))
        (own, common, u), rho = state.z, state.penalty.rho
        return as_solution(state, like(as_x(common.x), x0), as_trees(own.x), as_trees(-rho * u))

    scalars = {k: array for k, array in enumerate(arrays) if k not in stacked}
    shared, rest = split((x, None if data is None else f, g, args, scalars, options))
    with jax.default_matmul_precision("highest"):
        if mesh is None:
            return on_device(stacked, copies, multipliers, shared)
        return _on_mesh(on_device, mesh, (stacked, copies, multipliers), shared)


def _on_mesh(solve: Callable[..., Solution], mesh: Mesh, stacked: Any, shared: Any) -> Solution:
    """`solve(*stacked, shared)` on every device, each with its share of the blocks."""
    blocks, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
    if mesh.explicit_axes:  # On such axes shard_map does not move its inputs.
        place = lambda tree, *axes: jax.reshard(tree, NamedSharding(mesh, PartitionSpec(*axes)))
        stacked, shared = place(stacked, mesh.explicit_axes), place(shared)
    layout: dict[str, Any] = {field.name: everywhere for field in dataclasses.fields(Solution)}
    layout.update(y=blocks, multipliers=blocks)
    return jax.shard_map(
        lambda stacked, shared: solve(*stacked, shared),
        mesh=mesh,
        in_specs=(blocks, everywhere),
        out_specs=Solution(**layout),
        check_vma=False,
    )(stacked, shared)
