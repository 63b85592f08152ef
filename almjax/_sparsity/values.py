"""What is known at trace time about one array of a traced program."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.jaxprs import is_plain
from .patterns import Pattern


class Declined(Exception):
    """A rule does not cover this case, which is left to the safe answer."""


class Value(NamedTuple):
    shape: tuple[int, ...]
    constant: np.ndarray | None = None
    """The array itself, if it is the same in every call."""
    nonzero: np.ndarray | None = None
    """Where the array may be nonzero. None means anywhere."""
    pattern: Pattern | None = None
    """For each element, the inputs that it may depend on. None means no input."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def support(self) -> np.ndarray | None:
        """`nonzero`, which for a constant is worked out only when asked for."""
        if self.constant is None:
            return self.nonzero
        return None if self.constant.all() else self.constant != 0


def given(array: Any, aval: Any) -> Value:
    """A literal, or something that the program closes over. A tracer can hold any value."""
    if isinstance(array, jax.core.Tracer) or not is_plain(aval):
        return Value(aval.shape)
    return Value(aval.shape, np.asarray(array, aval.dtype))
