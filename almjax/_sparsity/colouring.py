"""Group the columns of a pattern so that one product yields all the entries of a group."""

import itertools

import numpy as np

from .patterns import Pattern

LONGEST_SPARSE = 16  # A row or column of this many entries is never treated as dense.


def colour_columns(pattern: Pattern) -> np.ndarray:
    """Colours 0, 1, ... such that columns of one colour share no row; -1 for an empty column."""
    by_column = pattern.tocsc()
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    taken = [0] * pattern.shape[0]  # The colours seen by each row, as the bits of an integer.
    colours = []
    for start, stop in itertools.pairwise(starts):
        mine = rows[start:stop]
        forbidden = 0
        for row in mine:
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        for row in mine:
            taken[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1 if mine else -1)
    return np.array(colours, np.int32)


def outliers(lengths: np.ndarray, cost: float) -> np.ndarray:
    """Which lines to set apart, if each costs `cost` and the rest cost their greatest length."""
    descending = np.append(np.sort(lengths)[::-1], 0)
    costs = np.maximum(descending, LONGEST_SPARSE) + cost * np.arange(descending.size)
    return lengths > descending[np.argmin(costs)]
