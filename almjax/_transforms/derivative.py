"""Give a search the derivative of its solution, or NaN where none was found."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._core.internals import has_scope
from .._core.norms import finite
from .._core.settings import own_settings
from .._core.trees import is_perturbation, split
from .._status import Status

T = TypeVar("T")
Search = Callable[[Any, Any], Any]

_SEARCH = "almjax_search"


@dataclasses.dataclass(frozen=True)
class Convention:
    """What the derivative is where a solve has failed, or a minimiser has none."""

    unconverged: bool = False
    """Whether a solve that ran out of steps is differentiated at its last point."""
    skip_failures: bool = False
    """Whether a derivative that was not found is zero. Otherwise it is NaN."""

    def applies(self, status: Array) -> Array:
        """Whether a solve with this status is differentiated."""
        solved = status == Status.SUCCESS
        return solved | (status == Status.MAX_STEPS) if self.unconverged else solved

    def of_solve(self, solution: Array) -> Array:
        """Return the solution of a derivative's linear system, in which NaN means there is none."""
        return finite(solution) if self.skip_failures else solution


class Motion(NamedTuple):
    """The data, and the tangents of those leaves that have any."""

    fixed: Any
    """The data as constants."""
    moving: dict[int, Array]
    tangents: dict[int, Array]
    convention: Convention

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
    answer: T, data: Any, changes: Callable[[Motion, Any], dict[str, Any]], convention: Convention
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

        # Masks on both sides keep a failed solve's own numbers out of both modes, at every order.
        ok, leaves = convention.applies(answer.status), jax.tree.leaves(data)
        masked = lambda tree: jax.tree.map(lambda v: jnp.where(ok, v, 0), tree)
        held = {k: jnp.where(ok, leaves[k], lax.stop_gradient(leaves[k])) for k in moving}
        motion = Motion(lax.stop_gradient(data), held, masked(moving), convention)
        found = masked(changes(motion, answer))
        if not convention.skip_failures:
            found = _with_nan(found, ~ok, [leaves[k] for k in moving], list(moving.values()))
        return answer, zeros._replace(**found)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(data, answer)


def _with_nan(results: Any, failed: Array, data: list[Array], tangents: list[Array]) -> Any:
    """Add NaN to the tangents of the `results`, if the solve has `failed` and the data move at all.

    Transposed, it adds NaN to the data's cotangents if any result has one. So a loss that masks out
    a failed member keeps its gradient.
    """
    # Higher derivatives are NaN only if the map depends on the data. Any dependence will do.
    link = sum(jnp.sum(finite(v.real)) for v in data)
    only_failed = lambda v: jnp.where(failed, v, 0)
    total = sum(jnp.sum(_nan_unless_zero(only_failed(t), link)).real for t in tangents)

    def spoilt(result: Array) -> Array:
        spread = jnp.broadcast_to(total, result.shape).astype(result.dtype)
        return result + only_failed(_nan_unless_zero(spread, link))

    return jax.tree.map(spoilt, results)


def _nan_unless_zero(tangent: Array, link: Any) -> Array:
    """Return NaN for each entry that is not zero, as a linear map that is its own transpose.

    JAX takes the function that solves a symmetric system for such a map. It reads the system's
    product only to differentiate it, and there a change in `link` reaches each entry that is NaN.
    """
    times = lambda v: jnp.where(v == 0, 0, link).astype(v.dtype)
    solve = lambda _, v: jnp.where(v == 0, v, jnp.nan)
    return lax.custom_linear_solve(times, tangent, solve, symmetric=True)
