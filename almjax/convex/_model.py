"""What the methods are given and what they return, on flat arrays in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ._cones import Product

Function = Callable[[Array], Array]


class Model(NamedTuple):
    """Minimise f(x) subject to c(x) = 0 and g(x) in the cone."""

    f: Function
    c: Function
    g: Function
    cone: Product
    error: Array | float = 0.0
    """The relative error of data that were rounded to float32, in a solve in float64."""
    coarse: "Callable[[], Model] | None" = None
    """Poses the model with those data rounded further, if there may be any."""


class Controls(NamedTuple):
    """What steers the search, and has no bearing on the solution's derivative."""

    x: Array
    warm: Array | None  # An earlier solve's μ.
    tol: Array
    max_steps: Array


class Answer(NamedTuple):
    """The fields of a `Solution`, and what its derivative needs."""

    x: Array
    fun: Array
    eq: Array
    ineq: Array
    slack: Array  # Stands for g(x), but is interior and complements μ.
    status: Array
    steps: Array
    gap: Array
    primal_residual: Array
    dual_residual: Array
    strictly_feasible: Array
    differentiable: Array
