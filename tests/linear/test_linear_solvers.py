"""One conformance test that every linear solver passes, and what is particular to each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from almjax._linear.auto import Auto
from almjax._linear.banded import Band
from almjax._linear.conjugate_gradients import solve_definite
from almjax._linear.contraction import Sliced
from almjax._linear.dense import Dense, DenseBackend
from almjax._linear.frontal import Tree
from almjax._linear.full import Full
from almjax._linear.matrix_free import MatrixFree, MatrixFreeBackend
from almjax._linear.sparse import Sparse, SparseBackend

jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(autouse=True)
def _free_fronts(monkeypatch):
    """Lets meshes that are small enough to check be dissected."""
    monkeypatch.setattr("almjax._linear.sparse._FRONT_COST", 0)


def chain(x, p=1.0):
    return jnp.sum(jnp.cos(x[1:] - p * x[:-1])), x[2:] * x[1:-1] - p * x[:-2]


def chain_with_a_total(x, p=1.0):
    f, rows = chain(x, p)
    return f, jnp.append(rows, x @ x)


def bordered(x, p=1.0):
    """A chain with two dense columns and two dense rows."""
    f, rows = chain(x[2:], p)
    return f * x[0], jnp.concatenate([x.sum()[None], x[1] * rows, (x @ x)[None]])


def mesh(x, p=1.0):
    side = int(x.size**0.5)
    u = x[: side**2].reshape(side, side)
    laplacian = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]
    return jnp.sum(jnp.cos(x)), (laplacian + p * u[1:-1, 1:-1] ** 2).ravel()


def bordered_mesh(x, p=1.0):
    f, rows = mesh(x[1:], p)
    return f, jnp.concatenate([x[0] * rows, x.sum()[None], (x @ x)[None]])


def network(x, p=1.0):
    """Random links, which no order makes narrow, and a dense row."""
    a, b, c = np.random.default_rng(0).integers(x.size, size=(3, 3 * x.size))
    return jnp.sum(jnp.cos(x)), jnp.append(x[a] * x[b] - p * x[c], x @ x)


def unconstrained(x, p=1.0):
    return chain(x, p)[0], x[:0]


def full(x, p=1.0):
    return jnp.sum(jnp.sin(p * x)) ** 2, jnp.cumsum(x)[3:] ** 2


STRUCTURES = {chain: 40, bordered: 60, mesh: 400, bordered_mesh: 403, unconstrained: 9, full: 7}
STRUCTURES |= {network: 200, chain_with_a_total: 120}
SOLVERS = {"dense": Dense(), "sparse": Sparse(), "matrix-free": MatrixFree()}


def prepare(solver, model, n, dtype=float, **options):
    return solver.prepare(model, jax.ShapeDtypeStruct((n,), np.dtype(dtype)), **options)


def draw(model, n, dtype=float):
    """x, y, diagonal, weights and a right-hand side."""
    rng, m = np.random.default_rng(0), jax.eval_shape(model, np.ones(n))[1].size
    x, y, rhs = rng.normal(size=n), rng.normal(size=m), rng.normal(size=n)
    return [a.astype(dtype) for a in (x, y, rng.uniform(1, 2, n), rng.uniform(1, 2, m), rhs)]


@functools.cache
def derivatives(model, n):
    """H and J at the point that `draw` gives."""
    x, y, *_ = draw(model, n)
    lagrangian = lambda x: model(x)[0] - y @ model(x)[1]
    both = jit(lambda x: (jax.hessian(lagrangian)(x), jax.jacfwd(model)(x)[1]))
    return [np.asarray(matrix) for matrix in both(x)]


def condensed_solver(backend, model, second_order=True, nested=False):
    def solve(x, y, diagonal, weights, rhs):
        jacobian = backend.jacobian(model, x)
        hessian = backend.hessian(model, x, y) if second_order else None
        factor = backend.factor(hessian, jacobian, diagonal, weights)
        return backend.solve(hessian, jacobian, factor, rhs)

    return solve if nested else jit(solve)


def assert_close(found, expected, tol=1e-7):
    np.testing.assert_allclose(found, expected, atol=tol * np.abs(expected).max(initial=0), rtol=0)


@pytest.mark.parametrize(
    ("name", "model"),
    # Only the sparse solver tells a mesh from a chain.
    [(name, m) for name in SOLVERS for m, n in STRUCTURES.items() if n < 100 or name == "sparse"],
)
def test_conformance(name, model):
    assert_conforms(name, model)


@pytest.mark.parametrize("model", [chain, chain_with_a_total])
def test_conformance_of_sliced_stencils(model, monkeypatch):
    monkeypatch.setattr("almjax._linear.contraction._STRETCH", 3)
    assert isinstance(assert_conforms("sparse", model)._jacobian.layout.by_row, Sliced)


def assert_conforms(name, model):
    n = STRUCTURES[model]
    backend = prepare(SOLVERS[name], model, n)
    x, y, diagonal, weights, rhs = draw(model, n)
    H, J = derivatives(model, n)

    @jit
    def products(x, y, v):
        hessian, jacobian = backend.hessian(model, x, y), backend.jacobian(model, x)
        sizes = hessian.row_sizes(abs(v)), jacobian.row_sizes(abs(v)), jacobian.column_sizes(abs(y))
        return (hessian.times(v), jacobian.times(v), jacobian.transpose_times(y)), sizes

    found, sizes = products(x, y, rhs)
    for product, expected in zip(found, (H @ rhs, J @ rhs, y @ J), strict=True):
        assert_close(product, expected)
    for size, terms in zip(sizes, (H * rhs, J * rhs, J.T * y), strict=True):
        slack = 10 if name == "matrix-free" else 1 + 1e-9
        largest = abs(terms).max(axis=1, initial=0)
        assert np.all(size <= slack * largest) and np.all(largest <= slack * size)

    # Shifts just to either side of definiteness, and then a barrier term far above the rest.
    solve = condensed_solver(backend, model)
    matrix = H + np.diag(diagonal) + J.T @ (weights[:, None] * J)
    lowest = np.linalg.eigvalsh(matrix)[0]
    if model is not bordered_mesh or name != "sparse":
        expected = np.linalg.solve(matrix + (0.01 - lowest) * np.eye(n), rhs)
        assert_close(solve(x, y, diagonal + 0.01 - lowest, weights, rhs), expected)
    assert np.isnan(solve(x, y, diagonal - 0.01 - lowest, weights, rhs)).any()
    shift = np.linalg.norm(H, 2) + 1e16 * (np.arange(n) % 5 == 0)
    expected = np.linalg.solve(matrix + np.diag(shift), rhs)
    assert_close(solve(x, y, diagonal + shift, weights, rhs), expected)
    return backend


@pytest.mark.parametrize(
    ("name", "model"), [*((name, bordered) for name in SOLVERS), ("sparse", mesh)]
)
def test_batches_in_float32_without_a_hessian(name, model):
    n = STRUCTURES[model]
    x, y, diagonal, weights, rhs = draw(model, n, np.float32)
    parameters = np.float32([0.0, 2.0])

    def solve(p):
        closure = lambda x: model(x, p)
        backend = prepare(SOLVERS[name], closure, n, np.float32, second_order=False)
        return condensed_solver(backend, closure, False, nested=True)(x, y, diagonal, weights, rhs)

    found = jit(jax.vmap(solve))(parameters)
    assert found.dtype == np.float32
    jacobians = jit(jax.vmap(jax.jacfwd(model), (None, 0)))(x, parameters)[1]
    for solution, J in zip(found, np.asarray(jacobians, float), strict=True):
        matrix = np.diag(diagonal) + J.T @ (weights[:, None] * J)
        assert_close(solution, np.linalg.solve(matrix, rhs), tol=3e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_row_that_is_not_finite_shows_in_its_size(name):
    model = lambda x: (x.sum(), jnp.sqrt(x))
    backend = prepare(SOLVERS[name], model, 5000 if name != "dense" else 50)
    x = np.ones(5000 if name != "dense" else 50)
    x[7] = -1
    sizes = jit(lambda x: backend.jacobian(model, x).row_sizes(abs(x)))(x)
    assert not np.isfinite(sizes[7])


@pytest.mark.parametrize("name", SOLVERS)
def test_reverse_only_functions(name):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (square(x), x), lambda x, ct: (2 * x * ct,))
    model = lambda x: (x @ x, square(x[1:]) - x[:-1])
    inputs = x, y, diagonal, weights, rhs = draw(model, 8)
    _, J = derivatives(lambda x: (x @ x, x[1:] ** 2 - x[:-1]), 8)
    found = condensed_solver(prepare(SOLVERS[name], model, 8), model, False)(*inputs)
    assert_close(found, np.linalg.solve(np.diag(diagonal) + J.T @ (weights[:, None] * J), rhs))


@pytest.mark.parametrize(("shape", "elimination"), [((100,), Band), ((36, 36), Tree)])
def test_a_dense_row_makes_up_for_the_rest(shape, elimination):
    """A Laplacian with free ends is singular, and indefinite once shifted; the sum cures both."""

    def model(x):
        differences = [jnp.diff(x.reshape(shape), axis=axis) for axis in range(len(shape))]
        return sum(jnp.sum(d**2) for d in differences), x.sum()[None]

    n = np.prod(shape)
    backend = prepare(Sparse(), model, n)
    assert isinstance(backend.elimination, elimination)
    x, y, _, weights, rhs = draw(model, n)
    H, J = derivatives(model, n)
    solve = condensed_solver(backend, model)
    for shift in (0.0, -1e-4):
        expected = np.linalg.solve(H + shift * np.eye(n) + weights * J.T @ J, rhs)
        assert_close(solve(x, y, np.full(n, shift), weights, rhs), expected)
    assert np.isnan(solve(x, y, np.full(n, -1e-4), 0 * weights, rhs)).any()


@pytest.mark.parametrize(("model", "n"), [(bordered, 60), (bordered_mesh, 403), (network, 200)])
def test_large_weights_leave_a_small_residual(model, n):
    x, y, diagonal, weights, solution = draw(model, n)
    _, J = derivatives(model, n)
    matrix = np.diag(diagonal) + 1e8 * J.T @ (weights[:, None] * J)
    solve = condensed_solver(prepare(Sparse(), model, n, second_order=False), model, False)
    rhs = matrix @ solution
    assert_close(matrix @ solve(x, y, diagonal, 1e8 * weights, rhs), rhs, tol=1e-13)


def test_a_wide_band_with_a_dense_row():
    model = lambda x: (x[0], jnp.append(jnp.convolve(x, np.ones(40), "valid"), x @ x))
    n, solver = 200, Sparse()
    solve = lambda s: condensed_solver(prepare(s, model, n), model, False)(*draw(model, n))
    assert isinstance(prepare(solver, model, n).elimination, Band)
    assert_close(solve(solver), solve(Dense()))


def test_the_structure_decides_the_elimination():
    plans = {model: prepare(Sparse(), model, n).elimination for model, n in STRUCTURES.items()}
    assert isinstance(plans[mesh], Tree) and isinstance(plans[bordered_mesh], Tree)
    assert isinstance(plans[network], Full)
    assert plans[chain].front_size == 3 and plans[bordered].front_size == 3 + 2 + 2 * 2


@pytest.mark.parametrize(("n", "elimination"), [(400, Band), (10_000, Tree)])
def test_only_a_large_mesh_repays_the_calls_for_its_fronts(n, elimination, monkeypatch):
    monkeypatch.undo()
    assert isinstance(prepare(Sparse(), mesh, n).elimination, elimination)


def test_given_patterns():
    n = 30
    jacobian = sum(sparse.eye_array(n - 2, n, k=k) for k in range(3))
    upper = np.eye(n, dtype=bool) | np.eye(n, k=1, dtype=bool)
    solver = Sparse(jacobian, upper)
    same = Sparse(jacobian.toarray() != 0, sparse.csr_matrix(upper))
    assert solver == same and hash(solver) == hash(same) and solver != Sparse(jacobian)

    x, y, diagonal, weights, rhs = draw(chain, n)
    solve = lambda s: condensed_solver(prepare(s, chain, n), chain)(
        x, y, diagonal + 9, weights, rhs
    )
    assert_close(solve(solver), solve(Dense()))
    with pytest.raises(ValueError, match=r"jacobian.*\(29, 31\)"):
        prepare(solver, chain, n + 1)
    with pytest.raises(ValueError, match="hessian"):
        Sparse(hessian=[1, 2, 3])


def test_an_exact_preconditioner_needs_one_iteration():
    def exact(x, diagonal, weights):
        J = jax.jacfwd(chain)(x)[1]
        return lambda v: jnp.linalg.solve(jnp.diag(diagonal) + J.T @ (weights[:, None] * J), v)

    solve = lambda s: condensed_solver(prepare(s, chain, 30), chain, False)(*draw(chain, 30))
    assert_close(solve(MatrixFree(exact, max_iterations=1)), solve(Dense()))
    with pytest.raises(TypeError, match="return a function"):
        solve(MatrixFree(lambda x, diagonal, weights: x))
    with pytest.raises(ValueError, match="shape"):
        solve(MatrixFree(lambda *_: jnp.sum))


@pytest.mark.parametrize(
    ("model", "n", "chosen"),
    [
        (chain, 20, DenseBackend),
        (chain, 1000, SparseBackend),
        (full, 300, DenseBackend),
        (full, 100_000, MatrixFreeBackend),
    ],
)
def test_the_automatic_choice(model, n, chosen):
    assert isinstance(prepare(Auto(), model, n), chosen)


@pytest.mark.parametrize(("solver", "advice"), [(Dense(), "Sparse"), (Sparse(), "MatrixFree")])
def test_too_large_a_problem_is_refused(solver, advice):
    with pytest.raises(ValueError, match=advice):
        prepare(solver, full, 300_000)


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200])
def test_conjugate_gradients_take_a_right_hand_side_of_any_size(size):
    diagonal = np.array([0.01, 0.3, 5])
    solve = lambda d, rhs: solve_definite(lambda v: d * v, lambda v: v / d, rhs, 1e-10, 5)
    np.testing.assert_allclose(jax.jit(solve)(diagonal, size * diagonal), size)
