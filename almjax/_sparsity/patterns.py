"""Boolean sparse matrices, with operations that give up before they grow too large."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Pattern: TypeAlias = sparse.csr_array

_MOST_ENTRIES = 2**23  # Always allowed, whatever the shape.
_MOST_PER_LINE = 64


class TooDense(Exception):
    """The structure is too full for sparse methods to hold."""


def allow(entries: Any, *shape: int) -> None:
    """Raise `TooDense` unless a pattern of this shape may have so many entries."""
    if entries > max(_MOST_ENTRIES, _MOST_PER_LINE * max(shape)):
        raise TooDense(f"a derivative has about {entries:.1e} entries that may be nonzero")


def from_pairs(rows: Any, columns: Any, shape: tuple[int, int]) -> Pattern:
    indices = np.asarray(rows, np.int32).ravel(), np.asarray(columns, np.int32).ravel()
    return Pattern((np.ones(indices[0].size, bool), indices), shape=shape)


def empty(rows: int, columns: int) -> Pattern:
    return Pattern((rows, columns), dtype=bool)


def identity(size: int) -> Pattern:
    return sparse.eye_array(size, dtype=bool, format="csr")


def lengths(pattern: Pattern) -> np.ndarray:
    """The number of entries in each row."""
    return np.diff(pattern.indptr).astype(np.int64)


def pairs(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry, in storage order."""
    return np.repeat(np.arange(pattern.shape[0]), lengths(pattern)), pattern.indices.astype(int)


def union(patterns: Iterable[Pattern | None]) -> Pattern | None:
    """None stands for a pattern with no entries."""
    present = [pattern for pattern in patterns if pattern is not None]
    return functools.reduce(operator.add, present) if present else None


def stack(patterns: list[Pattern]) -> Pattern:
    return patterns[0] if len(patterns) == 1 else sparse.vstack(patterns, format="csr")


def take(pattern: Pattern, rows: np.ndarray) -> Pattern:
    """The given rows; a negative number gives an empty row."""
    rows = rows.ravel()
    present = rows >= 0
    counts = np.zeros(rows.size + 1, np.int64)
    counts[1:][present] = lengths(pattern)[rows[present]]
    allow(counts.sum(), rows.size, pattern.shape[1])
    taken = pattern[rows[present]]
    starts = np.cumsum(counts).astype(taken.indptr.dtype)
    return Pattern((taken.data, taken.indices, starts), shape=(rows.size, pattern.shape[1]))


def masked(pattern: Pattern, keep: np.ndarray | None) -> Pattern:
    """The pattern with the rows not in `keep` emptied."""
    return (
        pattern if keep is None else take(pattern, np.where(keep.ravel(), np.arange(keep.size), -1))
    )


def compose(outer: Pattern, inner: Pattern) -> Pattern:
    """The pattern of a product."""
    terms = lengths(inner)[outer.indices].sum()
    allow(terms / 4, *outer.shape, inner.shape[1])  # Terms often land on the same entry.
    return outer @ inner


def merge(pattern: Pattern, targets: np.ndarray, size: int) -> Pattern:
    """Unite each row into its target among `size` rows; a negative target drops the row."""
    targets = targets.ravel()
    (kept,) = np.nonzero(targets >= 0)
    return from_pairs(targets[kept], kept, (size, targets.size)) @ pattern


def pool(pattern: Pattern, shape: tuple[int, ...], axes: Iterable[int]) -> tuple[Pattern, Any]:
    """Unite the rows, laid out as `shape`, along `axes`. Also returns where each row went."""
    axes = set(axes)
    reduced = [1 if axis in axes else size for axis, size in enumerate(shape)]
    count = int(np.prod(reduced))
    targets = np.broadcast_to(np.arange(count).reshape(reduced), shape)
    return merge(pattern, targets, count), targets
