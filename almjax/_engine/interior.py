"""Bounds and slacks by a primal-dual logarithmic barrier."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.problem import Linearisation, Problem, largest
from .scaling import Scales, sizes
from .subproblem import Point, Subproblem, of_inequalities
from .walls import Terms, Walls

_FIRST_WEIGHT = 0.03
_CENTRED = 10


class Barrier(NamedTuple):
    weight: Array
    """μ, in the objective's units."""
    z: Array
    """A multiplier for each wall."""


class Interior(Walls):
    """The walls form one vector: lower bounds, upper bounds, slacks. Absent ones are masked."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        present = [jnp.ones(problem.n_ineq, bool)]
        if problem.bounds is not None:
            lower, upper = problem.bounds
            present = [jnp.isfinite(bound) & (lower < upper) for bound in (lower, upper)] + present
        self.present = jnp.concatenate(present)

    def _stack(self, at_lower: Array, at_upper: Array, at_slacks: Array) -> Array:
        if self.problem.bounds is None:
            return at_slacks
        return jnp.concatenate([at_lower, at_upper, at_slacks])

    def _unstack(self, v: Array, x: Array) -> tuple[Array, Array, Array]:
        if self.problem.bounds is None:
            return jnp.zeros_like(x), jnp.zeros_like(x), v
        return v[: x.size], v[x.size : 2 * x.size], v[2 * x.size :]

    def _gaps(self, point: Point) -> Array:
        lower, upper = self.problem.bounds or (0, 0)
        return jnp.where(self.present, self._stack(point.x - lower, upper - point.x, point.s), 1)

    def _gap_changes(self, step: Point) -> Array:
        return jnp.where(self.present, self._stack(step.x, -step.x, step.s), 0)

    def _margin(self, state: Barrier, scales: Scales) -> Array:
        """The share of each gap that a step must leave."""
        eps = jnp.finfo(state.weight.dtype).eps
        return jnp.clip(state.weight / scales.objective, eps**0.5, 0.01)

    def _units(self, x: Array, scales: Scales) -> Array:
        """The natural size of each wall's multiplier."""
        return scales.objective / self._stack(sizes(x), sizes(x), scales.rows[self.problem.n_eq :])

    def enter(self, x: Array, push: Array) -> Array:
        if self.problem.bounds is None:
            return x
        lower, upper = self.problem.bounds
        x = jnp.clip(x, lower, upper)
        push = jnp.maximum(push, 10 * jnp.finfo(x.dtype).eps)
        room = jnp.minimum(push * sizes(x), jnp.maximum(push, 0.01) * (upper - lower))
        return jnp.clip(x, lower + room, upper - room)

    def start(self, x: Array, rows: Array, scales: Scales) -> tuple[Array, Barrier]:
        s = jnp.maximum(rows, 0.01 * scales.rows)[self.problem.n_eq :]
        z = jnp.where(self.present, 0.1 * self._units(x, scales), 0)
        return s, Barrier(_FIRST_WEIGHT * scales.objective, z)

    def resume(
        self, point: Point, rows: Array, gradient: Array, scales: Scales, error: Array
    ) -> tuple[Array, Barrier]:
        weight = _FIRST_WEIGHT * scales.objective * error**2
        least = weight / jnp.maximum(point.y, error * scales.multipliers)
        s = of_inequalities(jnp.maximum(rows + self.problem.omega * point.y, least), point.s)
        gaps = self._gaps(point._replace(s=s))
        centred = jnp.minimum(weight / gaps, error * self._units(point.x, scales))
        known = self._stack(gradient, -gradient, of_inequalities(point.y, s))
        # The gradient is a bound's multiplier only close to that bound.
        near = gaps * self._units(point.x, scales) <= error * scales.objective
        z = jnp.maximum(jnp.where(near, known, 0), centred)
        return s, Barrier(weight, jnp.where(self.present, z, 0))

    def terms(
        self, state: Barrier, point: Point, here: Linearisation, sub: Subproblem, scales: Scales
    ) -> Terms:
        gaps = self._gaps(point)
        up, down, out = self._unstack(jnp.where(self.present, state.weight / gaps, 0), point.x)
        stiff_lower, stiff_upper, stiff_slacks = self._unstack(state.z / gaps, point.x)
        return Terms(
            here.gradient
            - here.jacobian.transpose_times(point.y)
            - up
            + down
            + self._drag(state, point),
            stiff_lower + stiff_upper,
            of_inequalities(point.y, point.s) - out,
            1 / stiff_slacks,
        )

    def _drag(self, state: Barrier, point: Point) -> Array:
        """A faint pull toward a lone bound, lest the barrier push a free variable to infinity."""
        has_lower, has_upper, _ = self._unstack(self.present.astype(point.x.dtype), point.x)
        return 1e-5 * state.weight * (has_lower - has_upper)

    def barrier(self, state: Barrier, point: Point) -> Array:
        return state.weight

    def forces(self, state: Barrier, point: Point, gradient: Array) -> tuple[Array, Array]:
        z_lower, z_upper, z_slacks = self._unstack(state.z, point.x)
        return z_lower - z_upper - self._drag(state, point), z_slacks

    def tighten(
        self, state: Barrier, point: Point, error: Array, scales: Scales, least: Array
    ) -> Barrier:
        """Lower μ, superlinearly in the end, once the error is within a multiple of it."""
        products = jnp.where(self.present, self._gaps(point) * state.z - state.weight, 0)
        error = jnp.maximum(error, largest(products) / scales.objective)
        weight = state.weight / scales.objective
        basis = jnp.clip(error / _CENTRED, weight**2, weight)
        lowered = jnp.minimum(basis / 5, basis**1.5) * scales.objective
        weight = jnp.where(error <= _CENTRED * weight, lowered, state.weight)
        return state._replace(weight=jnp.maximum(weight, least))

    def longest(self, state: Barrier, point: Point, step: Point, scales: Scales) -> Array:
        fastest = jnp.max(-self._gap_changes(step) / self._gaps(point), initial=0)
        return jnp.minimum((1 - self._margin(state, scales)) / abs(fastest), 1)

    def confine(self, state: Barrier, point: Point, trial: Point, scales: Scales) -> Point:
        margin = self._margin(state, scales) / 2
        x = trial.x
        if self.problem.bounds is not None:
            lower, upper = self.problem.bounds
            eps = jnp.finfo(x.dtype).eps

            def limit(bound: Array, sign: int) -> Array:
                gap = abs(point.x - bound)
                kept = jnp.maximum(margin * gap, jnp.minimum(gap, eps * abs(bound)))
                return jnp.where(jnp.isfinite(bound), bound + sign * kept, bound)

            x = jnp.clip(x, limit(lower, 1), limit(upper, -1))
        return Point(x, jnp.maximum(trial.s, margin * point.s), trial.y)

    def settle(self, state: Barrier, trial: Point, rows: Array, sub: Subproblem) -> Point:
        """Move each slack toward its best value, so that a curved inactive row costs nothing."""
        best = sub.best_slacks(rows, trial, state.weight)
        return trial._replace(s=jnp.maximum(best, trial.s / 5))

    def merit_change(
        self, state: Barrier, point: Point, step: Point, linear: bool = False
    ) -> Array:
        ratios = self._gap_changes(step) / self._gaps(point)
        logs = jnp.sum(ratios if linear else jnp.log1p(ratios))
        return jnp.sum(self._drag(state, point) * step.x) - state.weight * logs

    def advance(
        self, state: Barrier, point: Point, step: Point, new: Point, scales: Scales
    ) -> Barrier:
        """Each z takes its own Newton step, so that one near zero holds up no other."""
        z = (state.weight - state.z * self._gap_changes(step)) / self._gaps(point)
        z = jnp.maximum(z, state.z / 100)
        # Far from μ/gap, z would no longer describe the barrier's curvature.
        centred = state.weight / self._gaps(new)
        z = jnp.clip(z, centred / 1e10, centred * 1e10)
        return state._replace(z=jnp.where(self.present, z, 0))
