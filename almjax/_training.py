"""The state of `optax_malm`. Saved states name this module, its classes and their fields."""

from typing import Any, NamedTuple

from jax import Array

PyTree = Any


class _Tally(NamedTuple):
    """The residuals c + ωλ since ω̃ was last reviewed."""

    sums: PyTree
    visits: Array
    squares: Array


class MALMState(NamedTuple):
    """The state of `optax_malm`.

    Attributes:
        steps: Steps taken.
        eq: λ, shaped like the output of `c`, with a row for every example if there are `examples`.
        ineq: μ ≥ 0, likewise for `ineq`.
        omega_tilde: The current ω̃.
        violation: The root mean square of c + ωλ, averaged over the last whole period.
        smoothed: The running average of the constraints' values, if there is `smoothing`.
        tally: What the next review of ω̃ goes by.
    """

    steps: Array
    eq: PyTree
    ineq: PyTree
    omega_tilde: Array
    violation: Array
    smoothed: PyTree
    tally: _Tally
