"""Detected patterns hold the true ones, and are no larger where the structure is plain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import almjax
from almjax._sparsity import detect, ordering, patterns, rules
from almjax._sparsity.colouring import colour_columns, outliers

QUICK_COMPILATION = {"xla_backend_optimization_level": 0}
N = 12
X = jax.ShapeDtypeStruct((N,), np.dtype(float))
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(5, N)) * (RNG.random((5, N)) < 0.3)
INDICES = np.array([3, 0, 3, 11, 7])
PADDED = BCOO.fromdense(jnp.asarray(MATRIX), nse=40)
BY_ROWS = BCSR.fromdense(jnp.asarray(MATRIX))
MASK = np.arange(N) % 3 == 0


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


# The derivative reaches further than the function does.
rounded.defjvp(lambda x, v: (rounded(x[0]), v[0] + jnp.roll(v[0], 1)))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, ct: (3 * x**2 * ct,))


def delayed(x, reverse=False):
    step = lambda old, new: ((new, old[0]), old[1] * new)
    return lax.scan(step, (x[0], 1.0), x, reverse=reverse)[1]


def small_systems(x):
    solve = lambda v: jnp.linalg.solve(3 * jnp.eye(3) + jnp.outer(v, v), v)
    return jax.vmap(solve)(x.reshape(4, 3))


def grouped_convolution(x):
    kernel = x[:8].reshape(4, 1, 2)
    return lax.conv_general_dilated(x.reshape(1, 2, 6), kernel, [2], [(1, 2)], [2], [3], None, 2)


TIGHT = {
    "slices": lambda x: x[1:] * x[:-1] + x[::-1][1:],
    "strides": lambda x: jnp.sin(x[::2]) - x[1::2],
    "shapes": lambda x: jnp.tile(x.reshape(3, 4).T, 2)[1:] ** 2,
    "joins": lambda x: jnp.stack(jnp.split(jnp.append(x[2:], jnp.ones(2)), 2)).prod(0),
    "padding": lambda x: lax.pad(x**2, x[0], [(-2, 1, 1)]) + jnp.pad(x, (4, 6), "edge"),
    "row sums": lambda x: jnp.exp(x.reshape(3, 4).sum(1)),
    "gather": lambda x: x[INDICES] * x[jnp.arange(5) * 2 - 1],
    "gather outside": lambda x: x.at[INDICES + 4].get(mode="fill", fill_value=1) ** 2,
    "set": lambda x: x.at[2:6].set(x[6:10] ** 2).at[0].set(1.0),
    "add": lambda x: jnp.zeros(N).at[INDICES].add(x[:5]) ** 2,
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [11], [3]) ** 2, [1]),
    "matrix": lambda x: jnp.tanh(MATRIX @ x) + x @ MATRIX.T,
    "BCOO": lambda x: jnp.tanh(PADDED @ x) + (x[:5] ** 2 @ PADDED)[:5],
    "BCOO transposed": lambda x: (PADDED.T @ x[7:]) ** 2,
    "BCOO times a matrix": lambda x: (PADDED @ jnp.stack([x, x[::-1]], 1)) ** 2,
    "BCSR": lambda x: (BY_ROWS @ x) ** 2,
    "batched product": lambda x: jnp.einsum("bi,bi->b", x.reshape(4, 3), x[::-1].reshape(4, 3)),
    "outer product": lambda x: x[:6].reshape(3, 2) @ x[6:].reshape(2, 3),
    "mask": lambda x: jnp.where(MASK, x**2, jnp.roll(x, 1)) + MASK * jnp.sin(x * x[::-1]),
    "where": lambda x: jnp.where(x > 0, x**2, jnp.roll(x, 1) ** 3),
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4) ** 2, 1) + lax.cumsum(x[:4], reverse=True),
    "convolve": lambda x: jnp.convolve(x, np.array([1.0, 0.0, -2.0, 3.0]), "same") ** 2,
    "grouped convolution": grouped_convolution,
    "pooling": lambda x: lax.reduce_window(x, 0.0, lax.add, [3], [2], "SAME") ** 2,
    "calls": lambda x: jax.checkpoint(jax.jit(lambda x: jax.nn.softplus(x[1:]) * x[:-1]))(x),
    "custom_jvp": lambda x: rounded(x),
    "custom_vjp": lambda x: cube(x[1:] - x[:-1]),
    "scan": lambda x: delayed(x[:6]),
    "loop over indices": lambda x: lax.fori_loop(
        0, N - 1, lambda k, out: out.at[k].set(x[k] * x[k + 1]), jnp.zeros(N)
    ),
    "small systems": small_systems,
    "fft": lambda x: jnp.fft.fft(x.reshape(4, 3)).real ** 2,
    "constant": lambda x: jnp.ones(3),
    "no rows": lambda x: x[:0],
}
SAFE = {
    "BCOO of x": lambda x: BCOO((x[:5], np.c_[INDICES % 2, INDICES]), shape=(2, N)) @ x,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: x[::-1] ** 3),
    "sort": lambda x: jnp.sort(x.reshape(3, 4)) ** 2,
    "index from x": lambda x: x.at[jnp.argmax(x)].set(x[jnp.argmin(x)] ** 2),
    "scatter from x": lambda x: x.at[jnp.argsort(x[:3])].add(x[5:8] ** 2),
    "extremes": lambda x: x.reshape(3, 4).max(0) * lax.cummax(x[:4]),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(x[:9].reshape(3, 3)),
    "random": lambda x: x**2 * jax.random.bernoulli(jax.random.key(0), shape=(N,)),
}


def as_model(rows):
    return lambda x: (x[0] ** 2, rows(x).ravel())


def true_patterns(model, points=12):
    """The entries that are nonzero at any of a few random points."""
    m = jax.eval_shape(model, X)[1].size

    def derivatives(point):
        x, y = point[:N], point[N:]
        lagrangian = lambda x: model(x)[0] - y @ model(x)[1]
        return jax.jacrev(lambda x: model(x)[1])(x), jax.jacrev(jax.grad(lagrangian))(x)

    draws = np.random.default_rng(1).normal(size=(points, N + m))
    evaluate = jax.jit(jax.vmap(derivatives), compiler_options=QUICK_COMPILATION)
    return [np.any(abs(d) > 1e-12, axis=0) for d in evaluate(draws)]


def detected(model, x=X):
    return detect.jacobian_pattern(model, x), detect.hessian_pattern(model, x)


@pytest.mark.parametrize("name", TIGHT | SAFE)
def test_patterns_hold_the_true_ones(name):
    model = as_model((TIGHT | SAFE)[name])
    for found, true in zip(detected(model), true_patterns(model), strict=True):
        assert np.all(found.toarray() >= true)
        assert name in SAFE or np.array_equal(found.toarray(), true)


LOOPS = {
    "delay": delayed,
    "reverse delay": lambda x: delayed(x, reverse=True),
    "map": lambda x: lax.map(lambda v: v * v[::-1] + x[0], x.reshape(6, 2)),
    "total": lambda x: lax.scan(lambda s, v: (s + v**2, None), x[0], x[3:])[0],
    "rollout": lambda x: lax.scan(lambda s, v: (jnp.sin(s) + v, s), x[:2], jnp.tile(x[2:], 3))[1],
    "rotation": lambda x: lax.scan(lambda s, _: (jnp.roll(s, 1) ** 2, s[0]), x, length=3)[0],
    "indices": TIGHT["loop over indices"],
}


@pytest.mark.parametrize("name", LOOPS)
def test_scans_too_long_to_unroll(name, monkeypatch):
    monkeypatch.setattr("almjax._sparsity.interpreter._MOST_UNROLLED", 0)
    model = as_model(LOOPS[name])
    (jacobian, hessian), true = detected(model), true_patterns(model)
    assert np.all(jacobian.toarray() >= true[0]) and np.all(hessian.toarray() >= true[1])
    if name in ("map", "total", "rollout"):
        assert jacobian.nnz <= 2 * true[0].sum()


def test_bfloat16_in_a_long_scan(monkeypatch):
    monkeypatch.setattr("almjax._sparsity.interpreter._MOST_UNROLLED", 0)
    loop = lambda x: lax.scan(lambda old, new: (new, old * new), x[0], x)[1]
    model = as_model(lambda x: loop(x.astype(jnp.bfloat16)).astype(float))
    for found, true in zip(detected(model), true_patterns(model), strict=True):
        assert true.sum() >= N and np.all(found.toarray() >= true)


ROUNDED = {
    "quotient": lambda: jnp.arange(N) / 10 > 0.7,
    "product": lambda: jnp.arange(N) * 0.1 > 0.7,
    "fused": lambda: jnp.arange(N) * 0.1 - 0.7 != 0,
    "cumsum": lambda: jnp.cumsum(jnp.full(N, 0.1)) < 0.8,
    "sine": lambda: jnp.sin(jnp.arange(N) * np.pi) > 0,
    "narrowed": lambda: jnp.asarray(np.arange(N) / 10).astype("float32").astype(float) > 0.7,
    "truncated": lambda: (jnp.arange(N) / 49 * 49).astype(int) == jnp.arange(N),
    "subnormal": lambda: jnp.asarray(np.arange(N) * 1e-310) > 0,
}
EXACT = {
    "integers": lambda: jnp.arange(N) % 3 == 0,
    "whole numbers": lambda: 2 * jnp.arange(N, dtype=float) - 3 > 7.5,
    "given numbers": lambda: abs(jnp.asarray(np.arange(N) / 10))[::-1] > 0.7,
}


@pytest.mark.parametrize("name", ROUNDED | EXACT)
def test_only_a_mask_that_no_rounding_decides_is_trusted(name):
    mask = (ROUNDED | EXACT)[name]
    rows = lambda x: jnp.where(mask(), x, jnp.roll(x, 1))
    found = detect.jacobian_pattern(as_model(rows), X).toarray()
    either = np.eye(N) + np.roll(np.eye(N), 1, axis=0)
    assert np.array_equal(found, either if name in ROUNDED else jax.jacfwd(rows)(np.ones(N)))


def test_zeros_outlast_rounded_arithmetic():
    rows = lambda x: (0.1 * jnp.eye(N) - jnp.eye(N, k=1) / 3) @ x
    assert detect.jacobian_pattern(as_model(rows), X).nnz == 2 * N - 1


def test_while_loop_of_unknown_length():
    def rows(x):
        step = lambda carry: (carry[0] + 1, jnp.roll(carry[1], 1, axis=1))
        return lax.while_loop(lambda carry: carry[0] < x[0], step, (0, x.reshape(4, 3)))[1]

    found = detect.jacobian_pattern(as_model(rows), X).toarray()
    assert np.array_equal(found, np.kron(np.eye(4), np.ones((3, 3))))


def test_traced_arguments_can_hold_anything():
    found = []

    @jax.jit
    def analyse(weights, index):
        rows = lambda x: jnp.append(weights * x, x.reshape(3, 4)[:, index])
        found.append(detect.jacobian_pattern(as_model(rows), X).toarray())

    analyse(np.zeros(N), 0)
    assert np.array_equal(found[0], np.vstack([np.eye(N), np.kron(np.eye(3), np.ones(4))]))


def test_a_large_chain_with_a_global_row():
    n = 50_000
    model = lambda x: (x @ x, jnp.append(x[1:] * x[:-1], x.sum()))
    jacobian, hessian = detected(model, jax.ShapeDtypeStruct((n,), float))
    assert (jacobian.nnz, hessian.nnz) == (3 * n - 2, 3 * n - 2)
    assert np.flatnonzero(outliers(patterns.lengths(jacobian), 2)).tolist() == [n - 1]


@pytest.mark.parametrize("rows", [jnp.cumsum, lambda x: x - x.mean(), jnp.sort])
def test_dense_structure_is_given_up_before_it_is_built(rows):
    with pytest.raises(patterns.TooDense):
        detect.jacobian_pattern(as_model(rows), jax.ShapeDtypeStruct((200_000,), float))


def test_columns_of_one_colour_share_no_row():
    pattern = sparse.random_array((300, 200), density=0.02, rng=0, format="csr").astype(bool)
    colours = colour_columns(pattern)
    assert np.array_equal(colours < 0, pattern.sum(0) == 0)
    assert (pattern.astype(int) @ (colours[:, None] == np.arange(colours.max() + 1))).max() == 1


def test_a_shuffled_band_is_recovered():
    order = np.random.default_rng(0).permutation(500)
    band = sparse.diags_array([1.0] * 7, offsets=range(-3, 4), shape=(500, 500), format="csr")
    graph = band.astype(bool)[order][:, order]
    assert ordering.bandwidth(graph, ordering.sweep(graph)) == 3


def test_dissection_separates_a_mesh():
    line = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(40, 40))
    graph = sparse.csr_array(sparse.kronsum(line, line), dtype=bool)
    level, node = ordering.dissect(graph, leaf_size=16)
    i, j = patterns.pairs(graph)
    i, j = i[level[i] >= level[j]], j[level[i] >= level[j]]
    assert np.array_equal(node[i] >> (level[i] - level[j]), node[j])
    assert np.count_nonzero(level == 0) <= 40


def test_a_broken_rule_is_not_taken_for_a_dense_pattern(monkeypatch):
    monkeypatch.setitem(rules.RULES, "slice", lambda eqn, operands: eqn.params["renamed"])
    with pytest.raises(KeyError, match="renamed"):
        almjax.solve(lambda x: jnp.sum((x[1:] - x[:-1] - 1) ** 4) + x @ x, x0=np.zeros(777))
