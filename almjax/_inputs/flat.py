"""Stage f, c and g, check what they return, and join them into one flat model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import check_objective, check_real
from .._core.layout import Layout
from .._core.precision import Precision, has_64_bits, x64_set_to
from .._core.record import record, static
from .._fits.loss import Loss
from .staging import Staged, stage
from .variables import FixedLeaves, shapes_in

PyTree = Any
Function = Callable[..., Any]


@record
class Functions:
    """The staged functions of one problem. A pytree whose arrays are all that they read."""

    objective: Staged
    """f, or the residuals of a sum of squares."""
    eq: Staged | None
    ineq: Staged | None
    aux: Staged | None
    objective_name: str = static()
    loss: Loss | None = None
    """That of a robust fit."""

    @property
    def by_name(self) -> dict[str, Staged]:
        named = {self.objective_name: self.objective, "c": self.eq, "ineq": self.ineq}
        return {name: function for name, function in named.items() if function is not None}

    @property
    def rows(self) -> tuple[Layout, Layout]:
        """Of the equalities and of the inequalities."""
        return Layout(self.eq and self.eq.output), Layout(self.ineq and self.ineq.output)

    def values(self, x: PyTree, dtype: Any) -> tuple[Array, Array]:
        """The flat output of the objective, and the rows: the equalities, then the inequalities."""
        flat = lambda part: Layout.flatten(part and part(x), dtype)
        return flat(self.objective), jnp.concatenate([flat(self.eq), flat(self.ineq)])


@record
class _Call:
    """A function of the variables alone, or one part of the pair that it returns."""

    function: Function
    fixed_leaves: FixedLeaves | None
    name: str = static()
    part: int | None = static()

    def __call__(self, x: PyTree, *args: Any) -> Any:
        output = self.function(
            x if self.fixed_leaves is None else self.fixed_leaves.rejoin(x), *args
        )
        if self.part is None:
            return output
        if not (isinstance(output, tuple) and len(output) == 2):
            raise ValueError(f"{self.name} must return a pair (value, aux) when has_aux=True.")
        return output[self.part]


def stage_functions(
    f: Function,
    c: Function | None,
    ineq: Function | None,
    x0: PyTree,
    args: tuple[Any, ...],
    precision: Precision,
    *,
    fixed_leaves: FixedLeaves | None = None,
    has_aux: bool = False,
    least_squares: bool = False,
    loss: Loss | None = None,
    find_zeros: bool = False,
) -> Functions:
    """The functions see every leaf of x in `precision.of_model`. `aux` stays in the caller's."""
    name = "residuals" if least_squares else "f"

    def call(function: Function | None, part: int | None = None) -> Function | None:
        plain = function is None or (fixed_leaves is None and part is None)
        return function if plain else _Call(function, fixed_leaves, name, part)  # type: ignore[arg-type]

    given = {name: call(f, 0 if has_aux else None), "c": call(c), "ineq": call(ineq)}
    staged = stage(given, (shapes_in(precision.of_model, x0),), args, find_zeros, precision)
    aux = None
    if has_aux:
        # Within `solve_batch` x64 is set, and the arguments have not been rounded yet.
        is_wide = lambda v: isinstance(v, jax.core.Tracer) and has_64_bits(v)
        own = lambda v: v.astype(precision.for_caller(v.dtype)) if is_wide(v) else v
        shapes, args = shapes_in(precision.given, x0), jax.tree.map(own, args)
        with x64_set_to(precision.x64):
            aux = stage({"aux": call(f, 1)}, (shapes,), args)["aux"]
    for key, function in staged.items():
        check_real(key, function.output)
    if not least_squares:
        check_objective("f", staged["f"].output, "has_aux=True if it returns (value, aux)")
    return Functions(staged[name], staged.get("c"), staged.get("ineq"), aux, name, loss)
