import dataclasses

import pytest

from almjax.convex import Solution
from almjax.convex._solution import Multipliers


@pytest.fixture(scope="session")
def warm_start_with():
    """A solution that holds only the multipliers μ, which is all that a warm start reads.

    Given NaN it starts cold, so that cold and warm solves can share one compilation.
    """
    empty = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    return lambda ineq: Solution(**empty | {"multipliers": Multipliers(None, ineq)})
