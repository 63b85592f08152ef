"""Multifrontal Cholesky factorisation on a nested dissection, for general patterns.

Each node of the tree has a dense front: its own variables, which it eliminates, and the boundary
of later ones that they touch. The fronts of a level are padded to one size and handled as a
batch, so the program grows with the depth of the tree and not with the number of nodes.

The root holds the first separator, the dense columns, and an unknown z = U x for each dense row,
in [A Uᵀ; U −I]. It eliminates z first, which leaves the Schur complement of A + UᵀU. So the dense
rows can make up for what A lacks in the root's variables, but the rest of A must be definite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.platforms import with_accelerator_version
from .._sparsity import ordering, patterns
from .._sparsity.patterns import Pattern
from .tables import Indices, Table, ranks, take, with_zero

_LEAF_SIZE = 48


class Panel(NamedTuple):
    """The columns of L for a batch of fronts."""

    triangle: Array
    below: Array


class _Level:
    """The fronts at one depth. A front's slots are its pivots, its boundary and one spare."""

    def __init__(self, nodes: int, n: int, own: np.ndarray, boundary: np.ndarray) -> None:
        """`own` and `boundary` hold sorted keys, node * n + variable."""
        own_rank, own_sizes = ranks(own // n, nodes)
        boundary_rank, boundary_sizes = ranks(boundary // n, nodes)
        self.nodes, self.pivots = nodes, max(int(own_sizes.max()), 1)
        self.size = self.pivots + int(boundary_sizes.max()) + 1
        self.variables = np.full((nodes, self.size), n)
        self.variables[own // n, own_rank] = own % n
        self.variables[boundary // n, self.pivots + boundary_rank] = boundary % n
        keys = np.concatenate([own, boundary, [nodes * n]])
        slots = np.concatenate([own_rank, self.pivots + boundary_rank, [self.size - 1]])
        order = np.argsort(keys)
        self._n, self._keys, self._slots = n, keys[order], slots[order]

    def slots(self, nodes: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Where variables sit in the fronts of `nodes`; the spare slot for those that do not."""
        keys = nodes * self._n + variables
        at = np.searchsorted(self._keys, keys)
        found = (self._keys[at] == keys) & (variables < self._n)
        return np.where(found, self._slots[at], self.size - 1)


class _Tables(NamedTuple):
    """How one level is assembled, and tied to the level below it."""

    entries: Indices
    destinations: Indices
    pivots: Indices
    padding: Table
    in_children: Indices | None
    """Each slot's place in the boundary of each child: (2, nodes, slots)."""
    of_children: Indices | None
    """The place of each child's boundary among the slots of the level."""


class Tree:
    """The plan for one pattern. `graph` joins the variables outside the border."""

    def __init__(self, graph: Pattern, in_border: np.ndarray, dense_rows: int) -> None:
        self._n, self._dense_rows = in_border.size, dense_rows
        total = self._n + dense_rows
        inner = np.flatnonzero(~in_border)
        self._level, self._node = np.zeros(total, int), np.zeros(total, int)
        self._level[inner], self._node[inner] = ordering.dissect(graph, _LEAF_SIZE)
        everywhere = np.setdiff1d(np.arange(total), inner)
        i, j = (inner[end] for end in patterns.pairs(graph))

        self._levels: list[_Level] = []  # From the leaves up.
        boundary = np.zeros(0, int)
        for depth in range(self._level.max(), -1, -1):
            here = self._level[i] == depth
            nodes = [boundary // total // 2, self._node[i[here]]]
            nodes.append(np.repeat(np.arange(2**depth), everywhere.size))
            touched = np.concatenate([boundary % total, j[here], np.tile(everywhere, 2**depth)])
            keys = np.concatenate(nodes) * total + touched
            boundary = np.unique(keys[self._level[touched] < depth])
            (own,) = np.nonzero(self._level == depth)
            own = np.sort(self._node[own] * total + own)
            self._levels.append(_Level(2**depth, total, own, boundary))
        self.storage = sum(v.nodes * v.size * v.pivots for v in self._levels)
        self.storage += 2 * max(v.nodes * v.size**2 for v in self._levels)
        self.fronts = sum(v.nodes for v in self._levels)
        self.work = sum(v.nodes * v.size**2 * v.pivots for v in self._levels)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Prepare to receive these entries of one triangle."""
        n, total = self._n, self._level.size
        dense_rows, dense_columns = np.indices((self._dense_rows, n)).reshape(2, -1)
        rows, columns = np.append(rows, n + dense_rows), np.append(columns, dense_columns)
        deeper = np.where(self._level[rows] > self._level[columns], rows, columns)
        self._tables, solved_at, start = [], np.zeros(total + 1, int), 0
        for k, level in enumerate(self._levels):
            (entries,) = np.nonzero(self._level[deeper] == len(self._levels) - 1 - k)
            nodes = self._node[deeper[entries]]
            a, b = level.slots(nodes, rows[entries]), level.slots(nodes, columns[entries])
            destinations = (nodes * level.size + np.maximum(a, b)) * level.pivots + np.minimum(a, b)
            order = np.argsort(destinations)
            pivots = level.variables[:, : level.pivots]
            solved_at[pivots.ravel()] = start + np.arange(pivots.size)
            start += pivots.size
            self._tables.append(
                _Tables(
                    Indices(entries[order]),
                    Indices(destinations[order]),
                    Indices(np.minimum(pivots, n)),
                    Table(pivots == total),
                    *(_ties(level, self._levels[k - 1]) if k else (None, None)),
                )
            )
        self._restore = Indices(solved_at[:n])

    def factor(self, entries: Array, dense_rows: Array) -> list[Panel]:
        """Factor the matrix of `entries` plus dense_rowsᵀ dense_rows."""
        entries = jnp.concatenate([entries, dense_rows.ravel()])
        panels: list[Panel] = []
        update = jnp.zeros((0, 0, 0), entries.dtype)
        for level, tables in zip(self._levels, self._tables, strict=True):
            nodes, size, pivots = level.nodes, level.size, level.pivots
            own = jnp.zeros(nodes * size * pivots, entries.dtype)
            own = own.at[tables.destinations.read()].set(
                tables.entries.of(entries),
                indices_are_sorted=True,
                unique_indices=True,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
            own = own.reshape(nodes, size, pivots)
            first, rest = slice(pivots), slice(pivots, None)
            padding = tables.padding.read()[:, None] * jnp.eye(pivots, dtype=entries.dtype)
            block = own[:, first] + padding + _inherited(update, tables, first, first)
            if nodes == 1:
                return panels + self._factor_root(block)
            panel = _eliminate(block, own[:, rest] + _inherited(update, tables, rest, first))
            update = _inherited(update, tables, rest, rest) - panel.below @ panel.below.mT
            panels.append(panel)
        raise AssertionError("the last level is the root")

    def _factor_root(self, block: Array) -> list[Panel]:
        rows = self._dense_rows
        size = block.shape[1] - rows
        capacitance = jnp.eye(rows, dtype=block.dtype) - block[:, size:, size:]
        z = _eliminate(capacitance, block[:, size:, :size].mT)
        return [z, _eliminate(block[:, :size, :size] + z.below @ z.below.mT, block[:, :0, :size])]

    def solve(self, factor: list[Panel], rhs: Array) -> Array:
        rhs = with_zero(rhs)
        halfway, passed = [], jnp.zeros((0, 0), rhs.dtype)
        for k, (level, tables) in enumerate(zip(self._levels, self._tables, strict=True)):
            front = jnp.pad(tables.pivots.of(rhs), ((0, 0), (0, level.size - level.pivots)))
            if tables.in_children is not None:
                children = jnp.arange(2 * level.nodes, dtype=jnp.int32).reshape(-1, 2).T[..., None]
                places = children * passed.shape[1] + tables.in_children.read()
                front += jnp.add(*take(passed.ravel(), places))
            if level.nodes > 1:
                halfway.append(_substitute(factor[k], front[:, : level.pivots]))
                passed = front[:, level.pivots :] - jnp.matvec(factor[k].below, halfway[k])

        solved = [self._solve_root(factor[-2], factor[-1], front[:, :-1])]
        front = jnp.pad(solved[0], ((0, 0), (0, 1)))
        for k in reversed(range(len(halfway))):
            in_parents = self._tables[k + 1].of_children
            assert in_parents is not None
            boundary = in_parents.of(front.ravel())
            known = jnp.vecmat(boundary, factor[k].below)
            solved.insert(0, _substitute(factor[k], halfway[k] - known, transpose=True))
            front = jnp.concatenate([solved[0], boundary], axis=1)
        return self._restore.of(jnp.concatenate([part.ravel() for part in solved]))

    def _solve_root(self, z: Panel, x: Panel, rhs: Array) -> Array:
        size = x.triangle.shape[1]
        half = _substitute(z, rhs[:, size:])
        condensed = rhs[:, :size] + jnp.matvec(z.below, half)
        solution = _substitute(x, _substitute(x, condensed), transpose=True)
        sums = _substitute(z, jnp.vecmat(solution, z.below) - half, transpose=True)
        return jnp.concatenate([solution, sums], axis=1)


def _ties(level: _Level, below: _Level) -> tuple[Indices, Indices]:
    nodes = np.arange(level.nodes)[:, None]
    in_children = [below.slots(2 * nodes + side, level.variables) for side in (0, 1)]
    parents = np.arange(below.nodes)[:, None] // 2
    slots = level.slots(parents, below.variables[:, below.pivots :])
    return Indices(np.stack(in_children) - below.pivots), Indices(parents * level.size + slots)


def _inherited(update: Array, tables: _Tables, rows: slice, columns: slice) -> Array | float:
    """One block of the children's Schur complements, in the slots of their parents."""
    if tables.in_children is None:
        return 0.0
    children, size, _ = update.shape
    total: Array | float = 0.0
    for side, places in enumerate(tables.in_children.read()):
        child = jnp.arange(side, children, 2, dtype=jnp.int32)[:, None, None]
        flat = (child * size + places[:, rows, None]) * size + places[:, None, columns]
        total += take(update.ravel(), flat)
    return total


def _each_front(function: Callable[..., list[Array]], *batches: Array) -> list[Array]:
    """Apply `function` to the fronts of a level: in turn on a CPU, and at once on an accelerator.

    Given a batch for LAPACK, jaxlib blocks a thread of its pool until the others have done the
    work, and two solves running at once can block them all.
    """
    at_once = jax.vmap(function)
    if len(batches[0]) == 1:
        return at_once(*batches)
    in_turn = lambda *batches: lax.map(lambda front: function(*front), batches)
    return list(with_accelerator_version(in_turn, at_once)(*batches))


def _eliminate(blocks: Array, below: Array) -> Panel:
    def one(block: Array, below: Array) -> list[Array]:
        lower = lax.linalg.cholesky(block, symmetrize_input=False)
        return [lower, lax.linalg.triangular_solve(lower, below, lower=True, transpose_a=True)]

    return Panel(*_each_front(one, blocks, below))


def _substitute(panel: Panel, rhs: Array, transpose: bool = False) -> Array:
    def one(lower: Array, b: Array) -> list[Array]:
        # A row-major L is a column-major Lᵀ: solving with that spares LAPACK a copy of the factor.
        form = {"left_side": True, "lower": False, "transpose_a": not transpose}
        return [lax.linalg.triangular_solve(lower.T, b, **form)]

    return _each_front(one, panel.triangle, rhs)[0]
