"""One call of `solve`, checked and staged, as the input of the compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.checks import check_callable, numbers_as_array
from .._core.precision import Precision
from .._core.record import record, static
from .._core.trees import is_numeric
from .._linear.interface import LinearSolver
from .._methods.interface import Method
from .._solution import Multipliers, Solution
from .._status import Status
from .._transforms.derivative import Convention
from .arguments import (
    as_arguments,
    as_floats,
    checked_bounds,
    checked_limits,
    checked_omega,
    checked_scales,
)
from .flat import Functions, stage_functions
from .options import Fit, Options, convention_of
from .precision import in_best_precision
from .variables import FixedLeaves, separate

PyTree = Any


@record
class Request:
    """Its numbers have types that do not vary by call, so that new values compile nothing."""

    functions: Functions
    x0: PyTree
    """Only the variables."""
    omega: PyTree
    ineq_omega: PyTree
    bounds: tuple[PyTree, PyTree] | None
    ineq_bounds: tuple[PyTree, PyTree] | None
    """None for g ≥ 0."""
    x_scale: PyTree
    smoothing: Any
    """None for none."""
    method: Method
    tol: Any
    default_tol: Any
    max_steps: Any
    multipliers: list[Any]
    """Of the rows, from a warm start. Zeros for a cold one, so that both share a program."""
    omega_tilde: Any
    last_status: Any
    """That of the warm start, or SUCCESS if there is none."""
    callback: Callable[..., Any] | None
    fixed_leaves: FixedLeaves | None
    """The rest of x0, for the callback."""
    precision: Precision = static()
    linear_solver: LinearSolver = static()
    history: int = static()
    verbose: bool = static()
    progress: bool = static()
    covariance: bool = static()
    convention: Convention = static()
    wants_bfgs: bool = static()

    @property
    def least_squares(self) -> bool:
        return self.functions.objective_name == "residuals"


def make_request(
    f: Callable[..., Any],
    c: Callable[..., Any] | None,
    x0: PyTree,
    args: Any,
    options: Options,
    fit: Fit | None = None,
) -> tuple[Request, FixedLeaves | None]:
    """The request, and the leaves of x0 that are no variables."""
    check_callable("residuals" if fit else "f", f)
    check_callable("c", c, optional=True)
    options.check()
    convention = convention_of(options.derivative)
    x0, fixed_leaves = separate(x0)
    omega = checked_omega("omega", options.omega)
    ineq_omega = checked_omega("ineq_omega", options.ineq_omega)
    bounds = checked_bounds(options.bounds, x0, fixed_leaves is not None)
    solver = options.linear_solver or options.method._default_linear_solver()

    def stage(precision: Precision) -> tuple[Precision, Functions]:
        return precision, stage_functions(
            f,
            c,
            options.ineq,
            x0,
            as_arguments(args),
            precision,
            fixed_leaves=fixed_leaves,
            has_aux=bool(options.has_aux),
            least_squares=fit is not None,
            loss=fit.loss if fit else None,
            find_zeros=solver.seeks_sparsity(sum(leaf.size for leaf in jax.tree.leaves(x0))),
        )

    precision, functions = in_best_precision(options.precision, x0, stage, options.method._widens)
    multipliers, omega_tilde = _warm(options.warm_start, functions, x0, precision.given)
    mu = options.derivative.smoothing
    steps, watched = options.step_limit, options.callback is not None and fixed_leaves
    request = Request(
        functions=functions,
        x0=x0,
        omega=omega,
        ineq_omega=ineq_omega,
        bounds=bounds,
        ineq_bounds=checked_limits(options.ineq_bounds, functions.rows[1].shapes),
        x_scale=checked_scales(options.x_scale),
        smoothing=as_floats(mu) if isinstance(mu, jax.core.Tracer) or mu > 0 else None,
        method=options.method,
        tol=as_floats(1.0 if options.tol is None else options.tol),
        default_tol=np.bool_(options.tol is None),
        max_steps=steps if isinstance(steps, jax.Array) else np.int32(steps),
        multipliers=multipliers,
        omega_tilde=omega_tilde,
        last_status=getattr(options.warm_start, "status", np.int32(Status.SUCCESS)),
        callback=options.callback,
        fixed_leaves=watched.without_arrays() if watched else None,
        precision=precision,
        linear_solver=solver,
        history=options.history,
        verbose=bool(options.verbose),
        progress=bool(options.progress),
        covariance=fit is not None and fit.covariance,
        convention=convention,
        wants_bfgs=options.hessian is not None,
    )
    return request, fixed_leaves


def _warm(
    start: Solution | Multipliers | None, functions: Functions, x0: PyTree, dtype: np.dtype
) -> tuple[list[Any], Any]:
    """The rows' multipliers and ω̃."""
    eq, ineq = functions.rows
    given = start.multipliers if isinstance(start, Solution) else start or Multipliers()

    def read(name: str, part: PyTree, like: PyTree) -> list[Any]:
        wanted = [leaf.shape for leaf in jax.tree.leaves(like)]
        if part is None:
            return [np.zeros(shape, dtype) for shape in wanted]
        leaves = jax.tree.leaves(part if len(wanted) > 1 else numbers_as_array(part))
        if (shapes := [np.shape(leaf) for leaf in leaves]) != wanted:
            raise ValueError(
                f"warm_start has multipliers ({name}) of shapes {shapes}, not {wanted}."
            )
        if not all(map(is_numeric, leaves)):
            raise TypeError(f"warm_start's multipliers must be numbers, not {part!r}.")
        return [v if isinstance(v, jax.Array) else np.asarray(v, dtype) for v in leaves]

    if isinstance(start, Solution):  # Its rows may have changed from one kind to the other.
        return read("rows", (given.eq, given.ineq), (eq.shapes, ineq.shapes)), start._omega_tilde
    multipliers = read("eq", given.eq, eq.shapes) + read("ineq", given.ineq, ineq.shapes)
    if start is not None:
        read("lower", given.lower, x0), read("upper", given.upper, x0)
    return multipliers, np.zeros(eq.size + ineq.size, dtype)
