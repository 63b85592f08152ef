"""Give a search the derivative of its solution. A failed solve is a constant."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._core.internals import has_scope
from .._core.settings import own_settings
from .._core.trees import is_perturbation, split
from .._status import Status

T = TypeVar("T")
Search = Callable[[Any, Any], Any]

_SEARCH = "almjax_search"


class Motion(NamedTuple):
    """The data, and the tangents of those leaves that have any."""

    fixed: Any
    """The data as constants."""
    moving: dict[int, Array]
    tangents: dict[int, Array]

    @property
    def data(self) -> Any:
        """The data, through which derivatives of higher order pass."""
        return self._with(self.moving)

    def push(self, function: Callable[..., Any], *others: tuple[Any, Any]) -> Any:
        """The change in `function(data, *values)`. `others` holds each value with its tangent."""
        return self.jvp(function, *others)[1]

    def jvp(self, function: Callable[..., Any], *others: tuple[Any, Any]) -> tuple[Any, Any]:
        """The value and its change."""
        primals, tangents = zip((self.moving, self.tangents), *others, strict=True)
        moved = lambda some, *values: function(self._with(some), *values)
        return jax.jvp(moved, primals, tangents)

    def _with(self, some: dict[int, Array]) -> Any:
        leaves, structure = jax.tree.flatten(self.fixed)
        return jax.tree.unflatten(structure, [some.get(k, v) for k, v in enumerate(leaves)])


def has_derivative(status: Array, unconverged: bool) -> Array:
    solved = status == Status.SUCCESS
    return solved | (status == Status.MAX_STEPS) if unconverged else solved


def searched(search: Search, data: Any, controls: Any) -> Any:
    """Return `search(data, controls)` as a constant, and mark its equations for `is_search`."""
    arrays, skeleton = split((data, controls))
    constants = skeleton.fill(lax.stop_gradient(arrays))
    with jax.named_scope(_SEARCH):
        return search(*constants)


def is_search(eqn: Any) -> bool:
    """Whether an equation belongs to a search, which no derivative needs to repeat."""
    return has_scope(eqn, _SEARCH)


def with_derivative(
    answer: T,
    data: Any,
    changes: Callable[[Motion, Any], dict[str, Any]],
    unconverged: bool = False,
) -> T:
    """Return the constant `answer`, a named tuple with a `status`, as a function of the `data`.

    `changes(motion, answer)` returns the tangents of those fields that have any. It may not close
    over a tracer.
    """

    @jax.custom_jvp
    def solution(data: Any, answer: Any) -> Any:
        return answer

    # A rule is traced later than the solve, outside its settings.
    @own_settings()
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        data, answer = primals[0], solution(*primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents[0])) if is_perturbation(t)}
        zeros = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), answer)
        if not moving:
            return answer, zeros

        # Masking on both sides keeps a failure's NaNs out of both modes, at every order.
        ok = has_derivative(answer.status, unconverged)
        masked = lambda tree: jax.tree.map(lambda v: jnp.where(ok, v, 0), tree)
        leaves = jax.tree.leaves(data)
        held = {k: jnp.where(ok, leaves[k], lax.stop_gradient(leaves[k])) for k in moving}
        motion = Motion(lax.stop_gradient(data), held, masked(moving))
        return answer, zeros._replace(**masked(changes(motion, answer)))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(data, answer)
