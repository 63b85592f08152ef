"""Each layout of a sparse product gives NumPy's sums and maxima."""

import jax
import numpy as np
import pytest

from almjax._linear.contraction import Padded, Products, Scattered, Sliced, contraction


@pytest.mark.parametrize(
    ("lengths", "layout"),
    [([3, 2, 0, 3, 3], Padded), ([1, 0, 30, 2, 1], Scattered), ([0, 0], Padded), ([], Padded)],
)
def test_sums_and_maxima_by_group(lengths, layout):
    rng, count = np.random.default_rng(0), len(lengths)
    groups = rng.permutation(np.repeat(np.arange(count), lengths))
    left, right = rng.integers(9, size=groups.size), rng.integers(1, 7, size=groups.size)
    a, b = rng.uniform(size=9), np.r_[np.inf, rng.uniform(size=5), np.nan]
    assert_contracts(Products(groups, left, right, (count, a.size, b.size)), a, b, layout)


@pytest.mark.parametrize("broken", [False, True])
def test_a_long_stencil_is_sliced_unless_it_is_often_broken(broken):
    """Two and then one term for each group, with empty groups between them and at the end."""
    rng, line = np.random.default_rng(0), np.arange(2100)
    groups, right = np.r_[line, line, line + 2200], np.r_[line, line + 1, line + 7]
    right[::100] += broken
    a, b = rng.uniform(size=groups.size), rng.uniform(size=2107)
    b[50] = np.nan
    terms = Products(groups, np.arange(a.size), right, (4301, a.size, b.size))
    assert_contracts(terms, a, b, Padded if broken else Sliced)


def assert_contracts(terms, a, b, layout):
    product = contraction(terms)
    assert isinstance(product, layout)
    both = lambda arranged, b: (product.sum(arranged, b), product.max(-arranged, b, of=abs))
    sums, maxima = jax.jit(lambda a, b: both(product.arrange(a), b))(a, b)
    values = a[terms.left] * b[terms.right]
    parts = [values[terms.groups == group] for group in range(terms.sizes[0])]
    np.testing.assert_allclose(sums, [part.sum() for part in parts])
    np.testing.assert_allclose(maxima, [part.max(initial=0) for part in parts])
