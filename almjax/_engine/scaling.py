"""The natural units of a problem.

Nothing is rescaled. The engine works in the user's units, and reads ω̃, the barrier weight, the
Hessian shift and its norms in the units found here. So the problem and its ω stay as posed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.problem import Linearisation, Problem, largest, probe


class Scales(NamedTuple):
    """How much f and each row change when the variables change by their own size."""

    objective: Array
    rows: Array

    @property
    def penalty(self) -> Array:
        """The unit of ω̃ for each row."""
        return self.rows * (self.rows / self.objective)

    @property
    def multipliers(self) -> Array:
        return self.objective / self.rows

    def at_most_one(self) -> "Scales":
        return Scales(jnp.minimum(self.objective, 1), jnp.minimum(self.rows, 1))


def sizes(x: Array) -> Array:
    """The unit of each variable."""
    return jnp.maximum(abs(x), 1)


def crowding(problem: Problem, x: Array) -> float:
    """By how much the multipliers of a large problem may exceed what the gradients suggest.

    Along a chain of N coupled rows, as from a differential equation, the forces add up, and the
    least eigenvalue of JJᵀ falls like 1/N².
    """
    return max(1.0, (x.size + problem.omega.size) / 200) ** 2


def _slopes(problem: Problem, here: Linearisation, x: Array) -> Scales:
    size = problem.movable(sizes(x))
    return Scales(largest(here.gradient * size), here.jacobian.row_sizes(size))


def neighbour(problem: Problem, x: Array, distance: float) -> Array:
    """A point near x, within the bounds, in no special direction."""
    step = distance * sizes(x) * probe(x) / x.size**0.5
    return (x + problem.clip(x + 2 * step)) / 2


def initial_scales(problem: Problem, here: Linearisation, x: Array) -> Scales:
    """Units from the gradients and violations at x, and from a secant in case those vanish."""
    distance = 0.1
    f, rows = problem.model(neighbour(problem, x, distance))
    finite = lambda v: jnp.where(jnp.isfinite(v), v, 0)

    def unit(slope: Array, change: Array, fallback: Array | float) -> Array:
        secant = jnp.minimum(finite(abs(change)) / distance, 1)
        value = jnp.where(slope > 1e-3 * secant, finite(slope), secant)
        return jnp.where(value > jnp.finfo(x.dtype).tiny ** 0.4, value, fallback)

    slopes = _slopes(problem, here, x)
    row_units = unit(
        jnp.maximum(slopes.rows, abs(problem.violation(here.rows))), rows - here.rows, 1.0
    )
    # With no objective of its own, the problem is as large as its penalty terms.
    penalties = largest(jnp.where(problem.omega > 0, row_units**2 / problem.omega, 0))
    fallback = jnp.where(penalties > 0, penalties, 1)
    return Scales(unit(slopes.objective, f - here.f, fallback), row_units)


def follow(
    scales: Scales, initial: Scales, problem: Problem, here: Linearisation, x: Array, uniform: Array
) -> Scales:
    """Adopt the units at x where they differ much from those in use.

    A row's penalty never weakens as x moves out, which would reward the iterates for running away.
    """

    def updated(old: Array, new: Array) -> Array:
        differs = (new > 10 * old) | (10 * new < old)
        return jnp.where(differs & jnp.isfinite(new), new, old)

    slopes = _slopes(problem, here, x)
    slopes = slopes._replace(
        objective=jnp.where(slopes.objective > 0, slopes.objective, scales.objective)
    )
    new = jax.tree.map(jnp.maximum, slopes, initial.at_most_one())
    growth = jnp.sqrt(jnp.maximum(new.objective / initial.objective, 1))
    rows = jnp.minimum(new.rows, growth * initial.rows)
    common = updated(largest(scales.rows), largest(rows))
    rows = jnp.where(uniform, common, updated(scales.rows, rows))
    return Scales(updated(scales.objective, new.objective), rows)
