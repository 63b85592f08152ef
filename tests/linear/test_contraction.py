"""Both layouts of a sparse product give NumPy's sums and maxima."""

import jax
import numpy as np
import pytest

from almjax._linear.contraction import Padded, Scattered, Terms, contraction


@pytest.mark.parametrize(
    ("lengths", "layout"),
    [([3, 2, 0, 3, 3], Padded), ([1, 0, 30, 2, 1], Scattered), ([0, 0], Padded), ([], Padded)],
)
def test_sums_and_maxima_by_group(lengths, layout):
    rng, count = np.random.default_rng(0), len(lengths)
    groups = rng.permutation(np.repeat(np.arange(count), lengths))
    left, right = rng.integers(9, size=groups.size), rng.integers(1, 7, size=groups.size)
    a, b = rng.uniform(size=9), np.r_[np.inf, rng.uniform(size=5), np.nan]
    product = contraction(Terms(groups, left, right, (count, a.size, b.size)))
    assert isinstance(product, layout)

    sums, maxima = jax.jit(
        lambda a, b: [f(product.arrange(a), b) for f in (product.sum, product.max)]
    )(a, b)
    terms = [(a[left] * b[right])[groups == group] for group in range(count)]
    np.testing.assert_allclose(sums, [part.sum() for part in terms])
    np.testing.assert_allclose(maxima, [part.max(initial=0) for part in terms])
