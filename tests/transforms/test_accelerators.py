"""The program for an accelerator: counted as it is lowered for CUDA, and run on the CPU."""

import collections
import functools
import re

import chex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from compiling import traced
from numpy.testing import assert_allclose

import almjax
from almjax._core import platforms
from almjax._core.jaxprs import equations
from almjax._linear import banded, banded_blocks, cholesky, cyclic_reduction, frontal
from almjax._sparsity.patterns import Pattern
from almjax._transforms import batching

TARGETS = np.random.default_rng(0).uniform(0.3, 0.6, (7, 2))


def arm(target, **options):
    tip = lambda q: jnp.stack([jnp.cos(jnp.cumsum(q)).mean(), jnp.sin(jnp.cumsum(q)).mean()])
    return almjax.solve(lambda q: q @ q, lambda q: tip(q) - target, np.full(7, 0.2), **options)


def chain(target, n=70):
    """A band, with a dense row and bounds."""
    f = lambda x: jnp.sum((x - target[0]) ** 2) + jnp.sum(jnp.diff(x) ** 4)
    c = lambda x: jnp.append(x[2::2] - jnp.sin(x[:-2:2] + x[1:-1:2]), x.mean() - target[1] / 2)
    return almjax.solve(f, c, np.zeros(n), bounds=(-1, 0.7), linear_solver=almjax.Sparse())


def peak(target):
    t = np.linspace(-1, 1, 20)
    model = lambda p: p[0] * jnp.exp(-((t - p[1]) ** 2)) + jnp.polyval(p[2:], t)
    return almjax.least_squares(lambda p: model(p) - jnp.cos(t - target[0]), x0=np.ones(5))


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(batching, "by_platform", lambda v, _, default, **__: default(*v))
    monkeypatch.setattr(batching, "_ACCELERATOR_LANES", 4)


def lowered(function):
    return jax.jit(jax.vmap(function)).trace(TARGETS).lower(lowering_platforms=("cuda",))


def control_flow(program):
    """How many loops and conditionals there are at each depth of loops."""
    module = program.compiler_ir()
    functions = {op.name.value: op for op in module.body.operations}

    def count(op, depth):
        name, found = op.operation.name, collections.Counter()
        if name == "func.call":
            return of_function(op.attributes["callee"].value, depth)
        if name in ("stablehlo.while", "stablehlo.case", "stablehlo.if"):
            found["loop" if name == "stablehlo.while" else "conditional", depth] += 1
        for inner in (o for region in op.regions for block in region for o in block):
            found += count(inner, depth + (name == "stablehlo.while"))
        return found

    of_function = functools.cache(lambda name, depth: count(functions[name], depth))
    return dict(of_function("main", 0))


@pytest.mark.parametrize(
    ("solve", "refilled", "iterated"),
    [
        (arm, 3, 2),
        (functools.partial(arm, bounds=(0, 1), ineq=lambda q: q[:2] - q[2:4]), 3, 2),
        (chain, 3, 2),
        (peak, 2, 2),
    ],
    ids=["equalities", "inequalities", "band", "fit"],
)
def test_a_batched_step_holds_three_loops_and_no_conditional(solve, refilled, iterated):
    """Around a step are its own loop and the one that refills the lanes.

    The opening, the certificate and the engine each have lanes, and the certificate has no steps.
    A fit has no certificate.
    """
    found = control_flow(lowered(solve))
    assert found.pop(("loop", 2)) <= 3
    assert found == {("loop", 0): refilled, ("loop", 1): iterated}


def test_a_batched_gradient_holds_no_conditional():
    found = control_flow(lowered(jax.grad(lambda target: arm(target, bounds=(0, 1)).x[0])))
    assert {kind for kind, _ in found} == {"loop"} and max(depth for _, depth in found) == 2


def decay_rate(data, **options):
    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    steps = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    end = lambda k: (
        diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, k, stepsize_controller=steps, **options
        ).ys
    )
    return almjax.least_squares(lambda k: end(k) - data, x0=1.0).x


def test_a_batched_fit_of_an_ode_lowers():
    """Diffrax's own checks are host callbacks, which only a machine with a GPU can lower for it."""
    assert "callback" not in lowered(functools.partial(decay_rate, throw=False)).as_text()


def test_a_batched_fit_of_an_ode_with_its_checks(as_on_an_accelerator):
    assert_allclose(jax.jit(jax.vmap(decay_rate))(TARGETS), -np.log(TARGETS.mean(1)), rtol=1e-6)


def test_a_banded_batch_gives_the_same_answers_and_gradients(as_on_an_accelerator):
    loss = lambda target: (lambda sol: (sol.x[1], (sol.x, sol.success)))(chain(target))
    one = jax.grad(loss, has_aux=True)
    expected = jax.tree.map(lambda *v: np.stack(v), *map(one, TARGETS))
    assert expected[1][1].all()
    chex.assert_trees_all_close(jax.jit(jax.vmap(one))(TARGETS), expected, atol=1e-7)


def band_with_low_rank(n, window, rank, shift):
    rng = np.random.default_rng(n)
    band = rng.normal(size=(n, window)) * (np.arange(n)[:, None] + np.arange(window) < n)
    band[:, 0] += shift * window
    return np.diag(np.r_[np.zeros(window), np.ones(rank)]), band, rng.normal(size=(n, rank))


@pytest.mark.parametrize("shape", [(5, 1, 0), (64, 3, 0), (75, 5, 2), (100, 40, 3)])
def test_blocks_give_the_factor_and_the_solution_of_single_variables(shape):
    matrix, rhs = band_with_low_rank(*shape, shift=4), np.cos(np.arange(shape[0]))
    columns, unused = jax.jit(banded._factor)(*matrix)
    assert np.isfinite(columns).all()
    assert_allclose(jax.jit(banded_blocks.factor)(*matrix), columns, atol=1e-12)
    factor = columns, banded._by_rows(columns, shape[1]), matrix[2]
    (expected,) = jax.jit(banded._substitute)(*factor, unused, rhs)
    assert_allclose(jax.jit(banded_blocks.substitute)(*factor, rhs), expected, atol=1e-12)


def test_blocks_notice_a_matrix_that_is_not_definite():
    assert np.isnan(jax.jit(banded_blocks.factor)(*band_with_low_rank(75, 5, 2, 0))).any()


def test_blocks_take_a_tenth_of_the_passes():
    def passes(factor):
        program = jax.make_jaxpr(factor)(*band_with_low_rank(2000, 5, 2, 4))
        return sum(eqn.params.get("length", 0) for eqn in equations(program))

    assert 0 < passes(banded_blocks.factor) <= passes(banded._factor) / 10
    single = jax.jit(lambda target: chain(target, 400).x).trace(TARGETS[0])
    assert "tensor<13x32x" in single.lower(lowering_platforms=("cuda",)).as_text()


def full(band):
    n, window = band.shape
    upper = scipy.sparse.diags_array(band.T, offsets=np.arange(window), shape=(n, n + window))
    return upper.toarray()[:, :n] + np.triu(upper.toarray()[:, :n], 1).T


def reduced_solution(band, rhs):
    factor = cyclic_reduction.factor(band)
    assert factor.shape == cyclic_reduction.factor_shape(*band.shape)
    return cyclic_reduction.solve(factor, rhs)


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (6, 6), (12, 4), (21, 4), (75, 6)])
def test_cyclic_reduction_solves_a_band(shape):
    band, rhs = band_with_low_rank(*shape, 0, shift=4)[1], np.cos(np.arange(shape[0]))
    assert_allclose(full(band) @ traced(reduced_solution)(band, rhs), rhs, atol=1e-12)


def test_cyclic_reduction_is_stable_beside_a_stiff_penalty():
    """The matrix is I + 1e9 JᵀJ for the dynamics of a double integrator."""
    stage = np.array([[-1, -0.1, 0, 1, 0, 0], [0, -1, -0.1, 0, 1, 0]])
    rows = np.vstack([np.pad(stage, [(0, 0), (3 * k, 54 - 3 * k)]) for k in range(19)])
    matrix, rhs = np.eye(60) + 1e9 * rows.T @ rows, np.cos(np.arange(60))
    band = np.stack([np.pad(np.diagonal(matrix, k), (0, k)) for k in range(5)], axis=1)
    assert_allclose(traced(reduced_solution)(band, rhs), np.linalg.solve(matrix, rhs), atol=1e-5)


@pytest.mark.parametrize("place", [0, 4, 37, 74])
def test_cyclic_reduction_notices_a_matrix_that_is_not_definite(place):
    band = band_with_low_rank(75, 5, 0, shift=4)[1]
    band[place, 0] = -1e-3
    assert np.isnan(traced(reduced_solution)(band, np.ones(75))).any()


def test_rank_one_updates_read_only_the_upper_triangle():
    matrix = full(band_with_low_rank(9, 9, 0, shift=4)[1])
    inverse = jax.jit(cholesky.by_rank_one_updates)(np.triu(matrix))
    assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-14)


def plan(target):
    """A narrow band with bounds, and no dense row."""
    rows = lambda x: x[2::2] - jnp.sin(x[:-2:2] + x[1:-1:2])
    f = lambda x: jnp.sum((x - target[0]) ** 2) + target[1] * jnp.sum(x[1::2] ** 2)
    return almjax.solve(f, rows, np.zeros(61), bounds=(-1, 0.4))


def test_a_narrow_band_needs_no_library_and_its_opening_no_inner_loop(as_on_an_accelerator):
    program = lowered(plan)
    assert not re.search("custom_call|triangular_solve|stablehlo.cholesky", program.as_text())
    # The two loops within a step are the engine's.
    assert control_flow(program) == {("loop", 0): 3, ("loop", 1): 2, ("loop", 2): 2}
    sol = traced(jax.vmap(plan))(TARGETS)
    assert sol.success.all() and (sol.x == 0.4).any()
    assert_allclose(sol.x, [plan(target).x for target in TARGETS], atol=1e-9)


def dense(matrix):
    return almjax.solve(lambda x: jnp.sum(jnp.cosh(matrix @ x - 1)), None, 0 * matrix[0]).x


def by_admm(matrix):
    f, g = almjax.admm.Quadratic(matrix), almjax.admm.Prox(almjax.admm.prox_l1, 1)
    return almjax.admm.solve(f, g, matrix[0]).x


@pytest.mark.parametrize(
    "solve, shape", [(dense, (150, 150)), (jax.vmap(dense), (2, 5, 5)), (by_admm, (5, 5))]
)
def test_only_an_accelerator_is_asked_for_full_precision(solve, shape):
    """A CPU gives it unasked, and ten times as fast."""
    traced = jax.jit(solve).trace(jax.ShapeDtypeStruct(shape, np.float32))
    for platform, precision in ("cpu", "DEFAULT"), ("cuda", "HIGHEST"):
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        products = [line for line in lines if "stablehlo.dot_general" in line]
        assert products and all(precision in line for line in products)


@pytest.mark.parametrize("columns", [(), (300,)])
def test_a_cpu_multiplies_in_full_precision_by_default(columns):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(300, *own)).astype(np.float32) for own in [(300,), columns])
    assert_allclose(jax.jit(jnp.matmul)(a, b), a.astype(float) @ b, atol=1e-4)


def test_a_band_is_lowered_in_almjaxs_own_settings():
    """Its blocks are traced during lowering, when only the user's settings are in force."""
    rows = lambda x, t: x[2::2] - jnp.sin(x[:-2:2] + x[1:-1:2])
    f, x0 = lambda x, t: jnp.sum((x - t) ** 2), np.zeros(101, np.float32)
    first = lambda t: almjax.solve(f, rows, x0, (t,), precision=jnp.float32).x[0]
    program = jax.jit(jax.grad(first)).trace(np.float32(0.3))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = program.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_each_platforms_batch_is_traced_in_almjaxs_own_settings(platform):
    seen = []
    note = lambda v: seen.append(jax.config.jax_default_matmul_precision) or [v]
    choose = lambda v: platforms.by_platform(
        [v], [jax.typeof(v)], members=1, cpu=note, default=note
    )
    jax.jit(choose).trace(1.0).lower(lowering_platforms=(platform,))
    assert seen == ["highest"]


def test_a_batch_of_solves_that_each_hold_a_batch_of_solves(monkeypatch):
    """The inner solution y satisfies p = y + 2y³, and the outer solve makes y the target."""
    inner = lambda p: almjax.solve(lambda y: (y - p) ** 2 + y**4, x0=0.0).x
    outer = lambda t: almjax.solve(lambda p: jnp.sum((jax.vmap(inner)(p) - t) ** 2), x0=np.zeros(2))
    both = jax.value_and_grad(lambda t: outer(t).x.sum())
    # The choice of a platform must stay in the program, since that is what lanes cannot batch.
    choose = lambda *a, cpu, default, **k: platforms.by_platform(
        *a, cpu=default, default=default, **k
    )
    monkeypatch.setattr(batching, "by_platform", choose)
    assert "stablehlo.while" in lowered(both).as_text()
    value, gradient = traced(jax.vmap(both))(TARGETS)
    assert_allclose(value, np.sum(TARGETS + 2 * TARGETS**3, axis=1), rtol=1e-6)
    assert_allclose(gradient, 1 + 6 * TARGETS**2, rtol=1e-6)


def test_only_a_cpus_lanes_hold_barriers():
    """Each would cost a GPU a launch."""
    program = jax.jit(jax.vmap(lambda target: arm(target).x)).trace(np.ones((512, 2)))
    text = lambda platform: program.lower(lowering_platforms=(platform,)).as_text()
    of_lanes = lambda text: re.findall(r"optimization_barrier .*[<x](?:64|512)x[a-z]", text)
    assert of_lanes(text("cpu")) and not of_lanes(text("cuda"))


def mesh_system(side=20):
    """Return a function that solves with a shifted grid Laplacian by fronts, and that matrix."""
    line = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = scipy.sparse.kronsum(line, line).tocsr()
    tree = frontal.Tree(Pattern(matrix != 0), np.zeros(side**2, bool), 0)
    lower = scipy.sparse.tril(matrix).tocoo()
    tree.place(lower.row, lower.col)
    solve = lambda rhs: tree.solve(tree.factor(lower.data, np.zeros((0, side**2))), rhs)
    return solve, matrix


def test_only_a_cpu_takes_the_fronts_of_a_level_in_turn():
    solve, matrix = mesh_system()
    program = jax.jit(solve).trace(np.ones(matrix.shape[0]))
    assert control_flow(program.lower(lowering_platforms=("cpu",)))
    assert not control_flow(program.lower(lowering_platforms=("cuda",)))


def test_fronts_that_are_taken_at_once_solve_the_system(monkeypatch):
    monkeypatch.setattr(frontal, "with_accelerator_version", lambda _, at_once: at_once)
    solve, matrix = mesh_system()
    rhs = np.cos(np.arange(matrix.shape[0]))
    assert_allclose(matrix @ traced(solve)(rhs), rhs, atol=1e-12)
