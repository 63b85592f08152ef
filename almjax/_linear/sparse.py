"""Sparse derivatives and a sparse Cholesky factorisation, all inside the compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from .._core.record import record, static
from .._sparsity import detect, patterns, products
from .._sparsity.colouring import LONGEST_SPARSE, outliers
from .._sparsity.patterns import Pattern, TooDense
from .banded import Band
from .compressed import CompressedHessian, CompressedJacobian, Condensation, SparseMatrix
from .frontal import Tree
from .full import Full
from .interface import Backend, LinearSolver, Model

_MOST_BYTES = 2**31  # For one factorisation.
_MOST_TERMS = 2**25  # In JᵀJ; each needs a few indices.
_REFINED_SOLVES = 3
_NARROW = 32  # A band with a front this small is taken without trying a dissection.
_BAND_COST = 4  # Of an operation in the band's plain loops, beside one in LAPACK.
_FRONT_COST = 3e5  # Of the calls to LAPACK that one front needs in a step, in operations.


class Plan(NamedTuple):
    """Which rows of J to keep out of JᵀJ, and how to eliminate the variables."""

    is_dense_row: np.ndarray
    elimination: Band | Tree | Full

    @property
    def work(self) -> float:
        """Operations in one factorisation, at the speed of dense linear algebra."""
        if isinstance(tree := self.elimination, Tree):
            solves = _REFINED_SOLVES if self.is_dense_row.any() else 1
            return tree.work + _FRONT_COST * tree.fronts * solves
        return self.elimination.work * (_BAND_COST if isinstance(self.elimination, Band) else 1)


def _plan(jacobian: Pattern, hessian: Pattern) -> Plan:
    lengths, n = patterns.lengths(jacobian), jacobian.shape[1]
    few, every = outliers(lengths, cost=2), lengths > LONGEST_SPARSE
    plans: list[Plan] = []
    # Many rows of middling length can fill JᵀJ as badly as one long row.
    for is_dense in [few] if np.array_equal(few, every) else [few, every]:
        dense_rows, terms = int(is_dense.sum()), (lengths[~is_dense] ** 2).sum() / 2
        if terms > max(_MOST_TERMS, 64 * n) or 8 * dense_rows * n > _MOST_BYTES:
            continue
        if not plans or n * dense_rows**2 < plans[0].work:
            plans += _plans_with(is_dense, jacobian, hessian)
            plans.sort(key=lambda plan: plan.work)
    if not plans:
        raise TooDense("the rows of the Jacobian are too long")
    return plans[0]


def _plans_with(is_dense_row: np.ndarray, jacobian: Pattern, hessian: Pattern) -> list[Plan]:
    scattered = jacobian[~is_dense_row]
    graph = Pattern(hessian + scattered.T @ scattered)
    in_border = outliers(patterns.lengths(graph), cost=4)
    structure = graph[~in_border][:, ~in_border], in_border, int(is_dense_row.sum())
    band = Band(*structure)
    if band.front_size <= _NARROW:
        return [Plan(is_dense_row, band)]
    full = Full(in_border.size, structure[2])
    return [Plan(is_dense_row, way) for way in (band, Tree(*structure), full)]


class _Factor(NamedTuple):
    factored: Any
    diagonal: Array
    weights: Array


class SparseBackend(Backend):
    def __init__(self, jacobian: Pattern, hessian: Pattern, plan: Plan, reverse_only: bool) -> None:
        self._reverse_only = reverse_only
        self._jacobian = CompressedJacobian(jacobian, plan.is_dense_row)
        self._hessian = CompressedHessian(hessian)
        self._condensation = Condensation(self._hessian.layout, self._jacobian.layout)
        self.elimination = plan.elimination
        self.elimination.place(self._condensation.rows, self._condensation.columns)
        self.products = self._jacobian.products + self._hessian.products
        self._nonzeros = jacobian.nnz + hessian.nnz

    def describe(self) -> tuple[str, int | None]:
        return "Sparse", self._nonzeros

    def jacobian(self, model: Model, x: Array) -> SparseMatrix:
        times = lambda v: products.jacobian_times(model, x, self._reverse_only)(v)
        transpose_times = lambda y: products.jacobian_transpose_times(model, x)(y)
        return self._jacobian.evaluate(times, transpose_times, x.dtype)

    def hessian(self, model: Model, x: Array, y: Array) -> SparseMatrix:
        times = lambda v: products.hessian_times(model, x, y, self._reverse_only)(v)
        return self._hessian.evaluate(times, x.dtype)

    def factor(
        self, hessian: SparseMatrix | None, jacobian: SparseMatrix, diagonal: Array, weights: Array
    ) -> _Factor:
        entries = self._condensation.entries(hessian, jacobian, diagonal, weights)
        dense_rows = jnp.sqrt(weights[jacobian.dense_rows, None]) * jacobian.dense
        return _Factor(self.elimination.factor(entries, dense_rows), diagonal, weights)

    def solve(
        self, hessian: SparseMatrix | None, jacobian: SparseMatrix, factor: _Factor, rhs: Array
    ) -> Array:
        if not isinstance(self.elimination, Tree) or not jacobian.dense_rows.size:
            return self.elimination.solve(factor.factored, rhs)

        # A tree adds the dense rows last, which cancels digits when their weights are large.
        def refine(_: Array, x: Array) -> Array:
            image = factor.diagonal * x + jacobian.transpose_times(
                factor.weights * jacobian.times(x)
            )
            image += 0 if hessian is None else hessian.times(x)
            return x + self.elimination.solve(factor.factored, rhs - image)

        return lax.fori_loop(0, _REFINED_SOLVES, refine, jnp.zeros_like(rhs))


class Analysis(NamedTuple):
    """The structure of a problem, before any table is built."""

    jacobian: Pattern
    hessian: Pattern
    plan: Plan
    reverse_only: bool

    @property
    def terms(self) -> int:
        """How many numbers are gathered to assemble the matrix."""
        lengths = patterns.lengths(self.jacobian)[~self.plan.is_dense_row]
        return int(lengths @ (lengths + 1) + self.hessian.nnz) // 2

    def backend(self) -> SparseBackend:
        return SparseBackend(*self)


class _GivenPattern:
    """A user's pattern, equal to any other with the same entries so that it can key a cache."""

    def __init__(self, name: str, matrix: Any) -> None:
        array = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise ValueError(
                f"Sparse({name}=) must be a SciPy sparse matrix or a 2-D boolean array; "
                f"got {type(matrix).__name__} of shape {array.shape}."
            )
        # A stored zero counts: a matrix evaluated at one point has them where it may be nonzero.
        entries = sparse.coo_array(array)
        self.name, self.pattern = name, patterns.from_pairs(entries.row, entries.col, array.shape)
        self._key = array.shape, self.pattern.indptr.tobytes(), self.pattern.indices.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _GivenPattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"<pattern of shape {self.pattern.shape} with {self.pattern.nnz} entries>"

    def checked(self, shape: tuple[int, int], meaning: str) -> Pattern:
        if self.pattern.shape != shape:
            raise ValueError(
                f"Sparse({self.name}=) has shape {self.pattern.shape}, but must have shape "
                f"{shape}: {meaning}."
            )
        return self.pattern


@record
class Sparse(LinearSolver):
    """Evaluate derivatives by colouring, and factor only what can be nonzero.

    A narrow band, with or without a few dense rows and columns, takes O(n) time and memory. Other
    patterns, such as meshes, are factored by nested dissection, or if they are small as one dense
    matrix. A problem whose factor would exceed 2 GiB is refused.

    Patterns are found from the code of the functions, and hold for every x and every `args`.
    One that you give must include every entry that can be nonzero. If it does not, the steps are
    wrong and the solve is slow or fails.

    Attributes:
        jacobian: The pattern of the Jacobian, as a SciPy sparse matrix or a boolean array. Its
            rows are the equalities and then the inequalities; its columns are the flattened x.
        hessian: The pattern of the Hessian of the Lagrangian. One triangle is enough.
    """

    jacobian: Any = static(None)
    hessian: Any = static(None)

    def __post_init__(self) -> None:
        for name in ("jacobian", "hessian"):
            matrix = getattr(self, name)
            if not isinstance(matrix, _GivenPattern | None):
                object.__setattr__(self, name, _GivenPattern(name, matrix))

    @property
    def trusts_pattern(self) -> bool:
        return self.jacobian is not None or self.hessian is not None

    def seeks_sparsity(self, variables: int) -> bool:
        return True

    def prepare(self, model: Model, x: jax.ShapeDtypeStruct, second_order: bool = True) -> Backend:
        try:
            return analyse(self, model, x, second_order).backend()
        except TooDense as reason:
            raise ValueError(
                f"linear_solver: this problem is too dense for almjax.Sparse(): {reason}. Use "
                "almjax.MatrixFree(), or almjax.Dense() for up to a few thousand variables. If the "
                "problem is sparse, give its patterns as almjax.Sparse(jacobian=, hessian=)."
            ) from None


def analyse(solver: Sparse, model: Model, x: jax.ShapeDtypeStruct, second_order: bool) -> Analysis:
    """Find the patterns and plan the factorisation, or raise `TooDense`."""
    n, m = x.size, jax.eval_shape(model, x)[1].size
    if solver.jacobian is None:
        jacobian = detect.jacobian_pattern(model, x)
    else:
        jacobian = solver.jacobian.checked(
            (m, n), "the equalities and inequalities by the variables"
        )
    if not second_order:
        hessian = patterns.empty(n, n)
    elif solver.hessian is None:
        hessian = detect.hessian_pattern(model, x)
    else:
        triangle = solver.hessian.checked((n, n), "the variables by the variables")
        hessian = Pattern(triangle + triangle.T)

    plan = _plan(jacobian, hessian)
    needed = plan.elimination.storage * x.dtype.itemsize
    if needed > _MOST_BYTES:
        raise TooDense(f"its factor needs {needed / 2**30:.1f} GiB")
    return Analysis(jacobian, hessian, plan, products.is_reverse_only(model, x))
