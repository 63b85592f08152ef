"""The flat problem that every method solves, and the flat answer that it gives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.interface import Backend, Jacobian, LinearSolver, Model
from .._solution import History, Residuals


class Linearisation(NamedTuple):
    """Values and first derivatives at one x."""

    f: Array
    rows: Array
    gradient: Array
    jacobian: Jacobian


class Problem(NamedTuple):
    """Minimise f + Σ violation²/(2ω) within the bounds, in the user's own units.

    The rows are the equalities followed by the inequalities. ω = 0 marks a hard row.
    """

    model: Model
    omega: Array
    n_eq: int
    bounds: tuple[Array, Array] | None
    linear_solver: LinearSolver
    backend: Backend

    @property
    def n_ineq(self) -> int:
        return self.omega.size - self.n_eq

    @property
    def is_ineq(self) -> Array:
        return jnp.arange(self.omega.size) >= self.n_eq

    def linearise(self, x: Array) -> Linearisation:
        (f, rows), gradient = jax.value_and_grad(self.model, has_aux=True)(x)
        return Linearisation(f, rows, gradient, self.backend.jacobian(self.model, x))

    def movable(self, v: Array) -> Array:
        """v, with zeros for the variables that equal bounds fix."""
        return v if self.bounds is None else jnp.where(self.bounds[0] < self.bounds[1], v, 0)

    def clip(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def violation(self, rows: Array) -> Array:
        """c and min(g, 0)."""
        return jnp.where(self.is_ineq, jnp.minimum(rows, 0), rows) if self.n_ineq else rows


class Start(NamedTuple):
    """Where a solve begins. Without `y` it is cold."""

    x: Array
    y: Array | None = None
    omega_tilde: Array | None = None
    warm: Array | None = None
    """Whether to use the two above, if that is decided at run time."""


class Settings(NamedTuple):
    tol: Array
    max_steps: Array
    history: int = 0
    observe: Callable[[Array, Array, History, Array], Array] | None = None
    """Called with the step count, x, one history entry and the status. Returns whether to stop."""


class Answer(NamedTuple):
    x: Array
    y: Array
    """The rows' multipliers."""
    z: Array
    """The lower bounds' multipliers minus the upper bounds'."""
    active: tuple[Array, Array]
    """Which rows and which bounds hold x in place."""
    f: Array
    faulty: tuple[Array, Array]
    """Whether the objective, and which rows, are to blame for a failure."""
    status: Array
    steps: Array
    residuals: Residuals
    omega_tilde: Array
    history: History | None


def largest(v: Array) -> Array:
    """The maximum norm; 0 for an empty vector."""
    return jnp.max(abs(v), initial=0)


def probe(like: Array, seed: int = 0) -> Array:
    """A fixed vector with no structure and no small entries, to break symmetry."""
    draw = np.random.default_rng(seed).uniform(-0.5, 0.5, like.shape)
    return jnp.asarray(draw + np.copysign(0.5, draw), like.dtype)
