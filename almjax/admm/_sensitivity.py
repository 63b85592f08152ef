"""Derivatives of a solution, from its optimality conditions. The iterations play no part."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.platforms import tuned_for_cpu
from .._core.trees import split
from .._transforms.batching import memberwise
from .._transforms.derivative import Convention, Motion, with_derivative
from ._conditions import Reference, conditions, reference_at, solve, solve_transposed
from ._iteration import Answer, Controls, run
from ._parts import Parts
from ._regularity import is_differentiable
from ._splitting import Splitting


def search(problem: Any, controls: Controls, adaptive: bool) -> Answer:
    """`run` on `problem.pose()`."""
    arrays, skeleton = split(problem)
    posed = lambda data, controls: run(skeleton.fill(data).pose(), controls, adaptive)
    return tuned_for_cpu(posed)(arrays, controls)


def differentiable(
    problem: Any, answer: Answer, tol: Array, convention: Convention
) -> tuple[Answer, Array]:
    """Return the answer with a derivative in the problem's arrays, and whether that exists."""
    arrays, skeleton = split(problem)
    pose = lambda data: skeleton.fill(data).pose()
    exists = is_differentiable(pose(lax.stop_gradient(arrays)), answer, lax.stop_gradient(tol))
    return with_derivative(answer, arrays, functools.partial(_changes, pose), convention), exists


def _changes(pose: Callable[[Any], Splitting], motion: Motion, answer: Answer) -> dict[str, Parts]:
    """The change in the solution that keeps its conditions at 0."""
    at = reference_at(pose(motion.fixed), lax.stop_gradient(answer))
    # One vector, since JAX cannot transpose a solve in which a part is known to be 0.
    values, parts = jnp.concatenate(answer.values), answer.values.split
    errors = lambda data, v: jnp.concatenate(conditions(pose(data), at, parts(v)))

    def solver(method: Callable[[Splitting, Reference, Parts], Parts]) -> Callable[..., Array]:
        posed = lambda data, at, rhs: method(pose(data), at, rhs)
        alone = memberwise(posed, shared_work=2)
        return lambda _, rhs: motion.convention.of_solve(
            jnp.concatenate(alone(motion.fixed, at, parts(rhs)))
        )

    change = lax.custom_linear_solve(
        jax.linearize(functools.partial(errors, motion.data), values)[1],
        -motion.push(lambda data: errors(data, values)),
        solve=solver(solve),
        transpose_solve=solver(solve_transposed),
    )
    return {"values": parts(change)}
