"""The entry point for two blocks."""

from typing import Any

import jax
import jax.numpy as jnp

from .._results import check_args, check_shapes, flatten, refuse_derivatives, shapes
from .._transforms.jit import jit_numbers
from .._user.checks import PyTree, as_variables, numbers_as_array
from ._blocks import Block
from ._coupling import Coupling, as_function, linear_map, multiple_of_identity
from ._iteration import run
from ._options import Options, all_convex, as_solution, like
from ._prepare import analyse, check_block, make_term
from ._solution import Solution
from ._splitting import Splitting


def solve(
    f: Block,
    g: Block,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    A: Any = 1.0,
    B: Any = -1.0,
    c: PyTree = 0.0,
    y0: PyTree = None,
    rho: float | None = None,
    adaptive: bool = True,
    relaxation: float = 1.6,
    tol: float | None = None,
    max_steps: int = 10_000,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise f(x) + g(y) subject to Ax + By = c, for convex f and g, by ADMM.

    With the defaults the constraint is x = y. A step of the scaled form, with u = −λ/ρ, is

        x ← argmin f(x) + (ρ/2) ‖Ax + By − c + u‖²
        y ← argmin g(y) + (ρ/2) ‖Ax + By − c + u‖²
        u ← u + Ax + By − c

    The solve cannot be differentiated.

    Args:
        f: A `Prox`, a `Projection`, a `Quadratic`, or a smooth function `f(x, *args)`.
        g: The same, for y.
        x0: A start, as any pytree.
        args: Further arguments for those of `f`, `g`, `A` and `B` that are plain functions.
        A: A nonzero scalar, a matrix, or a linear function `A(x, *args)` that returns any pytree.
        B: The same, for y.
        c: A scalar, or a pytree (prefix) that broadcasts to Ax.
        y0: A start for y. It is needed only to give y a shape, when `B` is a function.
        rho: The first penalty parameter. By default it is taken from `warm_start`, or from the
            curvature of a `Quadratic`, or is 1.
        adaptive: Whether ρ is adapted to the problem. It changes at most 50 times.
        relaxation: α, between 0 and 2. The last two updates use αAx + (1 − α)(c − By) for Ax.
        tol: The relative tolerance on each entry of both residuals. The default is 1e-8 in
            float64 and 1e-5 in float32.
        max_steps: The most ADMM steps. The residuals are tested every 10.
        warm_start: An earlier solution, whose y, multipliers and ρ are reused. Pass its `x` as
            `x0`.

    Returns:
        A `Solution`. A failure is a status, never an exception.
    """
    check_block("f", f)
    check_block("g", g)
    check_args(args)
    options = Options(rho, adaptive, relaxation, tol, max_steps, warm_start).checked()
    x0 = as_variables("x0", x0)
    y0 = None if y0 is None else as_variables("y0", y0)
    A, B, c = map(numbers_as_array, (A, B, c))
    for name, operator in ("A", A), ("B", B):
        if isinstance(operator, int | float) and operator == 0:
            raise ValueError(f"{name} must not be 0: the constraint has to couple x and y.")
    return _solve(f, g, x0, y0, args, A, B, c, options)


def _is_scalar(operator: Any) -> bool:
    return not callable(operator) and jnp.ndim(operator) == 0


def _default_y(B: Any, rest: PyTree) -> PyTree:
    """A start for y, given what B y should equal."""
    if callable(B):
        raise ValueError("y0 is needed when B is a function, to give y its shape.")
    if _is_scalar(B):
        return jax.tree.map(lambda leaf: leaf / B, rest)
    return jnp.zeros(B.shape[1:] + jnp.shape(jax.tree.leaves(rest)[0])[1:])


def _broadcast(c: PyTree, rows: PyTree) -> PyTree:
    spread = lambda value, tree: jax.tree.map(lambda r: jnp.broadcast_to(value, r.shape), tree)
    try:
        return jax.tree.map(spread, c, rows)
    except (ValueError, TypeError) as error:
        raise ValueError(f"c has shape {shapes(c)}, but Ax has shape {shapes(rows)}.") from error


def _coupling(name: str, operator: Any, start: PyTree, args: Any, dtype: Any) -> Coupling:
    if _is_scalar(operator):
        return multiple_of_identity(jnp.asarray(operator, dtype))
    flat, unflatten = flatten(start, dtype)
    function = as_function(name, operator, args)
    return linear_map(lambda v: flatten(function(unflatten(v)), dtype)[0], flat)


@jit_numbers
def _solve(
    f: Block, g: Block, x0: PyTree, y0: PyTree, args: Any, A: Any, B: Any, c: Any, options: Options
) -> Solution:
    f, g, x0, y0, args, A, B, c = refuse_derivatives("almjax.admm", (f, g, x0, y0, args, A, B, c))
    dtype, warm = jnp.result_type(*jax.tree.leaves(x0)), options.warm_start
    with jax.default_matmul_precision("highest"):
        rows, times_b = as_function("A", A, args)(x0), as_function("B", B, args)
        c = _broadcast(c, rows)
        if warm is not None:
            check_shapes("warm_start.multipliers", warm.multipliers, rows)
        if y0 is None:
            y0 = _default_y(B, jax.tree.map(jnp.subtract, c, rows)) if warm is None else warm.y
        elif warm is not None:
            check_shapes("warm_start.y", warm.y, y0)
            y0 = warm.y
        check_shapes("B y", times_b(y0), rows)

        (x, as_x), (y, as_y) = flatten(x0, dtype), flatten(y0, dtype)
        c, as_rows = flatten(c, dtype)
        multipliers = jnp.zeros_like(c) if warm is None else flatten(warm.multipliers, dtype)[0]
        a, b = _coupling("A", A, x0, args, dtype), _coupling("B", B, y0, args, dtype)
        spectra = analyse("f", f, x, a), analyse("g", g, y, b)
        first = make_term("f", f, spectra[0], as_x(x), a, args)
        second = make_term("g", g, spectra[1], as_y(y), b, args)
        problem, valid = Splitting(first, second, a, b, c), a.valid & b.valid & all_convex(*spectra)

        rho, floors = options.first_rho(dtype, *spectra), options.floors(dtype)
        state = run(problem, (x, y, multipliers), rho, floors, options.settings(dtype), valid)
    z, rho = state.z, state.penalty.rho
    return as_solution(state, like(as_x(z.x.x), x0), as_y(z.y.x), as_rows(-rho * z.u))
