"""The arguments of `minimize` that steer the search."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._core.checks import check_scalar, check_values, numbers_as_array
from .._methods.interface import Method
from .._methods.presets import MALM
from .differences import Steps

_DERIVATIVE_FREE = "nelder-mead", "powell", "cobyla", "cobyqa"
_NAMES = (
    "cg bfgs newton-cg l-bfgs-b tnc slsqp trust-constr dogleg trust-ncg trust-exact trust-krylov"
)
_USED = "maxiter disp verbose ftol gtol eps finite_diff_rel_step"
# These tune parts of SLSQP and trust-constr that have no counterpart here.
_IGNORED = """iprint workers xtol barrier_tol sparse_jacobian
    initial_constr_penalty initial_tr_radius initial_barrier_parameter initial_barrier_tolerance
    factorization_method"""
_METHODS, _OPTIONS = frozenset(_NAMES.split()), frozenset(_USED.split() + _IGNORED.split())
_DEFAULT_METHOD = MALM()
_MOST_STEPS = 2**31 - 1


class Search(NamedTuple):
    """The arguments of `solve` with these names."""

    method: Method
    tol: float | None
    max_steps: int
    verbose: bool


def is_for_scipy(method: Any) -> bool:
    """Whether the user wants a method without derivatives, or gives a function as one."""
    if isinstance(method, str):
        return method.lower() in _DERIVATIVE_FREE
    return callable(method) and not isinstance(method, type)


def read_steps(options: Any, n: int) -> Steps:
    """Return the steps of finite differences that `options` asks for."""

    def read(key: str) -> np.ndarray | None:
        if (value := (options or {}).get(key)) is None:
            return None
        value, name = numbers_as_array(value), f"options['{key}']"
        check_values(name, value, lambda v: (v > 0) & (v < np.inf), "positive")
        if np.size(value) not in (1, n):
            raise ValueError(f"{name} must be one number or {n}, but has {np.size(value)}.")
        return np.ravel(value).astype(float)

    return Steps(read("eps"), read("finite_diff_rel_step"))


def read_start(x0: Any) -> np.ndarray:
    try:
        vector = np.atleast_1d(np.asarray(x0))
        vector = vector.astype(float, casting="unsafe" if vector.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"x0 must be real numbers, not {x0!r}. solve takes pytrees.") from None
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"x0 must be a non-empty vector, but has shape {vector.shape}.")
    return vector


def read_search(method: Any, tol: Any, options: Any) -> Search:
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, not {options!r}.")
    options = {key: value for key, value in (options or {}).items() if value is not None}
    if unknown := sorted(map(str, options.keys() - _OPTIONS)):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    method = _read_method(method)
    given = {f"options['{key}']": options.get(key) for key in ("gtol", "ftol")} | {"tol": tol}
    tolerances = [_number(name, value) for name, value in given.items() if value is not None]
    steps = _number("options['maxiter']", options.get("maxiter", method._default_max_steps()))
    # In SciPy a zero switches off one stopping test, and leaves the others.
    tol = next(filter(None, tolerances), None)
    if tol == np.inf:
        raise ValueError("tol, gtol and ftol must be finite.")
    verbose = bool(options.get("disp") or options.get("verbose"))
    return Search(method, tol, int(min(steps, _MOST_STEPS)), verbose)


def _read_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if method is None or str(method).lower() in _METHODS:
        return _DEFAULT_METHOD
    raise ValueError(
        "method must be one of SciPy's names, a function or an instance such as almjax.ALM(), "
        f"not {method!r}."
    )


def _number(name: str, value: Any) -> float:
    if getattr(value, "size", None) == 1:
        value = value.item()
    check_scalar(name, value, lambda v: v >= 0, "non-negative")
    return float(value)
