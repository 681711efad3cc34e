import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_acovf

import jaxlattice as jl
from jaxlattice.models import arma, car, sar, spacetime_ma, symmetric_ma, white_noise

A, B, C = ref.noise(3, 7)


def test_densities_equal_their_formulas():
    v = (1 + 2 * np.cos(A)) * (1 + 2 * np.cos(B)) - 1
    cross = 1 - 0.4 * np.cos(A) + 0.2 * np.cos(B)
    mixed = arma(ar=[(1, 0), (1, -2)], ma=[[(0, 1), (0, -1)]])
    filtered = (1 + 0.6 * np.cos(B)) / (1 - 0.5 * np.exp(-1j * A) + 0.2 * np.exp(-1j * (A - 2 * B)))
    for spectrum, shape in [
        (white_noise(2)(sigma=2), np.ones(7)),
        (symmetric_ma(2)(rho=0.1, sigma=2), (1 + 0.1 * v) ** 2),
        (spacetime_ma(3)(rho=0.1, sigma=2), 1 + 0.01 * v**2 + 0.2 * v * np.cos(C)),
        (sar(2)(rho=[0.2, -0.1], sigma=2), cross**-2),
        (car(2)(rho=[0.2, -0.1], sigma=2), 1 / cross),
        (mixed(ar=[0.5, -0.2], ma=[0.3], sigma=2), abs(filtered) ** 2),
    ]:
        expected = 4 * shape / (2 * np.pi) ** spectrum.ndim
        assert_allclose(spectrum.density((A, B, C)[: spectrum.ndim]), expected)


@pytest.mark.parametrize("ar", [[0.6, -0.3], [1.49, -0.495]])
def test_autocovariance_agrees_with_statsmodels(ar):
    expected = arma_acovf(np.r_[1, -np.array(ar)], [1, 0.4], 6, sigma2=4)
    found = arma(ar=[1, 2], ma=[1])(ar=ar, ma=[0.4], sigma=2).autocovariance(5)
    assert_allclose(found, np.r_[expected[:0:-1], expected], rtol=1e-6)


def test_autocovariance_has_the_right_orientation():
    found = arma(ma=[(1, -1)])(ma=[0.5], sigma=1).autocovariance((1, 2))
    assert_allclose(found, [[0, 0, 0, 0.5, 0], [0, 0, 1.25, 0, 0], [0, 0.5, 0, 0, 0]], atol=1e-14)


def test_dependence_along_a_diagonal_does_not_wrap():
    found = arma(ar=[(1, 1)])(ar=[0.9], sigma=1).autocovariance(2)
    assert_allclose(found, np.diag(0.9 ** abs(np.arange(-2, 3))) / 0.19, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "name", "inside", "outside"),
    [
        (symmetric_ma(2), "rho", 0.249, 0.251),
        (symmetric_ma(3), "rho", -1 / 26.1, -1 / 25.9),
        (spacetime_ma(4), "rho", 1 / 26.1, 1 / 25.9),
        (sar(2), "rho", [0.3, -0.199], [0.3, -0.201]),
        (car(3), "rho", [0.2, 0.2, 0.099], [0.2, 0.2, 0.101]),
        (arma(ma=[365]), "ma", [0.9999], [1.0001]),
        (arma(ar=[(1, 0), (0, 1)]), "ar", [0.6, 0.3999], [0.6, 0.4001]),
        (arma(ar=[(-1, 0), (0, 1)]), "ar", [0.6, 0.3999], [2.0, 0.1]),
        # A product of two factors, whose coefficients sum to far more than one.
        (arma(ar=[(1, 0), (0, 1), (1, 1)]), "ar", [0.99, 0.9, -0.891], [1.01, 0.9, -0.909]),
        # 1 + 2a cos λ + 0.8 cos 2λ first touches zero at a = √0.32, and at no special frequency.
        (arma(ma=[[1, -1], [2, -2]]), "ma", [0.56568, 0.4], [0.56569, 0.4]),
        # 1 − a z₁ (z₂ − 1/z₂ ...) peaks off the grid: max |2 sin λ + 2 sin 2λ| = 3.520345.
        (
            arma(ar=[(1, 1), (1, -1), (1, 2), (1, -2)]),
            "ar",
            np.array([1, -1, 1, -1]) / 3.5204,
            np.array([1, -1, 1, -1]) / 3.5203,
        ),
        (
            arma(ar=[(1, 0), (-1, 0), (0, 1), (0, -1)]),
            "ar",
            [0.9, -0.6, 0.4, 0.299],
            [0.9, -0.6, 0.4, 0.301],
        ),
    ],
)
def test_valid_regions(model, name, inside, outside):
    assert_allclose(model(**{name: inside}, sigma=1).params[name], inside)
    with pytest.raises(ValueError, match="out of range"):
        model(**{name: outside}, sigma=1)


@settings(max_examples=150)
@given(st.sampled_from([(1, 2, 3), (-1, 1, 2)]), st.integers(0, 10**6))
def test_validity_agrees_with_the_roots(lags, seed):
    coefficients = 0.8 * ref.noise(3, seed=seed)
    low = min(0, *lags)
    polynomial = np.zeros(4)
    polynomial[np.array([0, *lags]) - low] = [1, *coefficients]
    radii = abs(np.roots(polynomial[::-1]))
    stable = (radii < 1).sum() == -low and abs(radii - 1).min() > 1e-9
    try:
        arma(ma=lags)(ma=coefficients, sigma=1)
    except ValueError:
        assert not stable
    else:
        assert stable


@given(st.floats(-12, 12))
def test_unconstrained_coordinates_are_invertible(free):
    for range_ in [jl.Real(), jl.Positive(), jl.Interval(-1, 3), jl.Interval(-np.inf, 2)]:
        value = range_.constrain(jnp.asarray(free))
        assert range_.lower < value < range_.upper
        assert_allclose(range_.unconstrain(value), free, atol=1e-8)


def test_fix_and_pickle():
    model = pickle.loads(pickle.dumps(arma(ar=[1]).fix(sigma=2)))
    assert_allclose(model(ar=0.6).autocovariance(0), [4 / 0.64])
    with pytest.raises(TypeError, match="no free parameter 'sigma'"):
        model(ar=0.6, sigma=1)


def test_invalid_traced_parameters_give_nan():
    variance = jax.vmap(lambda rho: symmetric_ma(2)(rho=rho, sigma=1.0).autocovariance(0)[0, 0])
    assert_allclose(variance(jnp.array([0.1, 0.3])), [1.08, np.nan])


def bare(fn, **options):
    return jl.from_density(ndim=1, params={"s": jl.Positive()}, **options)(fn)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sar(2)(rho=[0.1, 0.1]), TypeError, "needs a value for sigma"),
        (lambda: sar(2)(rho=0.1, sigma=1), ValueError, r"shape \(2,\)"),
        (lambda: sar(2)(rho=[0.1, 0.1], sigma=np.nan), ValueError, "out of range"),
        (lambda: sar(2).fix(sigma=-1), ValueError, "out of range"),
        (lambda: sar(0), ValueError, "at least 1"),
        (lambda: white_noise(2)(sigma=1).density((A,)), ValueError, "tuple of 2"),
        (lambda: arma(), ValueError, "needs a lag"),
        (lambda: arma(ar=2), TypeError, "list of lags"),
        (lambda: arma(ar=(1, 0)), ValueError, "lag zero"),
        (lambda: arma(ar=[1, [1, 2]]), ValueError, "twice"),
        (lambda: arma(ar=[1], ma=[(1, 0)]), ValueError, "one entry for each axis"),
        (lambda: jl.Interval(1, 0), ValueError, "lower < upper"),
        (lambda: jl.from_density(ndim=1, params={"a": (0, 1)}), TypeError, "range of 'a'"),
        (
            lambda: jl.from_density(ndim=1, params={"a": jl.Real()}, scale="a"),
            ValueError,
            "Positive",
        ),
        (lambda: bare(lambda freq, t: t), TypeError, r"function of \(freq, s\)"),
        (lambda: bare(lambda freq, s: s * jnp.cos(freq[0]))(s=1), ValueError, "negative"),
        (lambda: bare(lambda freq, s: s * jnp.exp(freq[0]))(s=1), ValueError, "even"),
        (lambda: bare(lambda freq, s: s, scale="s")(s=1), ValueError, "square"),
        (lambda: bare(lambda freq, s: s * 1j)(s=1), TypeError, "complex"),
        (lambda: bare(lambda freq, s: s * jnp.ones(3))(s=1), ValueError, "returned shape"),
    ],
)
def test_bad_models(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_long_season_compiles_no_more_than_a_short_one():
    def size(season):
        model = arma(ar=[1, season, season + 1])
        return len(str(jax.make_jaxpr(model.allows)(jnp.ones(4))).splitlines())

    assert size(365) < 1.2 * size(12)
    model = arma(ar=[1, 365, 366])
    expected = 1 / abs((1 - 0.6 * np.exp(-1j)) * (1 - 0.9 * np.exp(-365j))) ** 2 / (2 * np.pi)
    assert_allclose(model(ar=[0.6, 0.9, -0.54], sigma=1).density(1.0), expected)
    with pytest.raises(ValueError, match="not stationary"):
        model(ar=[0.6, 1.01, -0.606], sigma=1)


PROVEN = [
    white_noise(2),
    symmetric_ma(3),
    spacetime_ma(3),
    sar(2),
    car(1),
    jl.models.separable_ar(2),
    arma(ar=[(1, 0), (1, -2)], ma=[[(0, 1), (0, -1)]]),
    jl.models.exponential(2, anisotropy="rotated"),
    jl.models.matern(3, anisotropy="axes"),
    jl.models.squared_exponential(1),
]


@pytest.mark.parametrize("model", PROVEN, ids=lambda model: model.name)
def test_models_that_are_not_probed_would_pass(model):
    assert model.family.is_verified
    family, layout = dataclasses.replace(model.family, is_verified=False), model.layout

    def judge(free):
        params = layout.unpack(layout.constrain(free))
        return family.allows(params), family.check_formula(params)

    allowed, statuses = jax.jit(jax.vmap(judge))(2 * ref.noise(200, layout.size))
    assert allowed.sum() > 10
    assert not statuses[allowed].any()
