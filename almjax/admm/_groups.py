"""A partition of a vector's entries into groups that must share one penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph


class Groups(NamedTuple):
    labels: np.ndarray
    """The group of each entry, counted from 0."""

    @classmethod
    def linking(cls, size: int, *pairs: tuple[np.ndarray, np.ndarray]) -> "Groups":
        """The finest groups that keep together each entry `first[k]` and `second[k]` of a pair."""
        none = np.zeros(0, np.int32)
        first, second = map(np.concatenate, zip((none, none), *pairs, strict=True))
        graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), shape=(size, size))
        return cls(csgraph.connected_components(graph, directed=False)[1])

    @classmethod
    def common(cls, size: int, partitions: list["Groups"]) -> "Groups":
        """The finest groups that split no group of any of the partitions."""
        leaders = (np.unique(p.labels, return_index=True)[1][p.labels] for p in partitions)
        return cls.linking(size, *((np.arange(size), leader) for leader in leaders))

    @property
    def number(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    @property
    def alone(self) -> np.ndarray:
        """Which entries are a group by themselves."""
        return np.bincount(self.labels)[self.labels] == 1

    def mean(self, v: Array) -> Array:
        """`v`, with each entry replaced by the mean of its group."""
        if self.number == v.size:
            return v
        if self.number == 1:
            return jnp.full_like(v, v.mean())
        sizes = jnp.asarray(np.bincount(self.labels), v.dtype)
        return (jax.ops.segment_sum(v, self.labels, self.number) / sizes)[self.labels]
