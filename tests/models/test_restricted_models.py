"""New parameters, nuggets of zero, and covariances at given lags."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import arma, exponential, fractional, matern, sar, separable, white_noise

POSITIVE, NUGGET = jl.Positive(), exponential(2) + white_noise(2)
X = ref.dependent_field(9, 8)


def tie(rho, sigma):
    return {"rho": [rho, rho]}


TIED = sar(2).reparametrize(
    tie, params={"rho": jl.Interval(-0.5, 0.5), "sigma": POSITIVE}, scale="sigma"
)


def test_an_effective_range_gives_the_same_fit():
    ranges = {"reach": POSITIVE, "sd": POSITIVE}
    convert = lambda reach, sd: {"length": reach / 3, "sigma": sd}
    model = matern(2).fix(nu=0.5).reparametrize(convert, params=ranges, scale="sd")
    fit, plain = jl.fit(model, X), jl.fit(exponential(2), X)
    assert fit.names == ("reach", "sd")
    assert_allclose(fit.params["reach"], 3 * plain.params["length"], rtol=1e-5)
    assert_allclose(fit.stderr["reach"], 3 * plain.stderr["length"], rtol=1e-4)
    assert_allclose(fit.log_likelihood, plain.log_likelihood)


def test_tied_entries_keep_the_filter():
    """`arma` ties the lags of an inner list, by code of its own."""
    same = arma(ar=[[(1, 0), (-1, 0), (0, 1), (0, -1)]])
    x = jl.simulate(jax.random.key(0), TIED(rho=0.1, sigma=1), (30, 24), innovations=("chi2", 3))
    fit, expected = jl.modified_whittle(TIED, x), jl.modified_whittle(same, x)
    assert_allclose(fit.params["rho"], expected.params["ar"][0], rtol=1e-5)
    # The error of the scale has the innovations' kurtosis in it.
    assert_allclose(fit.cov, expected.cov, rtol=1e-3, atol=1e-9)
    assert pickle.loads(pickle.dumps(fit)).model.family == TIED.family
    with pytest.raises(ValueError, match="not stationary"):
        TIED(rho=0.3, sigma=1)


@pytest.mark.extended
def test_a_share_of_the_variance_gives_a_sum_a_scale():
    def split(length, share, sigma):
        return {"sigma_1": sigma * jnp.sqrt(1 - share), "sigma_2": sigma * jnp.sqrt(share)}

    ranges = {"length": POSITIVE, "share": jl.Interval(0, 1), "sigma": POSITIVE}
    model, x = (
        NUGGET.reparametrize(split, params=ranges, scale="sigma"),
        X + 1.5 * ref.noise(9, 8, seed=3),
    )
    fit, plain = jl.fit(model, x), jl.fit(NUGGET, x)
    share = plain.derive(lambda sigma_1, sigma_2: {"share": 1 / (1 + (sigma_1 / sigma_2) ** 2)})
    assert_allclose(fit.params["share"], share.params["share"], rtol=1e-3)
    assert_allclose(fit.stderr["share"], share.stderr["share"], rtol=1e-2)
    x[4, 4] = np.nan
    ours, theirs = (jl.krige(f.spectrum, x, include_nugget=False).std for f in (fit, plain))
    assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.extended
def test_new_parameters_keep_recursions_and_poles_in_other_models():
    half = arma(ar=[1, 2]).reparametrize(
        lambda a, sigma: {"ar": [a, 0.0]},
        params={"a": jl.Interval(-1, 1), "sigma": POSITIVE},
        scale="sigma",
    )
    lags = np.arange(4)
    assert_allclose(half(a=0.9999, sigma=1).covariance(lags), 0.9999**lags / (1 - 0.9999**2))
    product, same = half * arma(ma=[1]), arma(ar=[1], ma=[1])(ar=0.5, ma=0.3, sigma=2)
    assert_allclose(product(a=0.5, ma=0.3, sigma=2).covariance(lags), same.covariance(lags))
    hurst = (
        fractional(1)
        .fix(sigma=1)
        .reparametrize(lambda h: {"d": h - 0.5}, params={"h": jl.Interval(0, 1)})
    )
    covariances = separable(hurst, half)(h=0.8, a=0.0).covariance(([0, 1], 0))
    assert_allclose(covariances[1] / covariances[0], 0.3 / 0.7)


def test_the_function_is_seen_as_it_is_now():
    factor = 1
    convert = lambda reach: {"length": reach / factor}
    model = exponential(1).fix(sigma=1).reparametrize(convert, params={"reach": POSITIVE})
    assert_allclose(model(reach=2).covariance(1), np.exp(-1 / 2))
    factor = 3
    assert_allclose(model(reach=2).covariance(1), np.exp(-3 / 2))


def test_bad_changes_of_parameters():
    change = lambda fn, **more: exponential(2).reparametrize(fn, params={"a": POSITIVE}, **more)
    with pytest.raises(TypeError, match="sigma must be returned"):
        change(lambda a: {"length": a})
    with pytest.raises(TypeError, match="no free parameter 'range'"):
        change(lambda a: {"range": a, "sigma": 1})
    with pytest.raises(ValueError, match=r"length must have shape \(\)"):
        change(lambda a: {"length": [a, a], "sigma": 1})
    with pytest.raises(TypeError, match=r"function of \(a\)"):
        change(lambda b: {})
    with pytest.raises(TypeError, match="must return a dict"):
        change(lambda a: a)
    with pytest.raises(ValueError, match="named by scale="):
        change(lambda a: {"length": a, "sigma": a}, scale="a")(a=1)
    with pytest.raises(ValueError, match="sigma is fixed"):
        sar(2).fix(sigma=1).reparametrize(tie, params={"rho": POSITIVE, "sigma": POSITIVE})


@given(st.lists(st.integers(-(10**6), 10**6), min_size=3, max_size=3), st.floats(1, 1e6))
def test_a_formula_gives_covariances_at_any_lags(rows, length):
    lags = np.array(rows)[:, None], np.array([0, -3])
    spectrum = NUGGET(length=length, sigma_1=2, sigma_2=1)
    distance = np.hypot(*lags)
    expected = 4 * np.exp(-distance / length) + (distance == 0)
    assert_allclose(spectrum.covariance(lags), expected, atol=1e-300)
    assert_allclose(jax.jit(jl.Spectrum.covariance)(spectrum, lags), expected, atol=1e-300)


def test_covariances_without_a_formula():
    spectrum = arma(ma=[(1, -2)])(ma=[0.5], sigma=2)
    assert_allclose(spectrum.covariance(([0, 1, -1, 1], [0, -2, 2, 2])), [5, 2, 2, 0], atol=1e-12)
    with pytest.raises(ValueError, match="whole numbers"):
        spectrum.covariance((0.5, 1))
    with pytest.raises(ValueError, match="tuple of 2"):
        spectrum.covariance(1)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(spectrum.covariance)((1, 1))


def test_a_nugget_may_be_zero():
    fit, plain = jl.fit(NUGGET.fix(sigma_2=0), X), jl.fit(exponential(2), X)
    assert_allclose(fit.params["length"], plain.params["length"], rtol=1e-4)
    assert_allclose(fit.cov, plain.cov, rtol=1e-3)
    truth, key = NUGGET(length=2, sigma_1=1, sigma_2=0), jax.random.key(0)
    expected = jl.simulate(key, exponential(2)(length=2, sigma=1), (6, 5))
    assert_allclose(jl.simulate(key, truth, (6, 5)), expected, atol=1e-9)
    in_time = separable(arma(ar=[1]).fix(sigma=1), NUGGET)(ar=0, length=2, sigma_1=1, sigma_2=0)
    assert_allclose(in_time.covariance((0, 0, 2)), np.exp(-1))


def test_what_may_not_be_zero():
    for bad in (
        lambda: NUGGET.fix(sigma_1=0),
        lambda: NUGGET.fix(sigma_2=-1),
        lambda: white_noise(2)(sigma=0),
        lambda: (white_noise(2) + white_noise(2))(sigma_1=0, sigma_2=0),
        lambda: jl.fit(NUGGET, X, initial={"sigma_2": 0}),
    ):
        with pytest.raises(ValueError, match="out of range"):
            bad()


@pytest.mark.extended
@pytest.mark.parametrize("estimator", [jl.fit, jl.vecchia, jl.debiased_whittle])
def test_a_nugget_estimated_as_zero_leaves_the_others_their_derivatives(estimator):
    # The field is smoother than the model, so it asks for a nugget below zero.
    x = ref.gaussian_field(lambda r: (1 + r) * np.exp(-r), (14, 12))
    with pytest.warns(RuntimeWarning, match="nugget is estimated as zero"):
        fit = estimator(NUGGET, x)
    assert fit.status == jl.Status.BOUNDARY
    assert np.isfinite(ref.flat(fit.stderr)).all()
    change = ref.noise(14, 12, seed=1)
    length = lambda model: jax.jit(lambda t: estimator(model, x + t * change).params["length"])
    without = length(exponential(2))
    assert_allclose(jax.grad(length(NUGGET))(0.0), (without(1e-4) - without(-1e-4)) / 2e-4, 1e-2)


@pytest.mark.extended
def test_another_boundary_still_has_no_derivatives():
    """Second differences put both a moving average and its nugget at their ends."""
    x, model = np.diff(ref.noise(102), 2), arma(ma=[1]) + white_noise(1)
    with pytest.warns(RuntimeWarning, match="boundary of the valid|not identified"):
        fit = jl.fit(model, x)
    assert fit.params["sigma_2"] < 0.1
    assert np.isnan(jax.grad(lambda x: jl.fit(model, x).params["ma"][0])(x)).all()
