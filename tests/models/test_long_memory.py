import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special

import jaxlattice as jl
from jaxlattice.models import arma, fractional, separable, white_noise

extended = pytest.mark.extended
MEMORY = {"d": jl.Interval(-0.5, 0.5), "sigma": jl.Positive()}


def own(base, ndim=1, **ranges):
    """A user's model with the density σ² base^−d / (2π)^ndim."""
    define = jl.from_density(ndim=ndim, params=MEMORY | ranges, scale="sigma")
    return define(lambda freq, d, sigma: sigma**2 * base(*freq) ** -d / (2 * np.pi) ** ndim)


BY_SINE = own(lambda a: 4 * jnp.sin(a / 2) ** 2)
BY_COSINE = own(lambda a: 2 - 2 * jnp.cos(a))
SEASONAL = own(lambda a: 4 * jnp.sin(2 * a) ** 2)
ROUND = own(lambda a, b: 4 - 2 * jnp.cos(a) - 2 * jnp.cos(b), 2, d=jl.Interval(0, 1))


def hosking(d, lags):
    """Theorem 1 of Hosking (1981)."""
    lags = abs(np.asarray(lags))
    later = np.sinc(d) * d * special.poch(np.maximum(lags, 1) + 1 - d, 2 * d - 1)
    return special.gamma(1 - 2 * d) * np.where(lags == 0, special.gamma(1 - d) ** -2, later)


def series(d, size, seed=0):
    return np.linalg.cholesky(linalg.toeplitz(hosking(d, range(size)))) @ ref.noise(size, seed=seed)


@given(st.floats(-0.49, 0.49).filter(lambda d: abs(d) > 1e-6))
def test_covariances_equal_the_closed_form(d):
    found = fractional(1)(d=d, sigma=2).autocovariance(3000)
    assert_allclose(found, 4 * hosking(d, np.arange(-3000, 3001)), rtol=1e-9)


@pytest.mark.parametrize("d", [-0.3, 0.01, 0.25, 0.45])
@pytest.mark.parametrize(("model", "error"), [(BY_SINE, 1e-7), (BY_COSINE, 1e-5)])
@pytest.mark.parametrize("lag", [0, 300])
def test_a_users_pole_is_integrated(model, error, d, lag):
    expected = hosking(d, np.arange(-lag, lag + 1))
    found = model(d=d, sigma=1).autocovariance(lag)
    assert_allclose(found, expected, atol=error * expected.max(), rtol=0)


@extended
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "guarded",
    [
        lambda a: jnp.where(a == 0, jnp.inf, 4 * jnp.sin(a / 2) ** 2),
        lambda a: jnp.where(jnp.cos(a) < 1, 2 - 2 * jnp.cos(a), jnp.inf),
        lambda a: jnp.maximum(2 - 2 * jnp.cos(a), 1e-12),
    ],
    ids=["at zero", "where it rounds", "by a floor"],
)
def test_a_pole_that_the_user_has_guarded_is_still_one(guarded, x64):
    with jax.enable_x64(x64):
        found = own(guarded)(d=0.3, sigma=1).autocovariance(5)
    assert_allclose(found, hosking(0.3, range(-5, 6)), atol=1e-5 if x64 else 3e-3)


@extended
def test_two_powers_at_one_pole_are_right_or_refused():
    model = (fractional(1) + fractional(1)) * arma(ma=[1])
    covariances = lambda: model(d_1=0.48, d_2=0.4, sigma_1=1, sigma_2=10, ma=0).autocovariance(0)
    assert_allclose(covariances(), hosking(0.48, [0]) + 100 * hosking(0.4, [0]), rtol=1e-6)
    with jax.enable_x64(False), pytest.raises(ValueError, match="turn on float64"):
        covariances()


@extended
def test_a_pole_at_the_far_corner_mirrors_one_at_the_origin():
    far = own(lambda a, b: 4 + 2 * jnp.cos(a) + 2 * jnp.cos(b), 2)(d=0.4, sigma=1)
    signs = (-1.0) ** np.indices((5, 5)).sum(0)
    expected = signs * ROUND(d=0.4, sigma=1).autocovariance(2)
    assert_allclose(far.autocovariance(2), expected, atol=1e-5)


def test_the_density_and_the_filter_equal_their_formulas():
    a, b = 4 * ref.noise(2, 7)
    spectrum = fractional(2)(d=[0.3, -0.2], sigma=2)
    transfer = 2 * (1 - np.exp(-1j * a)) ** -0.3 * (1 - np.exp(-1j * b)) ** 0.2
    assert_allclose(spectrum.density((a, b)), abs(transfer) ** 2 / (2 * np.pi) ** 2)
    assert_allclose(spectrum.filter.transfer((jnp.array(a), jnp.array(b))), transfer)
    expected = 4 * np.outer(hosking(0.3, range(-2, 3)), hosking(-0.2, range(-3, 4)))
    assert_allclose(spectrum.autocovariance((2, 3)), expected)


@extended
@pytest.mark.parametrize("d", [-0.3, 0.45])
def test_seasonal_poles(d):
    lags = np.arange(-40, 41)
    expected = np.where(lags % 4 == 0, hosking(d, lags // 4), 0)
    found = SEASONAL(d=d, sigma=1).autocovariance(40)
    assert_allclose(found, expected, atol=1e-5 * expected.max())


@extended
@pytest.mark.parametrize(("d", "peak"), [(-0.3, 0.7), (0.4, 2 * np.pi / 365.25)])
def test_a_pole_at_any_fixed_frequency(d, peak):
    gegenbauer = own(lambda a: 4 * (jnp.cos(a) - np.cos(peak)) ** 2)(d=d, sigma=1)
    regular = lambda a, lag: (
        np.cos(lag * a) * (2 * np.sin((a + peak) / 2) * np.sinc((a - peak) / 2 / np.pi)) ** (-2 * d)
    )
    side = lambda lag, *ends, **how: integrate.quad(regular, *ends, (lag,), weight="alg", **how)[0]
    both = lambda j: side(j, 0, peak, wvar=(0, -2 * d)) + side(j, peak, np.pi, wvar=(-2 * d, 0))
    expected = np.array([both(lag) for lag in range(10)]) / np.pi
    assert_allclose(gegenbauer.autocovariance(9)[9:], expected, atol=1e-5 * expected[0])


@extended
@pytest.mark.parametrize("d", [0.3, 0.8])
def test_a_pole_at_the_origin_of_a_map(d):
    # A power of the Laplacian is an integral over its heat kernel, a product of Bessel functions.
    heat = lambda u, i, j: np.exp(d * u) * special.ive([i, j], 2 * np.exp(u)).prod()
    rest = np.exp(18 * (d - 1)) / (1 - d) / (4 * np.pi) + np.exp(-40 * d) / d * np.eye(1, 20)
    body = [integrate.quad(heat, -40, 18, lag, limit=200)[0] for lag in np.ndindex(4, 5)]
    expected = (body + rest).reshape(4, 5) / special.gamma(d)
    found = ROUND(d=d, sigma=1).autocovariance((3, 4))[3:, 4:]
    assert_allclose(found, expected, atol=1e-5 * expected[0, 0])


def test_arfima_is_the_convolution_of_its_factors():
    lags = np.arange(-600, 601)
    short = 0.95 ** abs(lags) / (1 - 0.95**2)
    expected = [4 * short @ hosking(0.45, lag - lags) for lag in range(-50, 51)]
    found = (fractional(1) * arma(ar=[1]))(d=0.45, ar=0.95, sigma=2).autocovariance(50)
    assert_allclose(found, expected, rtol=1e-7)


@extended
def test_poles_survive_sums_products_and_more_axes():
    lags, one = np.arange(-6, 7), np.eye(13)[6]
    noisy = (BY_SINE + white_noise(1))(d=0.4, sigma_1=1, sigma_2=2)
    assert_allclose(noisy.autocovariance(6), hosking(0.4, lags) + 4 * one, rtol=1e-6)
    crossed = separable(white_noise(1), BY_SINE)(d=0.4, sigma=1)
    assert_allclose(crossed.autocovariance(6), np.outer(one, hosking(0.4, lags)), atol=1e-6)
    averaged = 1.25 * hosking(0.4, lags) + (hosking(0.4, lags - 1) + hosking(0.4, lags + 1)) / 2
    both = (fractional(2) * arma(ma=[(1, 0)]))(d=[0.4, 0.2], ma=0.5, sigma=1)
    assert_allclose(both.autocovariance(6), np.outer(averaged, hosking(0.2, lags)), rtol=1e-6)


@pytest.mark.parametrize("model", [fractional(1), pytest.param(BY_SINE, marks=extended)])
def test_jit_vmap_grad_and_float32(model):
    covariances = lambda d: model(d=d, sigma=1.0).autocovariance(40)
    values, lags = np.array([-0.3, 0, 0.45]), np.arange(-40, 41)
    expected = [ref.slopes(lambda d: hosking(d[0], lags), [d], 1e-6)[0] for d in values]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(covariances)))(values), expected, 1e-5, 1e-6)
    with jax.enable_x64(False):
        single = covariances(0.45)
    assert single.dtype == np.float32
    assert_allclose(single, hosking(0.45, lags), rtol=1e-4)


@extended
def test_what_cannot_be_integrated_says_so():
    wide = own(lambda a: 4 * jnp.sin(a / 2) ** 2, d=jl.Interval(0, 1.5))
    with pytest.raises(ValueError, match="must be integrable"):
        wide(d=0.7, sigma=1).autocovariance(3)

    @jl.from_density(ndim=1, params=MEMORY | {"peak": jl.Interval(0.1, 3)}, scale="sigma")
    def moving(freq, d, peak, sigma):
        return sigma**2 * jnp.abs(jnp.cos(freq[0]) - jnp.cos(peak)) ** (-2 * d)

    with pytest.warns(RuntimeWarning, match="not integrable"):
        jl.whittle(wide, series(0, 300).cumsum())
    assert np.isnan(jax.jit(lambda d: moving(d=d, peak=1, sigma=1).autocovariance(3))(0.3)).all()


@pytest.mark.parametrize("model", [fractional(1), pytest.param(BY_COSINE, marks=extended)])
def test_simulated_series_have_the_covariances(model):
    ref.assert_covariances(model(d=0.45, sigma=1), 30, linalg.toeplitz(hosking(0.45, range(30))))


@extended
def test_simulated_maps_have_the_covariances():
    for spectrum in fractional(2)(d=[0.4, -0.3], sigma=1), ROUND(d=0.7, sigma=1):
        expected = ref.covariance_matrix(spectrum.autocovariance((4, 5)), (5, 6))
        ref.assert_covariances(spectrum, (5, 6), expected)


@extended
def test_skewed_innovations_enter_in_the_direction_of_time():
    x = jl.simulate(ref.KEY, fractional(1)(d=0.3, sigma=1), 50_000, innovations=("chi2", 2))
    weights = special.binom(0.3, np.arange(500)) * (-1) ** np.arange(500)
    innovations = np.convolve(x, weights, "valid")
    innovations -= innovations.mean()
    # An exponential variable has the skewness 2, which so many draws give to 0.04.
    assert abs((innovations**3).mean() / innovations.std() ** 3 - 2) < 0.15
    assert innovations.min() > -1.1


@pytest.mark.parametrize("model", [fractional(1), pytest.param(BY_SINE, marks=extended)])
def test_the_likelihood_and_the_error_of_the_mean_are_the_dense_ones(model):
    x = 5 + series(0.35, 150)
    fit = jl.fit(model, x)
    d, sigma = ref.flat(fit.params)

    def dense(d):
        precision = np.linalg.inv(sigma**2 * linalg.toeplitz(hosking(d, range(150))))
        return ref.dense_likelihood(precision, x, np.ones((150, 1)))

    assert fit.converged
    assert_allclose(fit.log_likelihood, dense(d)[0], atol=1e-5)
    assert_allclose(fit.trend.cov, dense(d)[2], rtol=1e-5)
    assert abs(ref.slopes(lambda d: dense(d[0])[0], [d])) < 1e-3


@extended
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_the_errors_of_a_least_squares_trend(trend):
    fit = jl.whittle(BY_COSINE, series(0.35, 400), trend=trend)
    matrix = fit.params["sigma"] ** 2 * linalg.toeplitz(hosking(float(fit.params["d"]), range(400)))
    solve = np.linalg.pinv(np.vander(np.arange(400) - 199.5, len(fit.trend.names), True))
    assert_allclose(fit.trend.stderr**2, np.diag(solve @ matrix @ solve.T), rtol=1e-4)


@extended
def test_whittle_leaves_out_whole_axes_of_poles():
    rows, columns = (np.linalg.cholesky(linalg.toeplitz(hosking(0.2, range(n)))) for n in (24, 19))
    x = rows @ ref.noise(24, 19) @ columns.T
    a, b = (axis[1:, 1:] for axis in ref.frequencies(x.shape))
    power = ref.periodogram(x)[1:, 1:]

    def objective(d):
        shape = abs(2 * np.sin(a / 2)) ** (-2 * d[0]) * abs(2 * np.sin(b / 2)) ** (-2 * d[1])
        return np.log(shape).mean() + np.log((power / shape).mean())

    fit = jl.whittle(fractional(2), x, trend="none")
    assert_allclose(ref.slopes(objective, fit.params["d"]), 0, atol=1e-7)


@extended
@pytest.mark.parametrize(
    "estimator", [jl.vecchia, jl.debiased_whittle, jl.modified_whittle, jl.weighted_least_squares]
)
def test_a_users_pole_and_the_closed_form_give_one_fit(estimator):
    x = series(0.2, 700)
    closed, integrated = estimator(fractional(1), x), estimator(BY_SINE, x)
    assert abs(closed.params["d"] - 0.2) < 3 * closed.stderr["d"]
    assert_allclose(ref.flat(integrated.params), ref.flat(closed.params), rtol=1e-4)
    assert_allclose(integrated.trend.stderr, closed.trend.stderr, rtol=1e-3)


@extended
def test_vecchia_keeps_the_memory_of_a_series():
    x = series(0.4, 3000)
    exact, near = jl.fit(fractional(1), x), jl.vecchia(fractional(1), x)
    assert abs(near.params["d"] - exact.params["d"]) < 0.2 * exact.stderr["d"]
    assert_allclose(near.trend.stderr, exact.trend.stderr, rtol=0.1)


@extended
@pytest.mark.parametrize("draws", [None, 128])
def test_kriging_is_the_dense_solution(draws):
    x = np.where(ref.blobs((200,), 4), series(0.4, 200), np.nan)
    mean, cov = ref.dense_kriging(linalg.toeplitz(hosking(0.4, range(200))), x, np.ones((200, 1)))
    filled, gaps = jl.krige(BY_SINE(d=0.4, sigma=1), x, draws=draws), np.isnan(x)
    assert_allclose(filled.mean, mean, atol=1e-6)
    assert_allclose(filled.std[gaps], np.sqrt(np.diag(cov)[gaps]), rtol=0.05)


@pytest.mark.parametrize("d", [-0.3, 0.1, 0.45])
def test_forecast_variances_equal_the_closed_forms(d):
    ahead = jl.forecast(fractional(1)(d=d, sigma=2), ref.noise(100), 12, trend="none")
    # The partial correlations are d / (k − d), so each order's weights have a closed form too.
    gamma, orders = special.gammaln, np.arange(100, 112)
    steps = np.exp(gamma(orders + 1) + gamma(orders + 1 - 2 * d) - 2 * gamma(orders + 1 - d))
    whitener = np.eye(12)
    for row, column in zip(*np.tril_indices(12, -1), strict=True):
        k, j = orders[row], row - column
        ratio = special.poch(-d, j) / special.poch(k - d - j + 1, j)
        whitener[row, column] = special.binom(k, j) * ratio
    assert_allclose(ahead.variance, 4 * np.linalg.inv(whitener) ** 2 @ steps, rtol=1e-9)
