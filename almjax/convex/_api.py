"""The entry points `convex.barrier` and `convex.conic`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._core.checks import check_callable, check_shapes, check_size, check_stopping, tolerance
from .._core.layout import Layout
from .._core.precision import Precision
from .._core.rounded_data import coarsened, data_error, may_be_rounded
from .._core.trees import split
from .._inputs.arguments import as_arguments, as_floats
from .._inputs.derivatives import explaining_failure
from .._inputs.flat import Functions, stage_functions
from .._inputs.options import Implicit, convention_of
from .._inputs.precision import in_best_precision
from .._inputs.variables import separate, shapes_in
from .._transforms.batching import memberwise
from .._transforms.derivative import Convention, searched, with_derivative
from .._transforms.float64 import jit_in_precision
from ._barrier.phases import barrier_method
from ._cones import Nonnegative, Product
from ._model import Controls, Model
from ._primal_dual.phases import primal_dual
from ._search import Method, search
from ._sensitivity import changes
from ._solution import Multipliers, Solution

PyTree = Any
Function = Callable[..., Any]

# Enough members to share the cost of launching each operation, and so few that they stay in the
# cache and wait little for the slowest.
_CHUNK_ENTRIES, _LARGEST_CHUNK = 2**13, 32
_MATRICES = 4  # About so many arrays with a column for each variable are held at once.


def barrier(
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: Any = (),
    *,
    ineq: Function,
    tol: float | None = None,
    max_steps: int = 500,
    warm_start: Solution | None = None,
    precision: DTypeLike | None = None,
    derivative: Implicit = Implicit(),  # noqa: B008 (immutable)
) -> Solution:
    """Minimise a convex f(x) subject to affine c(x) = 0 and concave g(x) ≥ 0.

    Newton's method minimises t f(x) − Σ log gᵢ(x) over c(x) = 0 for a rising t. With m rows in g,
    each minimiser is within m/t of optimal. If `x0` is not strictly feasible, phase I first finds
    a point that is, or proves the problem infeasible. `conic` solves the same problems in fewer
    steps. The solution is differentiable in `args` and in what the functions close over.

    Args:
        f: The objective, `f(x, *args)`. Convex and twice differentiable where g(x) > 0.
        c: The equalities, `c(x, *args)`, as any pytree of arrays; or None. Rows may be redundant.
        x0: A start, as any pytree. It need not be feasible, but `ineq` must be finite at the
            nearest point with c(x) = 0.
        args: Further arguments for `f`, `c` and `ineq`. New values do not recompile.
        ineq: The inequalities, `g(x, *args)`, as any pytree of arrays.
        tol: The relative tolerance on the gap and the residuals. The default is 1e-8 in float64
            and 1e-5 in float32.
        max_steps: The most Newton steps, in both phases together.
        warm_start: An earlier solution, whose multipliers set the first t. Pass its `x` as `x0`.
        precision: As for `almjax.solve`.
        derivative: As for `almjax.solve`, but without smoothing.

    Returns:
        A `Solution` with the multipliers and the gap. A failure is a status, never an exception.
    """
    check_callable("ineq", ineq)
    return _solve(
        barrier_method,
        f,
        c,
        x0,
        args,
        cones=Nonnegative(),
        ineq=ineq,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        precision=precision,
        derivative=derivative,
    )


def conic(
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: Any = (),
    *,
    cones: PyTree,
    ineq: Function | None = None,
    tol: float | None = None,
    max_steps: int = 500,
    warm_start: Solution | None = None,
    precision: DTypeLike | None = None,
    derivative: Implicit = Implicit(),  # noqa: B008 (immutable)
) -> Solution:
    """Minimise a convex f(x) subject to affine c(x) = 0 and g(x) in a product of cones.

    A primal-dual predictor-corrector method finds a solution and its dual, or a proof that the
    problem is infeasible or unbounded. The solution is differentiable in `args` and in what the
    functions close over.

    Examples:
        >>> import jax.numpy as jnp
        >>> from almjax import convex
        >>> in_disc = lambda x: jnp.append(x, 5)
        >>> cost = lambda x: 3 * x[0] + 4 * x[1]
        >>> sol = convex.conic(cost, None, [0, 0], cones=convex.SecondOrder(), ineq=in_disc)
        >>> print(sol.x.round(2))
        [-3. -4.]

    Args:
        f: The objective, `f(x, *args)`. Convex and twice differentiable inside the cones.
        c: The equalities, `c(x, *args)`, as any pytree of arrays; or None. Rows may be redundant.
        x0: A start, as any pytree. It need not be feasible: zeros will do.
        args: Further arguments for `f`, `c` and `ineq`. New values do not recompile.
        cones: One cone for every array that `ineq` returns, or a pytree (prefix) of cones.
        ineq: `g(x, *args)`, a pytree of arrays that are affine in x, or concave where the cone is
            `Nonnegative`. The default is x itself.
        tol: The relative tolerance on the gap and the residuals. The default is 1e-8 in float64
            and 1e-5 in float32.
        max_steps: The most steps in all. Each is one factorisation.
        warm_start: An earlier solution, whose multipliers are reused. Pass its `x` as `x0`.
        precision: As for `almjax.solve`.
        derivative: As for `almjax.solve`, but without smoothing.

    Returns:
        A `Solution` with the multipliers and the gap. A failure is a status, never an exception.
    """
    return _solve(
        primal_dual,
        f,
        c,
        x0,
        args,
        cones=cones,
        ineq=ineq,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        precision=precision,
        derivative=derivative,
    )


def _solve(
    method: Method,
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: Any,
    *,
    cones: PyTree,
    ineq: Function | None,
    tol: Any,
    max_steps: Any,
    warm_start: Solution | None,
    precision: DTypeLike | None,
    derivative: Implicit,
) -> Solution:
    check_callable("f", f)
    check_callable("c", c, optional=True)
    check_callable("ineq", ineq, optional=True)
    check_stopping(tol, max_steps)
    if not isinstance(warm_start, Solution | None):
        raise TypeError(f"warm_start must be a convex.Solution, not {type(warm_start).__name__}.")
    x0, fixed_leaves = separate(x0)
    stage = functools.partial(stage_functions, f, c, ineq, x0, as_arguments(args))
    chosen, functions = in_best_precision(
        precision, x0, lambda chosen: (chosen, stage(chosen, fixed_leaves=fixed_leaves))
    )
    solution = _answer(
        chosen,
        method=method,
        functions=functions,
        x0=x0,
        cones=cones,
        warm=None if warm_start is None else warm_start.multipliers.ineq,
        tol=as_floats(tol),
        max_steps=max_steps,
        convention=convention_of(derivative, smooths=False),
    )
    if fixed_leaves is None:
        return solution
    return dataclasses.replace(solution, x=fixed_leaves.rejoin(solution.x))


@jit_in_precision
def _answer(
    precision: Precision,
    method: Method,
    functions: Functions,
    x0: PyTree,
    cones: PyTree,
    warm: PyTree,
    tol: Any,
    max_steps: Any,
    convention: Convention,
) -> Solution:
    variables, seen = Layout.of(x0), precision.of_model
    eq, ineq = functions.rows
    ineq = ineq if functions.ineq else variables
    dtype, cone = precision.working, Product(cones, ineq.shapes)
    parameters, skeleton = split(functions)

    def exact(parameters: list[Any]) -> Model:
        staged = skeleton.fill(parameters)

        def flat(function: Function | None) -> Callable[[Array], Array]:
            output = lambda x: function and function(variables.unflatten(x.astype(seen)))
            return lambda x: Layout.flatten(output(x), dtype)

        f, g = flat(staged.objective), flat(staged.ineq or (lambda x: x))
        return Model(lambda x: f(x).reshape(()), flat(staged.eq), g, cone)

    def pose(parameters: list[Any]) -> Model:
        if not may_be_rounded(precision, parameters):
            return exact(parameters)
        coarse = lambda: exact(coarsened(parameters))
        return exact(parameters)._replace(error=data_error(parameters), coarse=coarse)

    if warm is not None:
        check_shapes("warm_start.multipliers.ineq", warm, ineq.shapes)
        warm = Layout.flatten(warm, dtype)
    steps = jnp.asarray(max_steps).astype(jnp.int32)
    controls = Controls(Layout.flatten(x0, dtype), warm, tolerance(tol, dtype), steps)
    entries = (eq.size + ineq.size + variables.size) * variables.size
    remedy = "The convex solvers hold dense matrices: use almjax.solve or almjax.admm."
    check_size("x0", _MATRICES * entries, dtype, remedy)
    run = lambda parameters, controls: search(method, pose(parameters), controls)
    run = memberwise(run, chunk=min(max(_CHUNK_ENTRIES // entries, 1), _LARGEST_CHUNK))
    with explaining_failure(functions.by_name, shapes_in(seen, x0)):
        answer = searched(run, parameters, controls)
        answer = with_derivative(answer, parameters, functools.partial(changes, pose), convention)
    return Solution(
        x=jax.tree.map(lambda new, old: new.astype(old.dtype), variables.unflatten(answer.x), x0),
        fun=answer.fun,
        multipliers=Multipliers(eq.unflatten(answer.eq), ineq.unflatten(answer.ineq)),
        status=answer.status,
        steps=answer.steps,
        gap=answer.gap,
        primal_residual=answer.primal_residual,
        dual_residual=answer.dual_residual,
        strictly_feasible=answer.strictly_feasible,
        differentiable=answer.differentiable,
        _working_bits=jnp.int32(8 * dtype.itemsize),
    )
