"""`minimize`: SciPy's interface in front of `solve`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem import largest
from .._core.record import record, static
from .._linear.auto import Auto
from .._methods.interface import Method
from .._methods.presets import MALM
from .._solution import History, Solution
from .._status import Status
from .._transforms.jit import jit_numbers
from .._user.arguments import as_arguments
from .._user.checks import check_callable, check_objective, check_positive, check_steps
from .._user.derivatives import explaining_failure
from .._user.scipy_forms import Constraint, read_bounds, read_constraints
from .._user.staging import Staged, stage
from .solve import solve

# scipy.optimize is slow to import, so that waits for the first call.
if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_METHODS = """nelder-mead powell cg bfgs newton-cg l-bfgs-b tnc cobyla cobyqa slsqp
    trust-constr dogleg trust-ncg trust-exact trust-krylov"""
_OPTIONS = {"maxiter", "disp", "verbose", "ftol", "gtol"}
_MESSAGES = {
    Status.MAX_STEPS: "Out of steps. Raise options['maxiter'].",
    Status.STOPPED: "Stopped by the callback.",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> "OptimizeResult":
    """Minimise a function written in `jax.numpy`, with the arguments of SciPy's `minimize`.

    It computes in float64 whatever JAX's setting, and returns NumPy values. The first call
    compiles; later calls with the same function objects and new numbers do not. For `jit`, `vmap`
    and `grad`, use `solve`.

    Examples:
        >>> import almjax
        >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
        >>> print(almjax.minimize(lambda x: x.sum(), [-2.0, 0.5], constraints=circle).x.round(6))
        [-1. -1.]

    Args:
        fun: The objective, `fun(x, *args) -> scalar`.
        x0: The starting point, a vector.
        args: Further arguments for `fun`. A constraint dict has its own.
        method: A method such as `almjax.ALM()`. None and each of SciPy's names mean `MALM()`.
        jac: True if `fun` returns `(value, gradient)`. JAX differentiates the value, so no
            gradient given here is used.
        hess: Not used, for the same reason.
        hessp: Not used, for the same reason.
        bounds: A `Bounds`, or a `(min, max)` pair for each variable with None for no bound.
        constraints: A dict, `LinearConstraint` or `NonlinearConstraint`, or a sequence of them.
        tol: As for `solve`. None is 1e-8.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each step.
            Raising `StopIteration` stops the solve, as does True from `callback(xk, state)`.
        options: `maxiter`; `disp` or `verbose` for a table of the iterations; `gtol` or `ftol` in
            place of `tol`. Any other gives an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a `Status`), `message`,
        `nit`, `nfev`, `njev`, `nhev` and `maxcv`. The lists `constr` and `multipliers` have an
        array for each constraint, and `bound_multipliers` is shaped like x. A multiplier is
        positive at a lower limit and negative at an upper one.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    check_callable("fun", fun)
    check_callable("callback", callback, optional=True)
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, not {options!r}.")
    options = {key: value for key, value in (options or {}).items() if value is not None}
    if unknown := sorted(options.keys() - _OPTIONS):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x0, args, bounds))):
        raise TypeError("minimize returns NumPy values. Under jit, vmap or grad use almjax.solve.")
    x0, method = _read_start(x0), _read_method(method)
    tol = options.get("gtol", options.get("ftol", 1e-8 if tol is None else tol))
    check_positive("tol", tol)
    max_steps = options.get("maxiter", method._default_max_steps())
    check_steps("options['maxiter']", max_steps)

    with jax.enable_x64(True):
        rows = read_constraints(constraints, x0.size)
        objective = _Objective(
            fun, as_arguments(args), isinstance(jac, bool | np.bool_) and bool(jac)
        )
        functions = {"fun": objective} | {
            k.name: jax.tree_util.Partial(Constraint.values, k) for k in rows
        }
        staged = stage(functions, (x0,), find_zeros=Auto().seeks_sparsity(x0.size))
        check_objective("fun", staged["fun"].output, "jac=True if it returns (value, gradient)")
        solution, fields = _solve(
            staged,
            x0,
            [dataclasses.replace(k, fun=None, args=()) for k in rows],
            callback=callback,
            bounds=read_bounds(bounds, x0.size),
            method=method,
            tol=float(tol),
            max_steps=int(max_steps),
            verbose=bool(options.get("disp") or options.get("verbose")),
        )
        fields = jax.tree.map(np.array, fields)
        status, steps = Status(int(solution.status)), int(solution.steps)
        return OptimizeResult(
            fields,
            fun=float(solution.fun),
            maxcv=float(fields["maxcv"]),
            success=status == Status.SUCCESS,
            status=status,
            message=_MESSAGES.get(status) or solution.message,
            nit=steps,
            **dict.fromkeys(("nfev", "njev", "nhev"), steps + 1),
        )


def _read_start(x0: Any) -> np.ndarray:
    try:
        vector = np.atleast_1d(x0).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"x0 must be real numbers, not {x0!r}. solve takes pytrees.") from None
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"x0 must be a non-empty vector, but has shape {vector.shape}.")
    return vector


def _read_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if method is None or str(method).lower() in _SCIPY_METHODS.split():
        return MALM()
    raise ValueError(
        f"method must be one of SciPy's names or an instance such as almjax.ALM(), not {method!r}."
    )


@record
class _Objective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    returns_gradient: bool = static()

    def __call__(self, x: Array) -> Any:
        output = self.fun(x, *self.args)
        if self.returns_gradient and not (isinstance(output, tuple | list) and len(output) == 2):
            raise ValueError("fun must return a pair (value, gradient) when jac=True.")
        return output[0] if self.returns_gradient else output


@jit_numbers
def _solve(
    traced: dict[str, Staged],
    x0: Array,
    constraints: list[Constraint],
    callback: Callable[..., Any] | None,
    **options: Any,
) -> tuple[Solution, dict[str, Any]]:
    """The solution, with its faults in terms of `constraints`, and the result's arrays."""
    objective = traced["fun"]
    f = lambda x: objective(x).sum()
    with explaining_failure(traced, x0):
        solution = solve(
            f,
            lambda x: [k.equalities(traced[k.name](x)) for k in constraints],
            x0,
            ineq=lambda x: [k.inequalities(traced[k.name](x)) for k in constraints],
            callback=None if callback is None else _after_each_step(callback),
            **options,
        )

    x, y, faulty = solution.x, solution.multipliers, solution._faulty
    values, multipliers, faults, violation = [], [], [], jnp.zeros(())
    for i, k in enumerate(constraints):
        rows, (above, below) = traced[k.name](x), y.ineq[i]
        values.append(rows)
        multipliers.append(k.per_row(rows.size, y.eq[i], above, -below))
        faults.append(k.per_row(rows.size, faulty["c"][i], *faulty["ineq"][i]) > 0)
        violation = jnp.maximum(violation, largest(rows - jnp.clip(rows, k.lower, k.upper)))
    fields = {
        "x": x,
        "jac": jax.grad(f)(x),
        "constr": values,
        "maxcv": violation,
        "multipliers": multipliers,
        "bound_multipliers": y.lower - y.upper,
    }
    return dataclasses.replace(
        solution, _faulty={"fun": faulty["f"], "constraints": faults}
    ), fields


def _after_each_step(callback: Callable[..., Any]) -> Callable[[int, np.ndarray, History], bool]:
    """A callback for `solve`. As in SciPy, the parameters of `callback` say what it is given."""
    from scipy.optimize import OptimizeResult

    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        parameters = {}
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def adapted(step: int, x: np.ndarray, entry: History) -> bool:
        if step == 0:
            return False
        state = OptimizeResult(x=x, fun=entry.fun, nit=step)
        try:
            with jax.enable_x64(True):  # The setting is per thread, and this may be another.
                if set(parameters) == {"intermediate_result"}:
                    callback(intermediate_result=state)
                elif len(required) == 2:
                    return bool(callback(x, state))
                else:
                    callback(x)
        except StopIteration:
            return True
        return False

    return adapted
