"""`minimize`: SciPy's interface in front of `solve`."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy
from jax.tree_util import Partial

from .._core.devices import copied_to_host, on_host
from .._core.internals import eval_context
from .._core.layout import Layout
from .._core.precision import x64_set_to
from .._inputs.derivatives import explaining_failure
from .._inputs.handles import Handle
from .._inputs.length import warning_of_length
from .._methods.interface import Method
from .._scipy.callback import AfterEachStep
from .._scipy.forms import read_bounds, read_constraints
from .._scipy.functions import Stager
from .._scipy.host import Host
from .._scipy.model import Model, Point
from .._scipy.options import Search, is_for_scipy, read_search, read_start, read_steps
from .._scipy.result import Reporter
from .._solution import Solution
from .._sparsity.degree import has_degree
from .._transforms.jit import jit_numbers
from .solve import solve

# scipy.optimize is slow to import, so that waits for the first call.
if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TOL, _TOL_OF_DIFFERENCES = 1e-8, 1e-6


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
    """Minimise a function, with the arguments of SciPy's `minimize`.

    Functions in `jax.numpy` get exact first and second derivatives. Those in NumPy work too, with
    `BFGS` and a warning. So does one whose trace proves to compute something else than it does.

    It computes in float64 whatever JAX's setting, and returns NumPy values. For `jit`, `vmap`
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
        method: A method such as `almjax.ALM()`. None and SciPy's names mean `MALM()`. But a
            callable, `"Nelder-Mead"`, `"Powell"`, `"COBYLA"` or `"COBYQA"` is run by SciPy.
        jac: True if `fun` returns `(value, gradient)`. Or `jac(x, *args)`. Without one, a
            function in NumPy gets finite differences. One in JAX needs none, and uses none.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or a `(min, max)` pair for each variable with None or NaN for no bound.
        constraints: A dict, `LinearConstraint` or `NonlinearConstraint`, or a sequence of them.
        tol: As for `solve`. None and 0 are 1e-8, or 1e-6 with finite differences.
        callback: `callback(xk)`, `callback(xk, state)` or `callback(intermediate_result)`, called
            after each step. Raising `StopIteration` stops the solve, as does returning True from
            the second form, or with `method="trust-constr"` from the third.
        options: `maxiter`; `disp` or `verbose` for a table of the iterations; `gtol` or `ftol` in
            place of `tol`; `eps` or `finite_diff_rel_step` for finite differences. The other
            options of SLSQP and trust-constr are ignored, and any further one gives a warning.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a `Status`), `message`,
        `nit`, `nfev`, `njev`, `nhev` and `maxcv`. The lists `constr` and `multipliers` have an
        array for each constraint, and `bound_multipliers` is shaped like x. A multiplier is
        positive at a lower limit and negative at an upper one. `v`, `grad`, `lagrangian_grad`,
        `optimality`, `constr_violation` and `niter` are as from trust-constr. `hess_inv` is there
        where SciPy would have run BFGS or L-BFGS-B.
    """
    _check_concrete((x0, bounds), is_leaf=lambda node: not isinstance(node, list | tuple))
    if is_for_scipy(method):
        with x64_set_to(True), eval_context():
            given = args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
            return scipy.optimize.minimize(fun, x0, *given)
    x0, search = read_start(x0), read_search(method, tol, options)
    box, steps = read_bounds(bounds, x0.size), read_steps(options, x0.size)
    limits = np.full((2, x0.size), [[-np.inf], [np.inf]]) if box is None else box
    constraints = list(constraints) if isinstance(constraints, Iterator) else constraints

    # A function whose trace proves to differ from it is called itself, in a new attempt.
    distrusted: set[str] = set()
    while True:
        # It runs now even within a trace, such as that of another `minimize`'s objective.
        with x64_set_to(True), eval_context(), Host() as host:
            stager = Stager(x0, limits, search, host, steps, distrusted)
            model = Model.of(
                stager.objective(fun, args, jac), read_constraints(constraints, stager)
            )
            _check_concrete(model)
            traced, start = stager.agreements, np.clip(x0, *limits)
            wrong = {name for name in traced if not traced[name].holds_around(start, limits)}
            # A constant objective with no constraint is likely to have caught an error.
            if "fun" in traced and not model.constraints and has_degree(model.objective, x0, 0):
                wrong.add("fun")
            if not wrong:
                _warn_of_numpy(host, distrusted)
                # An accelerator would wait for the host at each call of a function in NumPy.
                stays = bool(host.evaluators) and all(v.is_portable for v in traced.values())
                with on_host(stays):
                    placed = copied_to_host(model) if stays else model
                    result = _minimize(placed, x0, box, search, host, callback, method)
                wrong = {name for name in traced if not traced[name].holds_at(result.x)}
        if not wrong:
            return result
        distrusted |= wrong


def _minimize(
    model: Model, x0: np.ndarray, box: Any, search: Search, host: Host, callback: Any, method: Any
) -> "OptimizeResult":
    exact = all(evaluator.is_exact for evaluator in host.evaluators)
    search = search._replace(tol=search.tol or (_TOL if exact else _TOL_OF_DIFFERENCES))
    reporter = Reporter(model, box, host, method)
    if callback is None and not host.evaluators:
        return reporter.result(*_solve(model, x0, box, search), stop=None)
    # Even without a callback, something must stop the solve once a function has raised.
    listener = AfterEachStep((lambda x: None) if callback is None else callback, method, reporter)
    found = _solve(model, x0, box, search, host.lend(listener), listener.needs_state)
    jax.block_until_ready(found)
    host.raise_any()
    return reporter.result(*found, listener.stop)


def _warn_of_numpy(host: Host, distrusted: set[str]) -> None:
    if not host.evaluators:
        return
    names = ", ".join(evaluator.name for evaluator in host.evaluators)
    message = (
        f"JAX cannot trace {names}{' faithfully' * bool(distrusted)}, so minimize calls NumPy and "
        "does without second derivatives. With jax.numpy it would be faster and more exact."
    )
    warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)


def _check_concrete(inputs: Any, is_leaf: Callable[[Any], bool] | None = None) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs, is_leaf)):
        raise TypeError("minimize returns NumPy values. Under jit, vmap or grad use almjax.solve.")


@jit_numbers
def _solve(
    model: Model,
    x0: Any,
    box: Any,
    search: Search,
    callback_number: Any = None,
    needs_state: bool = False,
) -> tuple[Point, Solution]:
    """The last point, and the solution with its faults in terms of the model's rows."""
    view = Partial(Model.point, model) if needs_state else None
    # The check of each trace has warned of its length already, by the name that the user knows.
    with warning_of_length({}), explaining_failure(model.by_name, x0):
        solution = solve(
            model.objective,
            model.equalities,
            x0,
            ineq=model.inequalities,
            ineq_bounds=model.inequality_limits(),
            bounds=None if box is None else (box[0], box[1]),
            callback=None if callback_number is None else Handle(callback_number, view),
            **search._asdict(),
        )
    y, faulty = solution.multipliers, solution._faulty
    point = model.point(solution.x, Layout.flatten((y.eq, y.ineq), float), y.lower - y.upper)
    rows = model.per_row(Layout.flatten((faulty["c"], faulty["ineq"]), float))
    return point, dataclasses.replace(solution, _faulty={"fun": faulty["f"], "constraints": rows})
