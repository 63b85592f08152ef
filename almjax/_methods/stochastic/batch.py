"""The rows of one step as a flat vector, and their places in the state's tables."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.layout import Layout
from ..._training import MALMState, _Tally

PyTree = Any


class Batch:
    """Without `indices`, each step has every row."""

    def __init__(self, values: tuple[PyTree, PyTree], indices: Any, state: MALMState) -> None:
        self.layout, self.dtype = Layout.of(values), state.omega_tilde.dtype
        self.places: Any = ... if indices is None else jnp.asarray(indices)
        self._check_shapes(values, state)
        self.present: Any = True
        """Which rows are no padding."""
        self.weight: Any = 1.0
        if indices is not None:
            examples = len(state.tally.visits)
            real = jnp.asarray(indices) < examples
            spread = lambda v: jax.lax.broadcast_in_dim(real, v.shape, (0,))
            self.present = self.layout.flatten(jax.tree.map(spread, values), bool)
            # The batch stands for the whole data set, so ω and λ mean what they do in `solve`.
            self.weight = examples / jnp.maximum(real.sum(), 1).astype(self.dtype)

    def _check_shapes(self, values: PyTree, state: MALMState) -> None:
        if state.tally.visits.ndim != (self.places is not ...):
            raise ValueError("examples must be given if, and only if, it was for this state.")
        shapes = lambda tree: jax.tree.map(lambda v: list(v.shape), tree)
        wanted = jax.eval_shape(lambda tables: self._pick(tables), (state.eq, state.ineq))
        if shapes(values) != shapes(wanted):
            raise ValueError(
                f"c and ineq have shapes {shapes(values)}, but the state and any indices call for "
                f"{shapes(wanted)}. For rows that belong to examples, set examples=."
            )

    def _pick(self, tables: PyTree) -> PyTree:
        return jax.tree.map(lambda table: table[self.places], tables)

    def flatten(self, values: PyTree) -> Array:
        return self.layout.flatten(values, self.dtype)

    def read(self, tables: PyTree) -> Array:
        return self.flatten(self._pick(tables))

    def write(self, tables: PyTree, flat: Array) -> PyTree:
        put = lambda table, v: table.at[self.places].set(v, mode="drop")
        return jax.tree.map(put, tables, self.layout.unflatten(flat))

    def add_to(self, tally: _Tally, residuals: Array) -> _Tally:
        add = lambda table, v: table.at[self.places].add(v, mode="drop")
        sums = jax.tree.map(add, tally.sums, self.layout.unflatten(residuals))
        return _Tally(sums, add(tally.visits, 1), tally.squares + jnp.sum(residuals**2))
