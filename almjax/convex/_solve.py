"""The entry points: from the user's functions and pytrees to a flat problem, and back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._results import (
    check_args,
    check_objective,
    check_shapes,
    finite,
    flatten,
    largest,
    refuse_derivatives,
)
from .._status import Status, first_status
from .._transforms.jit import jit_numbers
from .._user.checks import PyTree, as_variables, check_callable, check_stopping, tolerance
from ._cones import Nonnegative
from ._phases import run_phases
from ._problem import is_curved, prepare
from ._product import Product
from ._solution import Multipliers, Solution

Function = Callable[..., Any]


def barrier(
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    ineq: Function,
    tol: float | None = None,
    max_steps: int = 500,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise a convex f(x) subject to affine c(x) = 0 and concave g(x) ≥ 0.

    Newton's method minimises t f(x) − Σ log gᵢ(x) over c(x) = 0 for a rising t. With m rows in g,
    each minimiser is within m/t of optimal. If `x0` is not strictly feasible, phase I first finds
    a point that is, or proves the problem infeasible. The solve cannot be differentiated.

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

    Returns:
        A `Solution` with the multipliers and the gap. A failure is a status, never an exception.
    """
    check_callable("ineq", ineq)
    options: dict[str, Any] = {"tol": tol, "max_steps": max_steps, "warm_start": warm_start}
    return conic(f, c, x0, args, cones=Nonnegative(), ineq=ineq, **options)


def conic(
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    cones: PyTree,
    ineq: Function | None = None,
    tol: float | None = None,
    max_steps: int = 500,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise a convex f(x) subject to affine c(x) = 0 and g(x) in a product of cones.

    This is `barrier` with each cone's generalised logarithm ψ in the place of log, so the gap on
    the central path is θ/t, where θ sums the cones' degrees. The solve cannot be differentiated.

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
        max_steps: The most Newton steps, in both phases together.
        warm_start: An earlier solution, whose multipliers set the first t. Pass its `x` as `x0`.

    Returns:
        A `Solution` with the multipliers and the gap. A failure is a status, never an exception.
    """
    check_callable("f", f)
    check_callable("c", c, optional=True)
    check_callable("ineq", ineq, optional=True)
    check_args(args)
    check_stopping(tol, max_steps)
    if not isinstance(warm_start, Solution | None):
        raise TypeError(f"warm_start must be a convex.Solution, not {type(warm_start).__name__}.")
    warm = None if warm_start is None else warm_start.multipliers.ineq
    return _conic(f, c, as_variables("x0", x0), args, cones, ineq, tol, max_steps, warm)


@jit_numbers
def _conic(
    f: Function,
    c: Function | None,
    x0: PyTree,
    args: tuple[Any, ...],
    cones: PyTree,
    ineq: Function | None,
    tol: Any,
    max_steps: Any,
    warm: PyTree,
) -> Solution:
    x0, args = refuse_derivatives("almjax.convex", (x0, args))
    dtype = jnp.result_type(*jax.tree.leaves(x0))
    start, as_x = flatten(x0, dtype)
    x, tol = finite(start), tolerance(tol, dtype)

    eq_tree = lambda x: None if c is None else c(as_x(x), *args)
    ineq_tree = lambda x: as_x(x) if ineq is None else ineq(as_x(x), *args)
    check_objective("f", lambda x: f(as_x(x), *args), x)
    objective = lambda x: jnp.asarray(f(as_x(x), *args), dtype)
    eq = lambda x: flatten(eq_tree(x), dtype)[0]
    g = lambda x: flatten(ineq_tree(x), dtype)[0]
    (eq_rows, as_eq), (slack, as_ineq) = flatten(eq_tree(x), dtype), flatten(ineq_tree(x), dtype)
    cone = Product(cones, as_ineq(slack))
    if warm is not None:
        check_shapes("warm_start.multipliers.ineq", warm, as_ineq(slack))
        warm = flatten(warm, dtype)[0]

    must_be_affine = lambda x: jnp.concatenate([eq(x), g(x)[cone.coupled_rows()]])
    status = first_status(
        (~jnp.isfinite(largest(start) + largest(must_be_affine(x))), Status.NONFINITE),
        (is_curved(must_be_affine, x).any() | ~(tol > 0), Status.INVALID_INPUT),
    )
    with jax.default_matmul_precision("highest"):
        problem, scales = prepare(objective, eq, g, cone, x)
        point, violation, steps, status = run_phases(
            problem, x / scales, warm, tol, max_steps, status
        )

    x = jnp.where(jnp.isfinite(largest(point.x * scales)), point.x * scales, x)
    multipliers = Multipliers(
        as_eq(finite(point.eq[: eq_rows.size])),
        as_ineq(finite(_with_skew(cone, point.ineq, point.eq[eq_rows.size :]))),
    )
    solution = Solution(
        x=jax.tree.map(lambda new, old: new.astype(old.dtype), as_x(x), x0),
        fun=objective(x),
        multipliers=multipliers,
        status=status,
        steps=steps,
        gap=point.gap,
        primal_residual=jnp.maximum(largest(eq(x)), violation),
        dual_residual=largest(point.residual / scales),
        strictly_feasible=cone.contains(g(x)) & (status != Status.INFEASIBLE),
    )
    return refuse_derivatives("almjax.convex", solution)


def _with_skew(cone: Product, multipliers: Array, symmetry: Array) -> Array:
    """Fold the multipliers of the symmetry rows into μ, so that ∇L = 0 in the user's terms."""
    i, j = cone.mirrored_pairs()
    return multipliers.at[i].add(symmetry).at[j].add(-symmetry)
