"""The entry points `solve` and `least_squares`."""

import types
from collections.abc import Callable
from typing import Any

from jax.typing import DTypeLike

from .._inputs.options import BFGS, Fit, Implicit, Options
from .._inputs.request import make_request
from .._linear.interface import LinearSolver
from .._methods.interface import Method
from .._methods.presets import MALM
from .._solution import Multipliers, Solution
from .answer import answer_request, with_fixed_leaves

PyTree = Any


class _Required:
    """The default of `x0`, which stands in the place of `c` if that is left out."""

    def __repr__(self) -> str:
        return "<required>"


_REQUIRED = _Required()


def solve(
    f: Callable[..., Any],
    c: Callable[..., Any] | PyTree = None,
    x0: PyTree = _REQUIRED,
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
    warm_start: Solution | Multipliers | None = None,
    has_aux: bool = False,
    history: int = 0,
    verbose: bool = False,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    ineq_bounds: tuple[PyTree, PyTree] = (0, None),
    derivative: Implicit = Implicit(),  # noqa: B008 (immutable)
    hessian: BFGS | None = None,
    precision: DTypeLike | None = None,
    x_scale: PyTree = None,
) -> Solution:
    """Minimise f(x) + |c(x)|²/(2ω) subject to g(x) ≥ 0 and lower ≤ x ≤ upper.

    ω = 0 means c(x) = 0. A plain call starts at once, and `jax.jit` buys speed. It works under
    `vmap`, `scan` and `grad` too. A solve that fails returns a status and does not raise.

    Examples:
        >>> import jax.numpy as jnp, almjax
        >>> sol = almjax.solve(jnp.sum, lambda x: x @ x - 2, [-2.0, 0.5])
        >>> print(sol.x.round(3))
        [-1. -1.]

    Args:
        f: The objective, `f(x, *args) -> scalar`.
        c: The equalities, `c(x, *args) -> pytree of arrays`, or None. Any number of rows.
            It may be left out, as in `solve(f, x0)` or `solve(f, x0=x0, ineq=g)`.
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
        tol: The tolerance on `Solution.residuals`. None is 1e-8, or 1e-5 for a solve in float32.
        max_steps: The most steps in all. None leaves it to the method: 1,000 for `MALM`.
        warm_start: An earlier solution, whose multipliers and ω̃ are reused. Pass its `x` as x0.
            Or `Multipliers` of your own.
        has_aux: Whether f returns `(value, aux)`.
        history: How many iterations to record in `Solution.history`.
        verbose: Whether to print a table of the iterations.
        progress: Whether to show a progress bar. Needs the `progress` extra.
        callback: `callback(step, x, entry)` runs on the host before each step and at the end, with
            NumPy values and one entry of a `History`. Returning True stops the solve.
        ineq_bounds: `(lower, upper)` for lower ≤ g ≤ upper, each a scalar or a pytree prefix of
            g's output. As in `bounds`, None and ±inf mean no limit, and the two may be equal.
        derivative: An `Implicit`, which says how to differentiate.
        hessian: `BFGS()` for a quasi-Newton one. None is exact, if JAX can take it.
        precision: The dtype of the arithmetic, `jnp.float32` or `jnp.float64`. None is float64
            wherever the model and the device allow, even if JAX is set to float32. Results come
            back in the dtypes of x0.
        x_scale: The size of a typical change in each variable: a positive number, or a pytree
            prefix of x0. It may be traced. None, also for one leaf, leaves it to be estimated.

    Returns:
        A `Solution`.
    """
    options = Options(
        omega=omega,
        ineq=ineq,
        ineq_omega=ineq_omega,
        bounds=bounds,
        method=method,
        linear_solver=linear_solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        has_aux=has_aux,
        history=history,
        verbose=verbose,
        progress=progress,
        callback=callback,
        ineq_bounds=ineq_bounds,
        derivative=derivative,
        hessian=hessian,
        precision=precision,
        x_scale=x_scale,
    )
    return solve_with(f, c, x0, args, options)


def least_squares(
    residuals: Callable[..., Any],
    c: Callable[..., Any] | PyTree = None,
    x0: PyTree = _REQUIRED,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    covariance: bool = False,
    **options: Any,
) -> Solution:
    """Solve with f = |residuals|²/2, by Levenberg-Marquardt steps and first derivatives alone.

    The Hessian of the Lagrangian is replaced by JᵀJ, where J is the residuals' Jacobian. That
    converges fast when the residuals and multipliers are small at the solution, and linearly
    otherwise. At the end, differences of the Jacobian tell a minimum from a saddle.
    Differentiating the solution does use second derivatives.

    Args:
        residuals: `residuals(x, *args) -> pytree of arrays`.
        c: As for `solve`.
        x0: As for `solve`.
        args: As for `solve`.
        loss: The ρ in f = Σ C² ρ(r²/C²) / 2, as in SciPy: `"linear"`, `"soft_l1"`, `"huber"`,
            `"cauchy"` or `"arctan"`. In this order they care less and less about outliers.
        f_scale: C, the size of residual at which outliers begin. It may be traced.
        covariance: Whether to fill in `Solution.covariance`. That takes a dense Jacobian.
        **options: Any keyword argument of `solve`.

    Returns:
        A `Solution` whose `fun` is f, which SciPy calls `cost`.
    """
    checked = Options.passed_to("least_squares", options)
    return solve_with(residuals, c, x0, args, checked, Fit.checked(loss, f_scale, covariance))


def solve_with(
    f: Callable[..., Any],
    c: Any,
    x0: PyTree,
    args: Any,
    options: Options,
    fit: Fit | None = None,
) -> Solution:
    if x0 is _REQUIRED:
        if c is None or isinstance(c, types.FunctionType):
            raise TypeError("x0, the starting point, is missing.")
        c, x0 = None, c
    request, fixed_leaves = make_request(f, c, x0, args, options, fit)
    return with_fixed_leaves(answer_request(request), fixed_leaves)
