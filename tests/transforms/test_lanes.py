"""Any program gives in lanes what it gives for each member alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from almjax._core.loops import few_passes
from almjax._core.norms import largest_each, sum_each
from almjax._transforms import batching

INDICES = np.array([1, 3, 1, 99])
SHARED = np.arange(25.0).reshape(5, 5)


def collatz(n):
    step = lambda c: (lax.cond(c[0] % 2 == 0, lambda: c[0] // 2, lambda: 3 * c[0] + 1), c[1] + 1)
    return lax.while_loop(lambda c: c[0] > 1, step, (n, 0))[1]


def digits(A):
    return (20 * A[0, 0]).astype(int) + 1


def counted(passes, body):
    return few_passes(lambda: lax.fori_loop(0, passes, body, passes))


def nest(k, n):
    """Two loops in a row, of which one holds a third."""
    first = counted(n % 3, lambda j, m: m + j + counted(m % 4, lambda i, v: 2 * v + i))
    return n + k + counted(first % 5, lambda j, m: m + first * j)


PROGRAMS = {
    "products": lambda A: A @ A.T + SHARED @ A[0] + jnp.outer(A[1], A[2]) + jnp.vdot(A, A),
    "batched product": lambda A: jnp.einsum("ia,aj->aji", A, SHARED + A),
    "long product": lambda A: jnp.tile(A, 20) @ jnp.tile(A, 20).T,
    "empty": lambda A: A[:0].sum() + A[:, :0] @ A[0, :0] + A[:0].max(initial=0),
    "reductions": lambda A: A.sum(0) + A.max() + A.min(1) + (A > 0.1).all() + A.prod(0),
    "long reduction": lambda A: jnp.tile(A, 9).sum() + A.argmax(1),
    "joint reductions": lambda A: jnp.stack([*largest_each(A, SHARED), *sum_each(A[0], A[1])]),
    "NaN in a maximum": lambda A: jnp.log(A - 0.05).max(0),
    "running sums": lambda A: jnp.cumsum(A, 1) + lax.cumsum(A, reverse=True) + jnp.cumprod(A, 0),
    "shapes": lambda A: jnp.stack([A.T.ravel()[::-1], jnp.pad(A[1:], ((1, 0), (0, 0))).ravel()], 1),
    "functions": lambda A: jnp.clip(jnp.sin(A) ** A + jnp.tanh(A) ** 3, 0.2, SHARED) + jnp.diag(A),
    "shared places": lambda A: A.at[INDICES].add(A[:4]).at[INDICES[:2], 2].set(7.0)[INDICES[:3]],
    "clipped places": lambda A: A.at[INDICES].add(A[:4], mode="clip").at[INDICES].max(A[1:]),
    "own places": lambda A: A.at[digits(A) % 5].set(A[0])[jnp.argmax(A, 0)],
    "barrier": lambda A: jnp.subtract(*lax.optimization_barrier((A, SHARED))),
    "scan": lambda A: lax.scan(lambda c, v: ((c[1], c[0] + v[0]), c[0] * v), (0.0, 1.0), A)[1],
    "counted loop": lambda A: lax.fori_loop(0, 4, lambda k, B: B.at[k + 1].add(B[k]), A),
    "switch": lambda A: lax.switch(digits(A) % 3, [jnp.cos, jnp.transpose, lambda _: SHARED], A),
    "loop": lambda A: collatz(digits(A)),
    "nested loops": lambda A: lax.fori_loop(0, digits(A) % 4, lambda k, n: n + collatz(n + k), 3),
    "batch of loops": lambda A: jax.vmap(collatz)((20 * A[0]).astype(int)),
    "batch of loops on vectors": lambda A: jax.vmap(
        lambda v: lax.while_loop(lambda v: v.sum() < 9, lambda v: 1.3 * v, v)
    )(A),
    # The loop would never end for the members that do not take its branch.
    "guarded loop": lambda A: lax.cond(
        digits(A) > 9,
        lambda n: lax.while_loop(lambda k: k != 9, lambda k: jnp.maximum(k - 1, 0), n),
        lambda n: -n,
        digits(A),
    ),
    "library call": lambda A: jnp.sort(A) + jnp.linalg.inv(A + 5 * np.eye(5)),
    "loops of few passes": lambda A: counted(digits(A) % 3, nest) + counted(digits(A) % 4, nest),
}
# An accelerator treats loops, branches and barriers in its own way.
OWN_WAY = "scan", "switch", "barrier", "products", "joint reductions", "functions"
CASES = [(name, False) for name in PROGRAMS]
CASES += [(name, True) for name in PROGRAMS if "loop" in name or name in OWN_WAY]


@pytest.fixture(autouse=True)
def three_lanes(monkeypatch):
    monkeypatch.setattr(batching, "by_platform", lambda v, _, default, **__: default(*v))
    monkeypatch.setattr(batching, "_ACCELERATOR_LANES", 3)


@pytest.mark.parametrize(("name", "accelerator"), CASES)
def test_lanes_compute_the_same(name, accelerator, monkeypatch):
    members, program = np.random.default_rng(0).uniform(size=(11, 5, 5)), PROGRAMS[name]
    in_lanes = lambda batch, *arrays: batch._in_lanes(3, arrays, accelerator)
    monkeypatch.setattr(batching._Batch, "_on_accelerator", in_lanes)
    together = jax.jit(jax.vmap(batching.memberwise(program)))(members)
    np.testing.assert_allclose(together, lax.map(program, members), rtol=1e-12)


def test_nested_batches_with_shared_arguments_and_shared_work():
    rng = np.random.default_rng(1)
    a, b, c = rng.integers(1, 30, 4), rng.integers(1, 30, 5), rng.normal(size=(2, 5))
    function = lambda a, b, c: collatz(a + b) * c

    def nested(function):
        inner = jax.vmap(jax.vmap(function, (None, 0, 0)), (None, None, 0))
        return jax.jit(jax.vmap(inner, (0, None, None)))(a, b, c)

    np.testing.assert_allclose(nested(batching.memberwise(function, 2)), nested(function))
