"""The field `hess_inv`, which SciPy's BFGS and L-BFGS-B give."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array
from scipy.sparse.linalg import LinearOperator

from .._transforms.jit import jit_numbers
from .differences import Differences
from .host import Evaluator

_MOST_FORMED = 500  # Variables. Up to here the Hessian of a traced function is formed in full.
_LEAST_STEP = 1e-6  # Over a step below this share of the longest, the gradient shows its noise.
_MOST_DENSE = 5000  # Beyond so many variables, an estimate is an operator in any case.
_PAIRS = 10  # Beyond that, a limited-memory estimate rests on its products with so many vectors.


class _Operator(LinearOperator):
    """A matrix, with the interface of L-BFGS-B's `hess_inv`."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self._matrix @ v

    _rmatvec = _matvec

    def todense(self) -> np.ndarray:
        return self._matrix.copy()


def of_host(evaluator: Evaluator, as_operator: bool) -> Any:
    """Return the BFGS estimate from the gradients that the solve asked for, as SciPy does."""
    points, gradients = map(np.array, zip(*evaluator.gradients, strict=True))
    steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    lengths = abs(steps).max(axis=1)
    clear = lengths > _LEAST_STEP * lengths.max(initial=0)
    return _estimate(steps[clear], changes[clear], as_operator)


def of_traced(
    objective: Callable[[Array], Array],
    x: np.ndarray,
    box: np.ndarray,
    *,
    exact: bool,
    as_operator: bool,
) -> Any:
    """Return the Hessian's pseudo-inverse. Unless `exact`, differences of gradients give it."""
    if exact and x.size > _MOST_FORMED:
        steps = np.random.default_rng(0).normal(size=(_PAIRS, x.size))
        return _estimate(steps, np.asarray(_products(objective, x, steps)), as_operator)
    if exact:
        hessian = np.asarray(_products(objective, x, np.eye(x.size)))
    else:
        gradient = lambda x: np.asarray(_gradient(objective, x))
        hessian = Differences(x, box)(gradient, x, gradient(x))
    if not np.isfinite(hessian).all():
        inverse = np.full_like(hessian, np.nan)
    else:
        sizes = np.sqrt(abs(hessian.diagonal()))
        scale = np.outer(*[1 / np.where(sizes > 0, sizes, 1)] * 2)
        inverse = scale * np.linalg.pinv(scale * (hessian + hessian.T) / 2, hermitian=True)
    return _Operator(inverse) if as_operator else inverse


def _estimate(steps: np.ndarray, changes: np.ndarray, as_operator: bool) -> Any:
    curved = np.sum(steps * changes, axis=1) > 0
    operator = scipy.optimize.LbfgsInvHessProduct(steps[curved], changes[curved])
    return operator if as_operator or steps.shape[1] > _MOST_DENSE else operator.todense()


@jit_numbers
def _gradient(objective: Callable[[Array], Array], x: Array) -> Array:
    return jax.grad(objective)(x)


@jit_numbers
def _products(objective: Callable[[Array], Array], x: Any, vectors: Any) -> Array:
    return jax.vmap(lambda v: jax.jvp(jax.grad(objective), (x,), (v,))[1])(vectors)
