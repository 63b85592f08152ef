"""What the methods are given and what they return, on flat arrays in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ._product import Product

Function = Callable[[Array], Array]


class Model(NamedTuple):
    """Minimise f(x) subject to c(x) = 0 and g(x) in the cone."""

    f: Function
    c: Function
    g: Function
    cone: Product


class Controls(NamedTuple):
    """What steers the search, and has no bearing on the solution's derivative."""

    x: Array
    warm: Array | None  # An earlier solve's μ.
    tol: Array
    max_steps: Array


class Answer(NamedTuple):
    """The fields of a `Solution`."""

    x: Array
    fun: Array
    eq: Array
    ineq: Array
    status: Array
    steps: Array
    gap: Array
    primal_residual: Array
    dual_residual: Array
    strictly_feasible: Array
