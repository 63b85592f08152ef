"""The entry points `solve` and `least_squares`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._checks import check_callable, check_stopping
from ._linear.interface import LinearSolver
from ._methods.interface import Method
from ._methods.presets import MALM
from ._request import Request, answer_request
from ._solution import Solution
from ._user.arguments import as_arguments, as_floats, checked_bounds, checked_omega
from ._user.variables import separate

PyTree = Any
_EXPECTED: dict[str, tuple[Any, str]] = {
    "method": (Method, "an instance such as almjax.MALM()"),
    "linear_solver": ((type(None), LinearSolver), "an instance such as almjax.Sparse(), or None"),
    "warm_start": (Solution | None, "an earlier Solution, or None"),
    **dict.fromkeys(("has_aux", "verbose", "progress"), (int | np.bool_, "True or False")),
}


def solve(
    f: Callable[..., Any],
    c: Callable[..., Any] | None,
    x0: PyTree,
    args: Any = (),
    *,
    omega: PyTree = 0.0,
    ineq: Callable[..., Any] | None = None,
    ineq_omega: PyTree = 0.0,
    bounds: tuple[PyTree, PyTree] | None = None,
    method: Method = MALM(),  # noqa: B008 (immutable)
    linear_solver: LinearSolver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    warm_start: Solution | None = None,
    has_aux: bool = False,
    history: int = 0,
    verbose: bool = False,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
) -> Solution:
    """Minimise f(x) + |c(x)|²/(2ω) subject to g(x) ≥ 0 and lower ≤ x ≤ upper.

    ω = 0 means c(x) = 0. The solve is compiled on first use, and works under `jit`, `vmap`,
    `scan` and `grad`. It is compiled again for new function objects, so pass changing data in
    `args`. A solve that fails returns a status and does not raise.

    Examples:
        >>> import jax.numpy as jnp, almjax
        >>> sol = almjax.solve(jnp.sum, lambda x: x @ x - 2, [-2.0, 0.5])
        >>> print(sol.x.round(3))
        [-1. -1.]

    Args:
        f: The objective, `f(x, *args) -> scalar`.
        c: The equalities, `c(x, *args) -> pytree of arrays`, or None. Any number of rows.
        x0: The starting point: any pytree, or a list of numbers for one array. It need not be
            feasible. Integers become floats. PRNG keys, masks and leaves that are not numbers
            are passed through.
        args: A tuple of further arguments for f, c and ineq. Arrays and numbers are traced.
        omega: ω ≥ 0: a scalar, or one for each row as a pytree prefix of c's output.
        ineq: The inequalities, `g(x, *args) ≥ 0`, or None.
        ineq_omega: Like `omega`, for g. A row with ω > 0 costs min(g, 0)²/(2ω).
        bounds: `(lower, upper)`, each a scalar or a pytree prefix of x0. None and ±inf mean no
            bound; lower = upper fixes a variable. No function is evaluated outside them.
        method: `MALM()` or another method.
        linear_solver: `Dense()`, `Sparse()` or `MatrixFree()`. None chooses from the problem.
        tol: The tolerance on `Solution.residuals`. None is 1e-8 in float64 and 1e-5 in float32.
        max_steps: The most steps in all. None leaves it to the method: 1,000 for `MALM`.
        warm_start: An earlier solution, whose multipliers and ω̃ are reused. Pass its `x` as x0.
        has_aux: Whether f returns `(value, aux)`.
        history: How many iterations to record in `Solution.history`.
        verbose: Whether to print a table of the iterations.
        progress: Whether to show a progress bar. Needs the `progress` extra.
        callback: `callback(step, x, entry)` runs on the host before each step and at the end, with
            NumPy values and one entry of a `History`. Returning True stops the solve.

    Returns:
        A `Solution`.
    """
    return _answer(checked_request(locals(), least_squares=False))


def least_squares(
    residuals: Callable[..., Any],
    c: Callable[..., Any] | None,
    x0: PyTree,
    args: Any = (),
    **options: Any,
) -> Solution:
    """Solve with f = |residuals|²/2, by Levenberg-Marquardt steps and first derivatives alone.

    The Hessian of the Lagrangian is replaced by RᵀR, where R is the residuals' Jacobian. That
    converges fast when the residuals and multipliers are small at the solution, and linearly
    otherwise. Success then promises a stationary point, with no test of curvature.
    Differentiating the solution does use second derivatives.

    Args:
        residuals: `residuals(x, *args) -> pytree of arrays`.
        c: As for `solve`.
        x0: As for `solve`.
        args: As for `solve`.
        **options: Any keyword argument of `solve`.

    Returns:
        A `Solution` whose `fun` is |residuals|²/2.
    """
    given = with_defaults("least_squares", options) | {
        "f": residuals,
        "c": c,
        "x0": x0,
        "args": args,
    }
    return _answer(checked_request(given, least_squares=True))


def with_defaults(caller: str, options: dict[str, Any]) -> dict[str, Any]:
    """Every keyword argument of `solve`."""
    defaults = solve.__kwdefaults__ or {}
    if unknown := options.keys() - defaults.keys():
        raise TypeError(f"{caller}() got an unexpected keyword argument {unknown.pop()!r}")
    return defaults | options


def checked_request(given: dict[str, Any], least_squares: bool) -> Request:
    """Check the arguments of `solve`, and give their numbers types that do not vary by call."""
    _check_types(given, least_squares)
    method, warm, tol = given["method"], given["warm_start"], given["tol"]
    max_steps = method._default_max_steps() if given["max_steps"] is None else given["max_steps"]
    check_stopping(tol, max_steps)
    x0, passengers = separate(given["x0"])
    checked = {
        "x0": x0,
        "passengers": passengers,
        "args": as_arguments(given["args"]),
        "omega": checked_omega("omega", given["omega"]),
        "ineq_omega": checked_omega("ineq_omega", given["ineq_omega"]),
        "bounds": checked_bounds(given["bounds"], x0, passengers is not None),
        "linear_solver": given["linear_solver"] or method._default_linear_solver(),
        "tol": as_floats(1.0 if tol is None else tol),
        "default_tol": np.bool_(tol is None),
        "max_steps": max_steps if isinstance(max_steps, jax.Array) else np.int32(max_steps),
        "warm_start": warm and (warm.multipliers.eq, warm.multipliers.ineq, warm._omega_tilde),
    }
    return Request(**given | checked, least_squares=least_squares)


def _answer(request: Request) -> Solution:
    solution = answer_request(request)
    if request.passengers is None:
        return solution
    return dataclasses.replace(solution, x=request.passengers.rejoin(solution.x))


def _check_types(given: dict[str, Any], least_squares: bool) -> None:
    check_callable("residuals" if least_squares else "f", given["f"])
    for name in ("c", "ineq", "callback"):
        check_callable(name, given[name], optional=True)
    for name, (kind, wanted) in _EXPECTED.items():
        if not isinstance(given[name], kind):
            raise TypeError(f"{name} must be {wanted}, not {given[name]!r}.")
    if type(given["history"]) is not int or given["history"] < 0:
        raise TypeError(
            f"history must be a number of entries, such as 100, not {given['history']!r}."
        )
