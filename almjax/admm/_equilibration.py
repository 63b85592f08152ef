"""Units for the rows and the variables, found from A, B and the terms' curvature.

This is Sinkhorn's scaling of the optimality conditions: the nonzero entries of each row and each
column get a mean square of 1. Unlike equal norms, that can be reached for every pattern, and in
only one way, so the result follows any change of the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat
from .._core.norms import finite
from ._parts import Parts
from ._splitting import Iterate, Side, Splitting

_FEW_SWEEPS = 4
_SPREADING_SWEEPS = 4
_MOST_SWEEPS = 100  # A sweep costs about as much as a step.
_SETTLED = 0.01  # A weight that changes by less than this share has converged.


class _Sweeps(NamedTuple):
    rows: Array
    taken: Array
    settled: Array


class Scaling(NamedTuple):
    weights: Parts
    """Times a variable or a row squared, each gives the same unit. The rows' have a mean of 1."""
    units: Parts
    """Of the residuals' entries."""
    columns: list[Array]
    """What the rows alone give each entry of x and y."""
    curvatures: list[Array]
    homogeneous: list[Array]
    """Whether each term is smooth and least at the origin."""
    rho: Array
    """The multiple of the rows' weights that matches the curvature, or 1 if there is none."""


def equilibrate(problem: Splitting, z: Iterate) -> Scaling:
    pairs = list(zip(problem.sides, z.values[:2], strict=True))
    curvatures = [finite(side.term.curvature(x)).clip(0) for side, x in pairs]
    rows = _row_weights(problem, curvatures)
    rows = jnp.where(rows > 0, rows / _typical(problem, rows), 1)
    rho = matching_rho(problem, curvatures, rows)
    columns = [side.coupling.columns(rows, side.term.groups) for side in problem.sides]

    def weights(k: int) -> Array:
        own, is_read = curvatures[k] / rho, problem.sides[k].coupling.column_squares(rows) > 0
        return jnp.where((own > 0) & ~is_read, own, jnp.maximum(own, columns[k]))

    x, y = weights(0), weights(1)
    units = Parts(jnp.sqrt(x), jnp.sqrt(y), lax.rsqrt(rows))
    homogeneous = [_is_homogeneous(problem, side, jnp.zeros_like(x)) for side, x in pairs]
    return Scaling(Parts(x, y, rows), units, columns, curvatures, homogeneous, rho)


def _is_homogeneous(problem: Splitting, side: Side, origin: Array) -> Array:
    if side.term.groups is not None:
        return jnp.bool_(False)
    return problem.devices.largest(side.term.imbalance(origin, origin, origin)[1]) == 0


def matching_rho(problem: Splitting, curvatures: list[Array], rows: Array) -> Array:
    """The ρ at which the rows add as much to the curved variables as they have, on average."""
    given = [side.coupling.column_squares(rows) for side in problem.sides]
    counted = [(g > 0) & (h > 0) for g, h in zip(given, curvatures, strict=True)]
    ratios = [
        jnp.where(*v, 0) for v in zip(counted, map(jnp.divide, curvatures, given), strict=True)
    ]
    count = problem.devices.total(*(v.astype(rows.dtype) for v in counted))
    rho = finite(problem.devices.total(*ratios) / count)
    return jnp.where(rho > jnp.finfo(rows.dtype).tiny ** 0.5, rho, 1)


def _row_weights(problem: Splitting, curvatures: list[Array]) -> Array:
    """0 for a row about which nothing is known."""
    # A proximal term that the rows only copy has no unit apart from theirs.
    copied, mixed = jnp.zeros_like(problem.c), []
    for side, own in zip(problem.sides, curvatures, strict=True):
        if not side.coupling.is_diagonal:
            mixed.append((side, own))
        elif side.term.groups is None:
            copied += _inverse(problem.tie(side.coupling.to_rows(own, problem.c.size)))
    if not mixed:
        return _inverse(copied)

    counts = [_nonzeros(side, own, problem.c) for side, own in mixed]
    entries = problem.tie(sum((rows for rows, _ in counts), jnp.sign(copied)))
    is_flat = problem.devices.largest(*curvatures) == 0

    def sweep(state: _Sweeps) -> _Sweeps:
        # Units spread from the curved variables. Where they do not reach, the user's are taken.
        seeded = is_flat | (state.taken >= _SPREADING_SWEEPS)
        seed = jnp.where(seeded, 1 / _typical(problem, state.rows), 0)
        softness = copied
        for (side, own), (_, in_column) in zip(mixed, counts, strict=True):
            given = side.coupling.column_squares(state.rows)
            weights = (own + given) / (jnp.sign(own) + in_column * jnp.sign(given))
            weights = finite(weights)
            weights = weights if side.term.groups is None else side.term.groups.mean(weights)
            softness += side.coupling.row_squares(jnp.where(weights > 0, 1 / weights, seed))
        rows = entries * _inverse(problem.tie(softness))
        settled = seeded & (abs(rows - state.rows) <= _SETTLED * rows).all()
        return _Sweeps(rows, state.taken + 1, settled)

    # If every variable is curved, the first sweep already follows the user's units.
    is_curved = jnp.stack([(own > 0).all() for _, own in mixed]).all()
    is_counted = all(side.coupling.nonzeros for side, _ in mixed)
    most = jnp.where(is_curved, _FEW_SWEEPS, _MOST_SWEEPS if is_counted else 2 * _SPREADING_SWEEPS)
    start = _Sweeps(jnp.zeros_like(problem.c), jnp.int32(0), jnp.bool_(False))
    return finite(repeat(sweep, start, until=lambda state: state.settled, most=most).rows / entries)


def _nonzeros(side: Side, x: Array, rows: Array) -> tuple[Array, Array]:
    """Where they are not known, they are taken to be spread evenly."""
    return side.coupling.nonzeros or (jnp.ones_like(rows), jnp.full_like(x, rows.size / x.size))


def _inverse(v: Array) -> Array:
    return finite(1 / v)


def _typical(problem: Splitting, rows: Array) -> Array:
    """The geometric mean of the positive entries, or 1."""
    known = (rows > 0).astype(rows.dtype)
    logarithms = jnp.log(jnp.where(rows > 0, rows, 1))
    total = problem.devices.sum(jnp.stack([logarithms.sum(), known.sum()]))
    return jnp.exp(total[0] / jnp.maximum(total[1], 1))
