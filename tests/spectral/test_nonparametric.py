import jax
import numpy as np
import pytest
import reference as ref
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import KEY
from scipy import ndimage, signal, special, stats
from statsmodels.tsa.ar_model import AutoReg

import jaxlattice as jl
from jaxlattice.models import arma, slutsky_gaussian, symmetric_ma

X = ref.dependent_field(16, 13)


def test_wheat():
    estimate = jl.ar_spectrum(ref.field_trial("mercer_wheat.csv", "grain"), order=1)
    assert estimate.lags == ((0, 1), (1, -1), (1, 0), (1, 1))
    assert_allclose(estimate.coefficients, [0.187069, 0.046827, 0.524038, -0.064677], atol=1e-6)
    assert_allclose(estimate.innovation_variance, 0.137571, atol=1e-6)


@pytest.mark.extended
def test_a_series_agrees_with_statsmodels():
    x = ref.dependent_field(200)
    exact, estimate = AutoReg(x, 3, trend="n").fit(), jl.ar_spectrum(x, order=3, trend="none")
    assert_allclose([estimate.coefficients, estimate.stderr], [exact.params, exact.bse])
    assert_allclose(estimate.innovation_variance, exact.sigma2)
    assert_allclose(
        estimate.ma_coefficients, signal.lfilter([1], np.r_[1, -exact.params], [1, 0, 0, 0])[1:]
    )
    forecast = jl.predict(estimate, np.r_[x, [np.nan] * 5], trend="none")
    expected = exact.get_prediction(200, 204)
    assert_allclose(forecast.mean[200:], expected.predicted_mean)
    assert_allclose(forecast.std[200:], expected.se_mean)


def test_unequal_orders_in_another_half_plane_with_gaps(monkeypatch):
    monkeypatch.setattr("jaxlattice.spectral.neighbourhoods._BLOCK_ENTRIES", 1)
    x = np.where(ref.noise(9, 8, 7, seed=1) > 2, np.nan, ref.dependent_field(9, 8, 7))
    estimate = jl.ar_spectrum(x, order=((1, 0), (0, 1), (2, 1)), half_plane="+1-2+0")
    box = [(i, j, k) for i in (-1, 0) for j in (0, 1) for k in (-2, -1, 0, 1)]
    assert set(estimate.lags) == {(i, j, k) for i, j, k in box if (j, -k, i) > (0, 0, 0)}
    padded = np.pad(x - np.nanmean(x), 2, constant_values=np.nan)
    table = np.stack(
        [np.roll(padded, lag, (0, 1, 2)).ravel() for lag in [(0, 0, 0), *estimate.lags]], 1
    )
    table = table[np.isfinite(table).all(1)]
    coefficients, squares = np.linalg.lstsq(table[:, 1:], table[:, 0])[:2]
    assert_allclose(estimate.coefficients, coefficients)
    for freq, doubled in [((0.3, -1.0, 2.0), 1), ((0.0, np.pi, 0.0), 2)]:
        polynomial = 1 - coefficients @ np.exp(-1j * (np.array(estimate.lags) @ freq))
        density = squares[0] / len(table) / (2 * np.pi) ** 3 / abs(polynomial) ** 2
        spread = np.exp(1.959964 * np.sqrt(doubled * 2 * len(coefficients) / len(table)))
        assert_allclose(estimate.conf_int(freq), [density / spread, density * spread], rtol=1e-6)


def test_memory_does_not_grow_with_field_times_lags():
    x = jax.ShapeDtypeStruct((700, 700), float)
    fn = jax.jit(lambda x: jl.ar_spectrum(x, order=6).coefficients)
    assert fn.lower(x).compile().memory_analysis().temp_size_in_bytes < 8 * 8 * x.size


def test_order_selection():
    table = jl.select_ar_order(X, max_order=2, common_sample=False).to_frame()
    variance = float(jl.ar_spectrum(X, order=2).innovation_variance)
    # Gupta's (2.8) and (2.10) at order 2: 12 lags, and 1 + 2 + 4 + 2·2·4 covariances.
    for name, k in {"lags": 12, "covariances": 23, "average": 17.5}.items():
        assert_allclose(table.loc[2, f"fpe_{name}"], variance * (208 + k) / (208 - k))
        assert_allclose(table.loc[2, f"bic_{name}"], np.log(variance) + k * np.log(208) / 208)
    x = signal.lfilter([1], [1, -0.5, 0, 0.4], ref.noise(2000))
    selection = jl.select_ar_order(x, criterion="bic_lags")
    assert selection.order == 3
    assert "chooses order 3" in selection.summary()
    assert len(jl.ar_spectrum(x).lags) == jl.select_ar_order(x).order >= 3


@pytest.mark.parametrize("taper", [None, "cosine", "tukey"])
def test_the_smoothed_periodogram_is_a_moving_average_that_keeps_the_variance(taper):
    estimate = jl.smoothed_periodogram(X, half_width=(3, 1), taper=taper)
    power = np.asarray(jl.periodogram(X, taper=taper))
    expected = ndimage.uniform_filter(power, (7, 3), mode="wrap")
    assert_allclose(estimate.ordinates, expected)
    assert_allclose(estimate.density(jl.fourier_frequencies(X.shape)), expected)
    integral = estimate.density(ref.frequencies((40, 40))).mean() * (2 * np.pi) ** 2
    assert_allclose([integral, estimate.autocovariance(0)[0, 0]], power.mean() * (2 * np.pi) ** 2)


def test_the_smoothed_periodogram_between_frequencies_and_its_intervals():
    x = ref.dependent_field(50)
    estimate = jl.smoothed_periodogram(x, half_width=2, taper=None, trend="none")
    near = 0.77 + 2 * np.pi * np.arange(-2, 3) / 50
    density = np.mean(abs(np.exp(-1j * np.outer(near, np.arange(50))) @ x) ** 2) / (100 * np.pi)
    assert_allclose(estimate.conf_int(0.77), 10 * density / stats.chi2(10).ppf([0.975, 0.025]))


def test_the_bandwidth_follows_the_data():
    flat = ref.noise(2000)
    peaked = signal.lfilter([1], [1, -1.3, 0.97], flat)
    assert (
        5 * jl.smoothed_periodogram(peaked).half_width[0]
        < jl.smoothed_periodogram(flat).half_width[0]
    )


@pytest.mark.parametrize(
    ("tau", "coefficients", "variance"),
    [
        (0.05, [0.091836, 0.097339, 0.082886, 0.089585], 0.981610),
        (0.10, [0.172530, 0.197060, 0.138350, 0.172699], 0.930603),
    ],
)
def test_exact_factors(tau, coefficients, variance):
    spectrum = symmetric_ma(2)(rho=tau, sigma=1)
    factor = jl.factorize(spectrum)
    found = dict(zip(factor.lags, factor.coefficients, strict=True))
    assert_allclose(
        [found[lag] for lag in [(0, 1), (1, -1), (1, 0), (1, 1)]], coefficients, atol=1e-6
    )
    assert_allclose(factor.innovation_variance, variance, atol=1e-6)
    assert factor.stderr is None


@given(st.lists(st.floats(-0.2, 0.2), min_size=3, max_size=3))
def test_factorising_a_unilateral_model_gives_it_back(values):
    lags = [(0, 1, -1), (1, 0, 0), (1, -1, 1)]
    for part, weights in ("ar", "coefficients"), ("ma", "ma_coefficients"):
        factor = jl.factorize(arma(**{part: lags})(**{part: values}, sigma=2), order=1)
        expected = [dict(zip(lags, values, strict=True)).get(lag, 0) for lag in factor.lags]
        assert_allclose(
            [*getattr(factor, weights), factor.innovation_variance], [*expected, 4], atol=1e-6
        )


def test_factors_of_a_periodogram_are_unbiased_and_have_honest_errors():
    def estimator(x):
        return [jl.factorize(jl.smoothed_periodogram(x, half_width=m), order=2) for m in (1, 4)]

    rough, smooth = jl.monte_carlo(
        KEY, arma(ar=[1])(ar=[0.7], sigma=1), 1000, estimator, 400
    ).results
    # Uncorrected, the mean would be near 0.76. Matching two moments of a gamma law leaves a little.
    assert abs(rough.innovation_variance.mean() - 1) < 0.05
    assert_allclose(smooth.coefficients.std(0), smooth.stderr.mean(0), rtol=4 / np.sqrt(800))
    spread = smooth.innovation_variance_stderr.mean()
    assert_allclose(smooth.innovation_variance.std(), spread, rtol=4 / np.sqrt(800))


def test_a_spectrum_that_touches_zero():
    difference = jl.from_density(ndim=1, params={})(
        lambda freq: (1 - jax.numpy.cos(freq[0])) / np.pi
    )
    assert_allclose(jl.factorize(difference(), order=3).innovation_variance, 1, atol=1e-3)
    with pytest.raises(ValueError, match="predictable without error"):
        jl.factorize(slutsky_gaussian()(width=0.05, sigma=1))


def test_hac_equals_its_double_sum():
    x, covariates = ref.dependent_field(7, 6), ref.noise(7, 6, 2, seed=1)
    ols = sm.OLS(x.ravel(), sm.add_constant(covariates.reshape(-1, 2))).fit()
    kernel = lambda z: np.where(z == 0, 1, 3 * special.spherical_jn(1, z) / np.where(z == 0, 1, z))
    weights = np.kron(
        *(
            kernel(1.2 * np.pi * abs(np.subtract.outer(range(n), range(n))) / b)
            for n, b in [(7, 2), (6, 1.5)]
        )
    )
    scores = np.linalg.pinv(ols.model.exog) * ols.resid
    expected = scores @ weights @ scores.T / (1 - weights.mean()) / (1 - 2 / 42)
    found = jl.hac_covariance(x, covariates, bandwidth=(2, 1.5))
    assert_allclose(found.coefficients, ols.params)
    assert_allclose(found.cov, expected)


@given(st.integers(0, 1000))
def test_hac_is_never_indefinite(seed):
    x = np.diff(ref.noise(8, 6, seed=seed), axis=0)
    assert np.linalg.eigvalsh(jl.hac_covariance(x, "quadratic").cov).min() >= 0


@pytest.mark.extended
def test_transformations():
    def total(t):
        x = X + t * X**2
        estimate, smooth = jl.ar_spectrum(x, order=1), jl.smoothed_periodogram(x, half_width=2)
        parts = (
            estimate.density((0.1, 0.2)),
            jl.factorize(smooth, order=1).coefficients,
            jl.hac_covariance(x).cov,
        )
        return sum(part.sum() for part in parts)

    both = jax.jit(jax.vmap(jax.value_and_grad(total)))
    values, slopes = both(np.array([0.1 - 1e-5, 0.1, 0.1 + 1e-5]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.ar_spectrum(X, order=5), "too high for a field"),
        (lambda: jl.ar_spectrum(X, order=1, mask=X > 1), "too high for the data"),
        (lambda: jl.ar_spectrum(np.ones(X.shape), order=1), "constant"),
        (lambda: jl.ar_spectrum(X, order=0), "no lag"),
        (lambda: jl.ar_spectrum(X, order=1, half_plane="+0+0"), "each of the 2 axes once"),
        (lambda: jax.jit(jl.ar_spectrum)(X), "give order="),
        (lambda: jl.select_ar_order(X, criterion="aic"), "unknown criterion"),
        (lambda: jl.smoothed_periodogram(X, half_width=7), "too large"),
        (lambda: jax.jit(jl.smoothed_periodogram)(X), "give half_width="),
        (lambda: jl.hac_covariance(X, "none"), "no coefficient"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_hac_intervals_cover_where_ordinary_ones_do_not():
    spectrum = jl.models.sar(2)(rho=[0.2, 0.2], sigma=1)

    def covered(key):
        noise, covariate = (jl.simulate(k, spectrum, (64, 64)) for k in jax.random.split(key))
        found = jl.hac_covariance(noise, covariate[..., None])
        ordinary = noise.std() / 64 / jax.numpy.array([1, covariate.std()])
        return abs(found.coefficients)[None] < 1.96 * jax.numpy.stack([ordinary, found.stderr])

    ordinary, robust = jl.replicate(KEY, covered, 2000, progress=False).mean(0)
    print("coverage of constant and slope: ordinary", ordinary, "HAC", robust)
    assert (ordinary < 0.8).all()
    assert (robust >= 0.91).all()
