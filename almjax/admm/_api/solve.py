"""The entry point `admm.solve`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..._core.checks import PyTree, as_variables, check_real, check_shapes, numbers_as_array, shapes
from ..._core.layout import Layout
from ..._core.precision import Precision
from ..._core.rounded_data import may_be_rounded
from ..._core.trees import is_numeric
from ..._inputs.options import Implicit
from ..._inputs.precision import in_best_precision
from ..._inputs.staging import Staged, stage
from ..._inputs.variables import shapes_in
from ..._transforms.derivative import searched
from ..._transforms.float64 import jit_in_precision
from .._blocks import Block
from .._parts import Parts
from .._sensitivity import differentiable, search
from .._solution import Solution, as_solution, resumed
from .._staging import check_block, stage_block
from .._two_blocks import Half, TwoBlocks
from .options import Options, checked_options, further_arguments


def solve(
    f: Block,
    g: Block,
    x0: PyTree,
    args: Any = (),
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
    precision: DTypeLike | None = None,
    derivative: Implicit = Implicit(),  # noqa: B008 (immutable)
) -> Solution:
    """Minimise f(x) + g(y) subject to Ax + By = c, for convex f and g, by ADMM.

    With the defaults the constraint is x = y. A step of the scaled form, with u = −λ/ρ, is

        x ← argmin f(x) + (ρ/2) ‖Ax + By − c + u‖²
        y ← argmin g(y) + (ρ/2) ‖Ax + By − c + u‖²
        u ← u + Ax + By − c

    Each row has a ρ of its own wherever the blocks allow it. x, y and the multipliers can be
    differentiated with respect to every number in f, g, `args`, `A`, `B` and `c`.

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
            blocks' curvature, or is 1.
        adaptive: Whether the rows are equilibrated, ρ is adapted and the steps are accelerated.
        relaxation: α, between 0 and 2. The last two updates use αAx + (1 − α)(c − By) for Ax.
        tol: The relative tolerance on each entry of both residuals. The default is 1e-8 for a
            start in float64, 1e-6 for one in float32, and 1e-5 for a solve in float32.
        max_steps: The most ADMM steps. The residuals are tested every 10.
        warm_start: An earlier solution, whose y, multipliers and ρ are reused. Pass its `x` as
            `x0`.
        precision: As for `almjax.solve`.
        derivative: As for `almjax.solve`, but without smoothing.

    Returns:
        A `Solution`. A failure is a status, never an exception.
    """
    check_block("f", f)
    check_block("g", g)
    options = checked_options(
        rho=rho,
        adaptive=adaptive,
        relaxation=relaxation,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
    )
    x0, args = as_variables("x0", x0), further_arguments(args)
    A, B, c = _checked_operator("A", A), _checked_operator("B", B), numbers_as_array(c)
    y0 = None if y0 is None else as_variables("y0", y0)

    def stage_and_solve(chosen: Precision) -> Solution:
        seen, x = functools.partial(shapes_in, chosen.of_model), shapes_in(chosen.of_model, x0)
        left, rows = _stage_operator("A", A, x, args, chosen)
        if y0 is not None:
            y = seen(y0)
        else:
            y = seen(_shape_of_y(B, rows) if warm_start is None else warm_start.y)
        earlier_y, multipliers, floors = resumed(warm_start, x, y, rows, chosen.given)
        right, image = _stage_operator("B", B, y, args, chosen)
        check_shapes("B y", image, rows)
        layout = lambda variable: Layout(shapes_in(chosen.working, variable))
        return _solve(
            chosen,
            first=Half(stage_block("f", f, x, args, chosen), left, layout(x)),
            second=Half(stage_block("g", g, y, args, chosen), right, layout(y)),
            c=c,
            x0=x0,
            y0=earlier_y if y0 is None or warm_start is not None else y0,
            has_y0=np.bool_(y0 is not None or warm_start is not None),
            multipliers=multipliers,
            floors=floors,
            options=options,
        )

    return in_best_precision(precision, x0, stage_and_solve)


def _checked_operator(name: str, operator: Any) -> Any:
    operator = numbers_as_array(operator)
    if not (callable(operator) or is_numeric(operator) and np.ndim(operator) in (0, 2)):
        raise TypeError(f"{name} must be a scalar, a dense matrix or a linear function.")
    if isinstance(operator, int | float) and operator == 0:
        raise ValueError(f"{name} must not be 0: the constraint has to couple x and y.")
    return operator


def _stage_operator(
    name: str, operator: Any, like: PyTree, args: Any, precision: Precision
) -> tuple[Any, PyTree]:
    """The operator, and the shapes of what it makes of `like`."""
    if callable(operator):
        staged = stage({name: operator}, (like,), args, precision=precision)[name]
        check_real(name, staged.output)
        return staged, staged.output
    if not np.ndim(operator):
        return operator, like
    if getattr(like, "ndim", 0) not in (1, 2) or len(like) != operator.shape[1]:
        raise ValueError(
            f"{name} has shape {operator.shape}, which cannot multiply a variable of shape "
            f"{shapes(like)}."
        )
    return operator, jax.ShapeDtypeStruct((len(operator), *like.shape[1:]), like.dtype)


def _shape_of_y(B: Any, rows: PyTree) -> PyTree:
    if callable(B):
        raise ValueError("y0 is needed when B is a function, to give y its shape.")
    if not np.ndim(B):
        return rows
    like = jax.tree.leaves(rows)[0]
    return jax.ShapeDtypeStruct((B.shape[1], *like.shape[1:]), like.dtype)


@jit_in_precision
def _solve(
    precision: Precision,
    *,
    first: Half,
    second: Half,
    c: PyTree,
    x0: PyTree,
    y0: PyTree,
    has_y0: Any,
    multipliers: PyTree,
    floors: tuple[PyTree, PyTree, PyTree],
    options: Options,
) -> Solution:
    dtype, rows = precision.working, Layout.of(multipliers)
    flatten = lambda *trees: Parts(*(Layout.flatten(tree, dtype) for tree in trees))
    layouts = first.layout, second.layout, rows
    unflatten = lambda parts: tuple(map(Layout.unflatten, layouts, parts))

    rounded = may_be_rounded(precision, (first, second, c))
    problem = TwoBlocks(first, second, rows.spread("c", c, "Ax", 0.0, dtype), rounded)
    start = flatten(x0, y0, multipliers)
    if not isinstance(second.operator, Staged) and (fit := second.coupling().fit):
        feasible = fit(problem.c - first.coupling().times(start.x))
        start = start._replace(y=jnp.where(has_y0, start.y, feasible))
    controls = options.controls(start, flatten(*floors), options.tolerance(precision))
    answer = searched(functools.partial(search, adaptive=options.adaptive), problem, controls)
    return as_solution(
        *differentiable(problem, answer, controls.tol, options.convention), x0, unflatten
    )
