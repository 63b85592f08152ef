"""The ways to describe a term of the objective, other than as a plain smooth function."""

from collections.abc import Callable
from typing import Any

from .._core.checks import PyTree, check_callable, numbers_as_array
from .._core.record import record


def _bind(block: Any, name: str, function: Any, params: tuple[Any, ...]) -> None:
    check_callable(name, function)
    vars(block).update(function=function, params=tuple(map(numbers_as_array, params)))


@record
class Prox:
    """A convex term h, given by its proximal operator. For example `Prox(prox_l1, 0.1)`.

    Args:
        function: `function(v, step, *params)` returns the x that minimises
            h(x) + ‖x − v‖² / (2 step), shaped like v.
        *params: Further arguments for it. New values do not recompile.
    """

    function: Callable[..., PyTree]
    params: tuple[Any, ...]

    def __init__(self, function: Callable[..., PyTree], *params: Any) -> None:
        _bind(self, "Prox's function", function, params)


@record
class Projection:
    """The constraint that a block lies in a convex set, given by the projection onto it.

    Those of `optax.projections` fit as they are: `Projection(projection_box, 0.0, 1.0)`.

    Args:
        function: `function(v, *params)` returns the point of the set nearest to v.
        *params: Further arguments for it. New values do not recompile.
    """

    function: Callable[..., PyTree]
    params: tuple[Any, ...]

    def __init__(self, function: Callable[..., PyTree], *params: Any) -> None:
        _bind(self, "Projection's function", function, params)


@record
class Quadratic:
    """The term ½ xᵀP x + qᵀx, with x flattened.

    One eigendecomposition serves every step until the rows need a ρ each, and under `vmap` it
    also serves every member that shares P. For ½‖Dx − b‖², write `Quadratic(D.T @ D, -D.T @ b)`.

    Attributes:
        P: A positive semidefinite matrix. Only its symmetric part counts.
        q: A vector, or a pytree shaped like x. None means 0.
    """

    P: Any
    q: PyTree = None

    def __post_init__(self) -> None:
        vars(self).update(P=numbers_as_array(self.P), q=numbers_as_array(self.q))


Block = Prox | Projection | Quadratic | Callable[..., Any]
