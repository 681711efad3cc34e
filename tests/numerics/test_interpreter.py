"""The interpreter beside XLA, on the values at which NumPy and XLA tend to part."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import special

from jaxlattice.numerics import interpreter
from jaxlattice.numerics.linalg import inverse_and_log_determinant, joint_sums, solve_positive
from jaxlattice.numerics.programs import HasEffectsError, flatten
from jaxlattice.numerics.tracing import materialize

REALS = [-np.inf, -3e9, -2.5, -1, -0.0, 0, 1e-9, 0.5, 1, 2, 7.3, 1e30, np.inf, np.nan]
MODES = "clip", "fill", "promise_in_bounds"


def interpret(fn, *arguments):
    """Return the leaves of the result, and the names of the operations that XLA did."""
    by_xla, usual = [], interpreter._by_xla
    spy = lambda operation, *rest: by_xla.append(operation.name) or usual(operation, *rest)
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(interpreter, "_by_xla", spy)
        block = interpreter.Block(flatten(jax.make_jaxpr(fn)(*arguments)))
        return block.enter(interpreter.Meter())(*arguments), by_xla


def assert_as_xla(fn, *arguments, by_xla=()):
    originals = [np.copy(argument) for argument in arguments]
    found, handed_over = interpret(fn, *arguments)
    expected = jax.tree.leaves(jax.jit(fn)(*arguments))
    assert set(handed_over) == set(by_xla)
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        exact = theirs.dtype.kind in "biu"
        tolerance = 0 if exact else 200 * np.finfo(theirs.dtype).eps
        compare = functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance)
        compare = np.testing.assert_array_equal if exact else compare
        compare(ours, np.asarray(theirs), strict=True, err_msg=f"result {place}")
    np.testing.assert_equal(list(arguments), originals)


def normal(*shape, dtype=float, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(dtype)


COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
ARITHMETIC = [lax.add, lax.sub, lax.mul, lax.div, lax.rem]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_reals(dtype):
    names = "neg abs sign square exp log log1p expm1 sqrt rsqrt floor ceil is_finite logistic"
    names += " sin cos tan asin acos atan sinh cosh tanh asinh atanh lgamma"
    powers = [functools.partial(lax.integer_pow, y=y) for y in (-3, -1, 0, 2, 3)]
    casts = [lambda x, to=to: x.astype(to) for to in (bool, "i4", "i8", "u1", "u8", "f4", "c16")]
    unary = [getattr(lax, name) for name in names.split()] + powers + casts
    # Releases of JAX differ at this one's pole.
    unary.append(lambda x: lax.digamma(jnp.where(x == 0, 3, x)))
    binary = [*COMPARISONS, *ARITHMETIC, lax.pow, lax.atan2, lax.complex]
    binary += [lambda x, y: (x > 1) * y, lambda x, y: x * (y < 0)]
    fn = lambda x, y: ([f(x) for f in unary], [f(x, y) for f in binary], 1 / lax.sign(x))
    x, y = np.meshgrid(*[np.array(REALS, dtype)] * 2)
    assert_as_xla(fn, x, y)
    # Single numbers take other code in NumPy.
    assert_as_xla(lambda x, y: lax.map(lambda pair: fn(*pair), (x, y)), x[0], y[:, 0][::-1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gamma_functions_of_a_few_positive_numbers_are_scipys(dtype):
    x = np.r_[np.geomspace(1e-12, 1e12, 97), np.linspace(0.1, 50, 100)].astype(dtype)
    each = lambda x: [lax.lgamma(x), lax.digamma(x)]
    close = 50 * np.finfo(dtype).eps
    expected = special.gammaln(x.astype(float)), special.digamma(x.astype(float))
    for fn in each, lambda x: lax.map(each, x):
        found, by_xla = interpret(fn, x)
        assert not by_xla and [own.dtype for own in found] == [dtype, dtype]
        np.testing.assert_allclose(found, expected, rtol=close, atol=close)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_functions_of_integers(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    x, y = np.meshgrid(*[np.array([low, -7, -2, -1, 0, 1, 3, 8, high], dtype)] * 2)
    bits = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
    unary = [lax.neg, lax.abs, lax.sign, lax.bitwise_not, jnp.square, jnp.int8, jnp.float32]

    def fn(x, y):
        pairs = [f(x, y) for f in [*COMPARISONS, *ARITHMETIC, *bits, jnp.floor_divide, jnp.mod]]
        return pairs, [f(x) for f in unary], [f(x > 0, y < 0) for f in COMPARISONS + bits]

    assert_as_xla(fn, x, y)
    assert_as_xla(lambda x, y: lax.map(lambda pair: fn(*pair), (x, y)), x.ravel(), y.ravel())


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_numbers_and_transforms(dtype):
    def fn(z):
        x, fft = z.real, jnp.fft
        plain = [z * z[::-1] / (z + 1), jnp.exp(z), abs(z), z.conj(), z.imag, z**2, z == z[::-1]]
        forth = [fft.fft(z), fft.fft2(z), fft.rfft(x), fft.rfftn(x, (4, 5, 9))]
        back = [fft.ifftn(z), fft.irfft(z), fft.irfft(z, 11), fft.irfftn(z, (5, 10), (1, 2))]
        return plain, forth, back, z.sum(1), x @ z[0].T

    assert_as_xla(fn, (normal(3, 5, 6) + 1j * normal(3, 5, 6, seed=1)).astype(dtype))


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([np.float32, np.float64]))
def test_reductions_and_sorts(seed, dtype):
    def fn(x):
        whole = jnp.nan_to_num(x, posinf=3, neginf=-3).astype("i4")
        folds = [jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all]
        return (
            [f(own, axis) for f in folds for own in (x, whole, x > 0) for axis in (0, 1, None)],
            [f(x, 1, reverse) for f in (lax.cumsum, lax.cumprod) for reverse in (False, True)],
            [jnp.sort(x, 0), jnp.argsort(x), lax.sort((whole, x, x[::-1]), 0, True, 2)],
            [lax.reduce_max(x[:0], (0,)), lax.reduce_min(whole[:0], (0,)), x[:0].sum()],
        )

    values = [-np.inf, -2, -0.0, 0, 0.5, 1, 1, 3, np.inf, np.nan]
    assert_as_xla(fn, np.random.default_rng(seed).choice(values, (4, 3)).astype(dtype))


def test_a_long_sum_keeps_the_digits_of_float32():
    x = np.full((2**16, 2), 0.1, np.float32)
    (total, running), _ = interpret(lambda x: (x.sum(0), x.cumsum(0)[-1]), x)
    np.testing.assert_allclose([total, running], 6553.6, rtol=1e-7)


def test_moving_entries():
    def fn(x, i):
        pads = [(1, 2, 0), (-1, 3, 2), (2, -3, 1)], [(-1, -1, 1), (0, 0, 0), (-2, 4, 0)]
        return (
            [x.T, x[::-1, 1:, ::2], x.reshape(6, -1), x[:1, :1, :1].reshape(()), x[1, 2, 3]],
            [jnp.broadcast_to(x[:, :1], (n, 3, 7, 5)) for n in (1, 90)],
            [jnp.full((2, 3), x[0, 0, 0]), jnp.indices((2, 3)) + i, jnp.tile(x, (1, 2, 3))],
            [jnp.stack([x, -x], axis) for axis in (0, 2)],
            [jnp.concatenate([x, -x], 1), jnp.unstack(x, axis=1), jnp.split(x, [1, 1, 4], 2)],
            [lax.pad(own, 7.0, pad) for pad in pads for own in (x, x[:, :1])],
            [lax.pad(x[:0], 7.0, pads[0]), jnp.where(i > 0, x, 0), jnp.where(x > 0, x, i)],
            [lax.dynamic_slice(x, (i, 1, -i), (2, 2, 3))],
            [lax.dynamic_update_slice(x, -x[:2, :1, :3], (-i, i, i))],
        )

    for i in -9, -1, 0, 2, 9:
        assert_as_xla(fn, normal(3, 4, 5), np.int64(i))


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from(MODES))
def test_gathers_and_scatters_within_and_beyond_the_bounds(seed, mode):
    rng = np.random.default_rng(seed)
    reach = 4 if mode == "promise_in_bounds" else 7
    i, j = rng.integers(-reach, reach, (2, 2, 3))

    def fn(x, i, j):
        keys = [i, (..., i), (i, j), (i, slice(None), j), (slice(1, 3), i[0, 0]), (i[0], 2), i[:0]]
        found = [x.at[key].get(mode=mode) for key in keys]
        added = [x.at[key].add(own, mode=mode) for key, own in zip(keys, found, strict=True)]
        # Which of two writes to one place stays is not defined, so both write the same.
        put = [x.at[key].set(-own, mode=mode) for key, own in zip(keys, found, strict=True)]
        window = lambda row, k: lax.dynamic_slice(row, (k, 1), (2, 3))
        write = lambda row, k: lax.dynamic_update_slice(row, -row[:2, :3], (k, 1))
        lanes = [jax.vmap(f, (2, 0))(x, j.ravel()) for f in (window, write)]
        along = jnp.take_along_axis(x[:2, :, 0], i, 1, mode=mode)
        return found, added, put, lanes, along, (x > 0).at[i].get(mode=mode)

    assert_as_xla(fn, normal(4, 5, 6), i, j)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products(dtype):
    def fn(x, wide, whole):
        specs = "abc,abd->acd", "abc,dbc->ad", "abc,cde->abde", "abc,abc->", "abc,dba->bdc"
        small = [jnp.einsum(spec, x, x) for spec in specs]
        vectors = [x[0] @ x[1, 0], x[1, 0] @ x[0], x @ x[0], x[0, :, :0] @ x[1, :0], whole @ whole]
        large = [wide @ wide.T, wide.T @ wide[:, :3], wide[0] @ wide.T, wide[::2] @ wide[1]]
        return small, vectors, large, wide @ wide[0].at[3].set(jnp.nan)

    assert_as_xla(
        fn, normal(4, 4, 4, dtype=dtype), normal(170, 400, dtype=dtype) / 20, np.eye(3, dtype=int)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("right", [normal(5, 3), np.eye(5), np.eye(5)[::-1], np.eye(5, 3)])
def test_factors_and_solves(dtype, right):
    def fn(a, b):
        flags = [
            dict(
                zip(
                    ("left_side", "lower", "transpose_a", "unit_diagonal"),
                    map(bool, bits),
                    strict=True,
                )
            )
            for bits in np.ndindex(2, 2, 2, 2)
        ]
        solved = [
            lax.linalg.triangular_solve(a, b if own["left_side"] else b.T, **own) for own in flags
        ]
        factor = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
        inverses = jax.vmap(inverse_and_log_determinant)(jnp.stack([a + a.T, -a - a.T]))
        return solved, factor(a), factor(-a), solve_positive(a + a.T, b), inverses

    matrix = normal(5, 5, dtype=dtype) / 2 + 4 * np.eye(5, dtype=dtype)
    assert_as_xla(fn, matrix, right.astype(dtype))


def test_loops_branches_and_calls():
    def halve(x, limit):
        return lax.while_loop(lambda s: s[0].sum() > limit, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    def fn(x, k):
        step = lambda total, row: (total * k + jnp.sin(x[0]) * row, (total.sum(), row[:2]))
        return (
            [halve(x**2, k), jax.vmap(halve)(x**2, jnp.exp(x[:, 0]))],
            [
                lax.scan(step, x[1], rows, reverse=back)
                for back in (False, True)
                for rows in (x, x[:0])
            ],
            [lax.switch(i, [jnp.sin, jnp.cos, lambda y: y * x], x) for i in (k, k - 9, k + 9)],
            [jax.grad(lambda x: jax.checkpoint(lambda x: lax.scan(step, x[0], x)[0])(x).sum())(x)],
            [jax.nn.relu(x), materialize(x), joint_sums([jnp.tile(x.ravel(), 3), jnp.ones(60)])],
        )

    assert_as_xla(fn, normal(4, 5), np.int64(1))


def test_xla_does_what_has_no_rule_or_a_parameter_that_the_rule_does_not_know():
    def fn(x):
        noise = jax.random.bits(jax.random.key(0), x.shape, "u1")
        return (
            lax.erf(x) + noise,
            x.at[1].apply(jnp.exp),
            lax.reduce(x, 1.0, lambda a, b: a * b, (0,)),
        )

    assert_as_xla(fn, normal(3), by_xla=["erf", "random_seed", "random_bits", "scatter", "reduce"])


def test_a_loop_that_has_cost_as_much_as_compiling_it_is_compiled():
    def fn(x, count):
        counted = lax.fori_loop(0, count, lambda i, x: jnp.cos(x) + i % 3, x)
        return counted, lax.scan(lambda x, _: (jnp.cos(x), None), x, length=10**5)[0]

    assert_as_xla(fn, normal(3), np.int64(50), by_xla=["scan"])
    assert_as_xla(fn, normal(3), np.int64(10**5), by_xla=["scan", "while"])


def test_a_program_with_effects_is_refused():
    with pytest.raises(HasEffectsError):
        flatten(jax.make_jaxpr(jax.jit(lambda x: jax.debug.print("{}", x)))(1.0))
