"""Name the rows that are to blame for a failure, by their place in the user's pytrees."""

from typing import Any

import jax
import numpy as np

_MOST_NAMED = 5


def worst_rows(faults: dict[str, Any], members: np.ndarray, with_sizes: bool) -> str:
    """The largest faults in any of the chosen members of a batch, and a count of the others."""
    if not members.any():
        return ""
    found: list[tuple[float, str]] = []
    count = 0
    for name, tree in faults.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            sizes = np.asarray(leaf, float)[members].max(axis=0)
            count += int(np.count_nonzero(sizes))
            for k in np.argsort(-sizes, axis=None, kind="stable")[:_MOST_NAMED]:
                if size := sizes.flat[k]:
                    row = list(map(int, np.unravel_index(k, sizes.shape)))
                    label = name + jax.tree_util.keystr(path) + (str(row) if row else "")
                    # A solution saved by version 0.1.0 has flags, and no sizes.
                    sized = with_sizes and leaf.dtype != bool
                    found.append((size, f"{label} by {size:.3g}" if sized else label))
    found.sort(key=lambda fault: -fault[0])
    named, others = ", ".join(label for _, label in found[:_MOST_NAMED]), count - _MOST_NAMED
    if others <= 0:
        return named
    return f"{named} and {others:,} more" + (", none larger" if " by " in named else "")
