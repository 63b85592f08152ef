"""Products and triangular factors, by the BLAS and LAPACK that NumPy and SciPy bring."""

import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .arithmetic import Kernel, Rule


def _dot_general(
    ins: list[Any], out: Any, *, dimension_numbers: Any, precision: Any, **_: Any
) -> Kernel | None:
    names_algorithm = not (precision is None or type(precision) is tuple)
    if names_algorithm or not ins[0].dtype == ins[1].dtype == out.dtype:
        return None
    (left, right), (left_batch, right_batch) = dimension_numbers
    if not left_batch and len(left) == 1 and max(ins[0].ndim, ins[1].ndim) <= 2:
        return lambda a, b: (a if left[0] else a.T) @ (b.T if right[0] else b)

    free = lambda aval, *taken: [k for k in range(aval.ndim) if k not in taken]
    first = _as_matrices(ins[0], left_batch, free(ins[0], *left, *left_batch), left)
    second = _as_matrices(ins[1], right_batch, right, free(ins[1], *right, *right_batch))
    return lambda a, b: (first(a) @ second(b)).reshape(out.shape)[()]


def _as_matrices(aval: Any, *groups: Any) -> Kernel:
    """Merges each group of axes into one."""
    order = [axis for group in groups for axis in group]
    shape = [math.prod(aval.shape[axis] for axis in group) for group in groups]
    return lambda x: x.transpose(order).reshape(shape)


def _is_real_matrix(aval: Any) -> bool:
    return aval.ndim == 2 and aval.size > 0 and aval.dtype.char in "fd"


def _cholesky(ins: list[Any], out: Any) -> Kernel | None:
    if not _is_real_matrix(out):
        return None
    potrf = get_lapack_funcs("potrf", dtype=out.dtype)

    def cholesky(x: Any) -> Any:
        factor, failed = potrf(x, lower=True)
        return np.full_like(x, np.nan) if failed else factor

    return cholesky


def _triangular_solve(ins: list[Any], out: Any, **p: Any) -> Kernel | None:
    if not _is_real_matrix(out):
        return None
    trsm = get_blas_funcs("trsm", dtype=out.dtype)
    flags = not p["left_side"], p["lower"], p["transpose_a"], p["unit_diagonal"]
    return lambda a, b: trsm(1, a, b, *flags)


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
