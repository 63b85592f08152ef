"""The functions of one `optax_malm`, and the arguments that each step gives them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..._core.checks import check_callable, check_real
from ..._training import MALMState
from ..arguments import as_arguments
from ..signatures import takes
from .wrappers import check_wrappers

PyTree = Any
Function = Callable[..., Any]


class Constraints:
    def __init__(self, c: Function | None, ineq: Function | None, args: Any, name: Any) -> None:
        for label, function in (("c", c), ("ineq", ineq)):
            # That is what is left of a function that was taken for a schedule.
            if isinstance(function, jax.Array):
                raise TypeError(
                    f"{label} must be a function or None, not an array. With "
                    "optax.inject_hyperparams, pass static_args=('c', 'ineq')."
                )
            check_callable(label, function, optional=True)
        if c is None and ineq is None:
            raise ValueError("c and ineq are both None: there is nothing to enforce.")
        if not (name is None or isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"name must be a word such as 'left', or None, not {name!r}.")
        self.functions, self.args, self.name = (c, ineq), as_arguments(args), name
        self._structures: set[Any] = set()

    def _values(self, params: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        """The equalities and the inequalities."""
        call = lambda function: None if function is None else function(params, *args)
        values = jax.tree.map(jnp.asarray, tuple(map(call, self.functions)))
        for name, rows in zip(("c", "ineq"), values, strict=True):
            check_real(name, () if rows is None else rows)
        self._structures.add(jax.tree.structure(values))
        return values

    def shapes(self, params: PyTree) -> tuple[PyTree, PyTree]:
        shapes = jax.eval_shape(lambda: self._values(params, self.args))
        if not jax.tree.leaves(shapes):
            raise TypeError("c and ineq returned no rows. Is a return statement missing?")
        return shapes

    def outline(self) -> PyTree:
        """The structure of the values as far as it is known without parameters, or a prefix."""
        if len(self._structures) != 1:
            return tuple(None if function is None else 0 for function in self.functions)
        (structure,) = self._structures
        return structure.unflatten([0] * structure.num_leaves)

    def for_step(
        self, state: MALMState, given: Mapping[str, Any], per_example: bool
    ) -> tuple[Function, Any]:
        """From the keyword arguments of `update`: params ↦ values, and the examples' indices."""
        prefix = "" if self.name is None else f"{self.name}_"
        args, indices = given.get(f"{prefix}args"), given.get(f"{prefix}indices")
        if per_example and (indices is None or jnp.asarray(indices).ndim != 1):
            raise ValueError(f"With examples, update needs {prefix}indices=, one for each example.")
        if args is None or self._takes_only_params():
            args = self.args
        else:
            args = as_arguments(args)
            check_wrappers(state, self.args, is_named=self.name is not None)
        return lambda params: self._values(params, args), indices if per_example else None

    def _takes_only_params(self) -> bool:
        """Then any `args` are meant for another in the same chain."""
        return not self.args and not any(f is not None and takes(f, 2) for f in self.functions)
