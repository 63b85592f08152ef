"""Each cone's geometry, against the derivatives of its barrier."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite
from almjax.convex._cones import Product

CASES = {
    "orthant": (Nonnegative(), lambda s: -jnp.log(s).sum(), [1.0, 2.0, 0.5], [3.0, 0.1, 1.0]),
    "second order": (
        SecondOrder(),
        lambda s: -jnp.log(s[2] ** 2 - s[:2] @ s[:2]) / 2,
        [0.3, -0.4, 0.9],
        [1.0, 1.0, 2.0],
    ),
    "semidefinite": (
        Semidefinite(),
        lambda s: -jnp.log(s[0] * s[3] - (s[1] + s[2]) ** 2 / 4),
        [[2.0, 0.5], [0.5, 1.0]],
        [[1.0, -1.0], [-1.0, 3.0]],
    ),
    "exponential": (
        Exponential(),
        lambda s: -jnp.log(s[1] * jnp.log(s[2] / s[1]) - s[0]) - jnp.log(s[1:]).sum(),
        [-0.5, 0.7, 2.0],
        [-1.0, 0.5, 3.0],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_cone_agrees_with_its_barrier(name):
    cone, phi, s, z = CASES[name]
    cone, s, z = Product(cone, np.array(s)), np.ravel(s), np.ravel(z)
    ds, other = z - 3 * s, s + z

    @jax.jit
    def equal_pairs(s, z):
        scale = lambda scaling, v: scaling.apply(v[:, None])[:, 0]
        slope, scaling = jax.grad(phi), cone.scaling(s, z)
        centred = cone.scaling(s, -slope(s))
        along = lambda function, v: lambda s: jax.jvp(function, (s,), (v,))[1]
        correction = centred.correction(scale(centred, ds), scale(centred, other))
        depth, rate = cone.depth(ds, s), scaling.approach(scale(scaling, ds), 0 * scaling.point)
        inside = lambda less: cone.contains(ds - (depth - less) * s)
        return {
            "reciprocal": (cone.reciprocal(s), -slope(s)),
            "degree": (-s @ slope(s), cone.degree),
            "T s": (scale(scaling, s), scaling.point),
            "inverse": (scaling.inverse(scaling.point), s),
            "transpose": (scaling.transpose(scaling.point), z),
            "centre": (scaling.transpose(scaling.centre), -slope(s)),
            "Hessian": (centred.transpose(scale(centred, ds)), along(slope, ds)(s)),
            "correction": (centred.transpose(correction), -along(along(slope, ds), other)(s) / 2),
            "rate": (rate.max(), -depth.min()),
            "depth": (jnp.stack([inside(1e-9), inside(-1e-9)]), jnp.array([True, False])),
            "dual": (cone.contains(cone.as_primal(-slope(s))), True),
        }

    for label, (actual, expected) in equal_pairs(s, z).items():
        tolerance = 1e-5 if label == "rate" else 1e-10
        assert_allclose(actual, expected, rtol=tolerance, atol=1e-12, err_msg=label)
