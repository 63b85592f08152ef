"""The default choice of linear solver."""

import contextlib

import jax

from .._core.record import record
from .._sparsity.patterns import TooDense
from .dense import Dense
from .interface import Backend, LinearSolver, Model
from .matrix_free import MatrixFree
from .quasi_newton import QuasiNewton
from .sparse import Sparse, analyse

_SMALL = 24  # Variables. Up to here nothing is analysed.
_FULL_BFGS = 300  # Variables. Up to here the BFGS matrix is formed in full.
_LARGEST_DENSE = 2**28  # Bytes in one dense matrix.
_TERM_COST = 30  # One gathered term of JᵀJ, in multiplications of a dense product.


@record
class Auto(LinearSolver):
    """`Dense` for a small problem. Otherwise `Sparse` if that is less work, `Dense` if its
    matrices fit in 256 MiB each, and `MatrixFree` if they do not."""

    def seeks_sparsity(self, variables: int) -> bool:
        return variables > _SMALL

    def prepare(self, model: Model, x: jax.ShapeDtypeStruct, second_order: bool = True) -> Backend:
        n, m = x.size, jax.eval_shape(model, x)[1].size
        dense_work = n * n * (n / 3 + m)
        fits = _fits_densely(model, x)
        if fits and n <= _SMALL:
            return Dense().prepare(model, x, second_order)
        with contextlib.suppress(TooDense):
            analysis = analyse(Sparse(), model, x, second_order)
            if not fits or analysis.plan.work + _TERM_COST * analysis.terms < dense_work / 2:
                return analysis.backend()
        return (Dense() if fits else MatrixFree()).prepare(model, x, second_order)


def quasi_newton(solver: LinearSolver, model: Model, x: jax.ShapeDtypeStruct) -> QuasiNewton:
    if isinstance(solver, Auto) and x.size <= _FULL_BFGS and _fits_densely(model, x):
        solver = Dense()
    return QuasiNewton(solver.prepare(model, x, second_order=False))


def _fits_densely(model: Model, x: jax.ShapeDtypeStruct) -> bool:
    rows = jax.eval_shape(model, x)[1].size
    return x.size * max(x.size, rows) * x.dtype.itemsize <= _LARGEST_DENSE


def for_derived_problem(solver: LinearSolver) -> LinearSolver:
    """The same kind of solver, without the patterns or preconditioner that the user gave it."""
    if isinstance(solver, Sparse):
        return Sparse()
    return solver if getattr(solver, "preconditioner", None) is None else Auto()
