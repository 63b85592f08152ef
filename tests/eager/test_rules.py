"""Each NumPy rule gives what XLA gives, on seeded shapes and dtypes with awkward values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from almjax._core.jaxprs import equations
from almjax._eager import evaluator, kernels

FLOATS, INTEGERS = (np.float32, np.float64), (np.int32, np.int64, np.uint8)
NUMBERS, COMPLEX = FLOATS + INTEGERS, (np.complex128,)
SHAPES = (), (0,), (2, 0, 3), (3, 4, 5)
checked = set()


def draw(rng, shape, dtype):
    kind = np.dtype(dtype).kind
    if kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    if kind == "c":
        return np.asarray(rng.normal(size=shape) + 1j * rng.normal(size=shape), dtype)
    if kind == "f":
        plain, odd = 2 * rng.normal(size=shape), [np.nan, np.inf, -np.inf, 0, -0.0, 1, -1, 3e9]
    else:
        plain, odd = rng.integers(-9, 9, shape), [0, -1, np.iinfo(dtype).min, np.iinfo(dtype).max]
    return np.where(rng.random(shape) < 0.25, rng.choice(odd, shape), plain).astype(dtype)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def no_help_from_xla(monkeypatch):
    monkeypatch.setattr(evaluator, "on_xla", lambda eqn: pytest.fail(f"no rule for {eqn}"))


def agree(cases):
    """Each case is a function and its operands. They compile as one program."""
    functions, operands = zip(*((case[0], case[1:]) for case in cases), strict=True)
    together = lambda operands: [f(*own) for f, own in zip(functions, operands, strict=True)]
    program, before = jax.make_jaxpr(together)(operands), jax.tree.map(np.copy, operands)
    checked.update(eqn.primitive.name for eqn in equations(program) if kernels.on_numpy(eqn))
    found = evaluator.Evaluator(program)(*(v[()] for v in jax.tree.leaves(operands)))
    wanted = jax.tree.leaves_with_path(jax.jit(together)(operands))
    for ours, (path, theirs) in zip(found, wanted, strict=True):
        assert isinstance(ours, np.ndarray | np.generic), path
        if theirs.dtype.kind in "fc":
            slack = 200 * np.finfo(theirs.dtype).eps
            assert_allclose(ours, theirs, slack, slack, err_msg=str(path), strict=True)
        else:
            assert_array_equal(ours, theirs, err_msg=str(path), strict=True)
    jax.tree.map(assert_array_equal, operands, before)


def elementwise(rng, names, dtypes, count):
    for name in names.split():
        if function := getattr(lax, name, None):  # Some are newer than the oldest JAX supported.
            agree(
                (function, *(draw(rng, shape, dtype) for _ in range(count)))
                for dtype in dtypes
                for shape in SHAPES
            )


@pytest.mark.parametrize(
    ("names", "dtypes", "count"),
    [
        ("sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh", FLOATS, 1),
        ("sqrt rsqrt cbrt exp exp2 expm1 log log2 log1p logistic erf erfc", FLOATS, 1),
        ("floor ceil is_finite one_minus_square", FLOATS, 1),
        ("neg sign square", NUMBERS, 1),
        ("abs", (*FLOATS, np.int32), 1),
        ("neg abs exp real imag conj square", COMPLEX, 1),
        ("bitwise_not", (*INTEGERS, bool), 1),
        ("add sub mul div eq ne", NUMBERS + COMPLEX, 2),
        ("rem", NUMBERS, 2),
        ("lt le gt ge max min", (*NUMBERS, bool), 2),
        ("pow atan2", FLOATS, 2),
        ("bitwise_and bitwise_or bitwise_xor", (*INTEGERS, bool), 2),
        ("shift_left shift_right_arithmetic", (np.int32, np.int64), 2),
        ("clamp", NUMBERS, 3),
    ],
)
def test_elementwise(rng, names, dtypes, count):
    elementwise(rng, names, dtypes, count)


def test_powers_and_sums_of_tangents(rng):
    x = draw(rng, (40,), np.float32)
    powers = [(functools.partial(lax.integer_pow, y=y), x) for y in (-3, -1, 0, 1, 2, 5)]
    mixed = (lax.pow, x, np.arange(-20, 20) % 5 - 2), (lambda x: x**3, draw(rng, (9,), np.int32))
    agree([*powers, *mixed, (jax.grad(lambda x: (x * jnp.sin(x)).sum()), x[:0])])


def test_conversions(rng):
    kinds = (*NUMBERS, bool)
    convert = lambda new: functools.partial(lax.convert_element_type, new_dtype=new)
    agree((convert(b), draw(rng, s, a)) for a in kinds for b in kinds for s in ((), (60,)))
    cast = lambda new: functools.partial(lax.bitcast_convert_type, new_dtype=new)
    pairs = (np.float64, np.int64), (np.float64, np.uint32), (np.float32, np.int32)
    agree((cast(b), draw(rng, shape, a)) for a, b in pairs for shape in SHAPES)
    agree((cast(np.int64), draw(rng, shape, np.int32)) for shape in ((2,), (3, 2)))


def test_selections(rng):
    for shape in SHAPES:
        cases = [draw(rng, shape, np.float32) for _ in range(3)]
        flags = [(lax.select_n, draw(rng, s, bool), *cases[:2]) for s in ((), shape)]
        places = [np.asarray(rng.integers(3, size=s), np.int32) for s in ((), shape)]
        agree(flags + [(lax.select_n, which, *cases) for which in places])


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 0, 3)])
def test_reductions(rng, shape):
    def cases(names, dtypes, *settings):
        for name in names.split():
            function = getattr(lax, name)
            for dtype, each in ((dtype, each) for dtype in dtypes for each in settings):
                x = draw(rng, shape, dtype)
                # Sums that cancel 3e9 depend on their order.
                x = np.where(x == 3e9, 3, x).astype(dtype) if dtype in FLOATS else x
                yield (lambda x, f=function, each=each: f(x, *each)), x

    axes = [((),), ((1,),), ((0, 2),), ((0, 1, 2),)]
    agree(cases("reduce_sum reduce_prod reduce_max reduce_min", (np.float32, np.int32), *axes))
    agree(cases("reduce_and reduce_or", (bool, np.int32), *axes))
    agree(cases("cumsum cumprod cummax cummin", (np.float64, np.int32), (1, False), (2, True)))
    agree(cases("argmax argmin", (np.float32, np.uint8), (0, np.int32), (2, np.int64)))
    pairwise = lambda a, b: (lax.add(a[0], b[0]), lax.max(a[1], b[1]))
    both = lambda a, b: lax.reduce((a, b), (np.float32(0), np.int32(3)), pairwise, (1, 2))
    agree([(both, rng.normal(size=shape).astype(np.float32), draw(rng, shape, np.int32))])


@pytest.mark.parametrize("shape", [(3, 1, 4), (2, 1, 0)])
@pytest.mark.parametrize("dtype", [np.float32, bool])
def test_movements(rng, shape, dtype):
    moves = [
        lambda x: lax.broadcast_in_dim(x, (shape[0], 2, 5, shape[2]), (0, 2, 3)),
        lambda x: lax.broadcast_in_dim(x, (1, *shape), (1, 2, 3)),
        lambda x: lax.reshape(x, (x.size,), (2, 0, 1)),
        lambda x: (lax.squeeze(x, (1,)), x.reshape(shape[::-1]), x.transpose(2, 0, 1)),
        lambda x: (lax.rev(x, (0, 2)), jnp.tile(x, (2, 3, 1))),
        lambda x: (lax.concatenate([x, x[:1]], 0), jnp.stack([x, x], 2), jnp.unstack(x)),
        lambda x: (lax.slice(x, (1, 0, 0), shape, (2, 1, 3)), lax.split(x, (1, 0, len(x) - 1))),
        lambda x: lax.pad(x, dtype(1), [(1, 2, 1), (0, 0, 2), (2, 1, 1)]),
        lambda x: lax.pad(x, dtype(1), [(-1, -1, 2), (-2, 3, 0), (3, -2, 0)]),
        lambda x: lax.broadcasted_iota(np.float32, shape, 2),
    ]
    alone = lambda x: (lax.broadcast(x, (2, 3)), x[None].reshape(()), lax.pad(x, x, []))
    agree([*((move, draw(rng, shape, dtype)) for move in moves), (alone, draw(rng, (), dtype))])


def test_dynamic_slices_are_moved_inside(rng):
    x, exact = draw(rng, (4, 5), np.float64), {"allow_negative_indices": False}
    for sizes in (2, 3), (4, 0):
        read = lambda x, i, j, sizes=sizes: lax.dynamic_slice(x, (i, j), sizes, **exact)
        write = lambda x, part, i, j: lax.dynamic_update_slice(x, part, (i, j), **exact)
        starts = [list(map(np.asarray, pair)) for pair in rng.integers(-3, 8, (8, 2))]
        agree((read, x, *pair) for pair in starts)
        agree((write, x, draw(rng, sizes, np.float64), *pair) for pair in starts)


INDEXINGS = [
    (lambda i: i, (3,)),
    (lambda i: i, ()),
    (lambda i: i, (0,)),
    (lambda i: (slice(1, 3), i), (2, 2)),
    (lambda i: (i, slice(None), i[::-1]), (4,)),
    (lambda i: (i[:, None], i, 2), (3,)),
]


@pytest.mark.parametrize("mode", ["clip", "fill", "promise_in_bounds"])
def test_gathers(rng, mode):
    def cases():
        for dtype in np.float32, np.int32:
            x = draw(rng, (2, 4, 5, 3), dtype)
            for index, shape in INDEXINGS:
                get = lambda x, i, index=index: x.at[index(i)].get(mode=mode)
                i = rng.integers(-7, 8, (2, *shape))
                yield get, x[0], np.asarray(i[0])
                yield jax.vmap(get), x, i
            windows = lambda x, i: lax.dynamic_slice(x, (0, i, 1, i), (2, 2, 3, 1))
            yield jax.vmap(windows, (None, 0)), x, rng.integers(-7, 8, 6)

    agree(cases())


@pytest.mark.parametrize("mode", ["clip", "drop"])
@pytest.mark.parametrize("how", ["set", "add", "multiply", "max", "min"])
def test_scatters(rng, mode, how):
    def cases():
        x = draw(rng, (2, 4, 5, 3), np.float64)
        for index, shape in INDEXINGS:
            put = lambda x, i, v, index=index: getattr(x.at[index(i)], how)(v, mode=mode)
            i = rng.integers(-7, 8, (2, *shape))
            new = rng.normal(size=(2, *x[0][index(0 * i[0])].shape))
            new = np.ones_like(new) if how == "set" else new  # Of two writes, either may win.
            yield put, x[0], np.asarray(i[0]), np.asarray(new[0])
            yield jax.vmap(put), x, i, new
        yield (lambda x, v: getattr(x.at[np.array([3, 0])], how)(v)), x[0], x[1, :2]

    agree(cases())


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.complex128])
def test_products(rng, dtype):
    sizes = {"b": 2, "c": 3, "i": 3, "j": 4, "k": 5, "z": 0}
    array = lambda axes: (3 * rng.normal(size=[sizes[a] for a in axes])).astype(dtype)
    forms = "i,i ij,j i,ij ji,j ij,jk ji,kj iz,zk i,j bij,bjk->bik icjb,jbkc->bik bi,bi->b"
    product = lambda form: functools.partial(jnp.einsum, form)
    agree((product(f), *map(array, f.partition("-")[0].split(","))) for f in forms.split())
    scalars = functools.partial(lax.dot_general, dimension_numbers=(((), ()), ((), ())))
    agree([(scalars, np.asarray(array("")), array("i"))])


@pytest.mark.parametrize("dtype", FLOATS)
def test_triangular_factors(rng, dtype):
    root = rng.normal(size=(4, 4)).astype(dtype) / 4 + np.eye(4, dtype=dtype)
    definite, factor = root @ root.T, functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    matrices = definite, np.tril(definite), -definite
    agree((factor, matrix) for matrix in matrices)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    flags = [dict(zip(names, map(bool, bits), strict=True)) for bits in np.ndindex(2, 2, 2, 2)]
    agree((functools.partial(lax.linalg.triangular_solve, **f), root, definite) for f in flags)
    singular = functools.partial(lax.linalg.triangular_solve, left_side=True)
    agree([(singular, np.zeros((1, 1), dtype), np.ones((1, 2), dtype))])


def test_a_select_with_many_cases(rng):
    cases = [rng.normal(size=5) for _ in range(70)]
    agree([(lax.select_n, rng.integers(70, size=5).astype(np.int32), *cases)])


@pytest.mark.parametrize("function", [lax.sin, lax.neg, jnp.sum, lambda x: x[1:], lambda x: x @ x])
def test_a_rule_declines_a_parameter_that_is_new_to_it(function):
    (eqn,) = jax.make_jaxpr(function)(np.ones(3)).eqns
    assert kernels.on_numpy(eqn)
    assert kernels.on_numpy(eqn.replace(params=eqn.params | {"rounding": "up"})) is None


def test_every_rule_was_checked(request):
    if sum(item.path == request.path for item in request.session.items) < 30:
        pytest.skip("needs the whole file")
    known = {value.name for value in vars(lax).values() if hasattr(value, "bind")}
    assert (kernels.RULES.keys() & known) - checked == set()
