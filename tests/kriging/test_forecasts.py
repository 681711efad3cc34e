import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import jaxlattice as jl
from jaxlattice.models import arma, exponential, separable_ar, squared_exponential

extended = pytest.mark.extended
AR1 = arma(ar=[1])(ar=[0.5], sigma=1)
X = ref.noise(12)


def el_nino():
    values = sm.datasets.elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
    return pd.Series(values, pd.date_range("1950-01", periods=len(values), freq="MS"), name="sst")


@pytest.mark.parametrize(("ar", "ma"), [(1, 0), (0, 1)])
@pytest.mark.extended
def test_a_seasonal_arma_equals_statsmodels_on_el_nino(ar, ma):
    x = el_nino()
    fit = jl.fit(arma(ar=[1], ma=[1]) * arma(ar=[12] * ar, ma=[12] * ma), x)
    ahead = jl.forecast(fit, x, 24)

    theirs = sm.tsa.SARIMAX(x, np.ones(len(x)), (1, 0, 1), (ar, 0, ma, 12))
    own = np.r_[fit.trend.coefficients, ref.flat(fit.params)[:-1], fit.params["sigma"] ** 2]
    # Its own search stops short of four digits, so its likelihood is climbed from 2% away.
    deviance = lambda free: -theirs.loglike(free, transformed=False)
    start = theirs.untransform_params(own) * 1.02
    best = optimize.minimize(deviance, start, jac="3-point", tol=1e-7)
    result = theirs.smooth(theirs.transform_params(best.x))
    assert fit.converged
    assert_allclose(fit.log_likelihood, result.llf, atol=1e-5)
    assert_allclose([fit.aic, fit.bic], [result.aic, result.bic], atol=1e-4)
    assert_allclose(own, result.params, rtol=5e-5)
    expected = result.get_forecast(24, exog=np.ones(24))
    assert_allclose(ahead.mean, expected.predicted_mean, rtol=5e-5)
    assert_array_equal(ahead.to_xarray().time, expected.predicted_mean.index)
    known_mean = jl.forecast(fit.spectrum, x - own[0], 24, trend="none")
    assert_allclose(known_mean.std, expected.se_mean, rtol=5e-5)


@extended
def test_seasonal_factors_that_cancel_at_a_unit_root_are_a_boundary():
    """El Niño's seasons are fixed, so the limit is an ARMA driven by noise and twelve constants."""
    x = el_nino()
    with pytest.warns(RuntimeWarning, match="on the boundary"):
        fit = jl.fit(arma(ar=[1], ma=[1]) * arma(ar=[12], ma=[12]), x)
    assert fit.status == jl.Status.BOUNDARY

    def deviance(free):
        mean, ar, ma, variance, seasons = free
        line = variance * sm.tsa.ArmaProcess([1, -ar], [1, ma]).acovf(len(x))
        periodic = np.bincount(np.arange(1 - len(x), len(x)) % 12, np.r_[line[:0:-1], line])
        line = line + seasons * periodic[np.arange(len(x)) % 12]
        factor, residual = linalg.cho_factor(linalg.toeplitz(line)), x.to_numpy() - mean
        return 2 * np.log(np.diag(factor[0])).sum() + residual @ linalg.cho_solve(factor, residual)

    bounds = [(20, 26), (0.5, 0.95), (0, 0.5), (0.1, 1), (0.1, 50)]
    with threadpool_limits(1):
        best = optimize.minimize(deviance, [23, 0.8, 0.1, 0.2, 2], bounds=bounds, tol=1e-12)
    assert_allclose(ref.flat(fit.params)[:2], best.x[1:3], atol=1e-3)
    assert_allclose(fit.log_likelihood, -(best.fun + len(x) * np.log(2 * np.pi)) / 2, atol=0.05)


@pytest.mark.parametrize("axis", [0, pytest.param(-1, marks=extended)])
def test_a_map_with_gaps_and_a_trend_equals_the_dense_solution(axis):
    x = np.where(ref.blobs((9, 8), 1), 100 + ref.dependent_field(9, 8), np.nan)
    ahead = jl.forecast(exponential(2)(length=3, sigma=2), x, 3, axis, trend="linear")
    padded = np.pad(x, np.roll([(0, 3), (0, 0)], axis, 0), constant_values=np.nan)
    matrix = 4 * np.exp(-ref.distances(np.ones(padded.shape, bool)) / 3)
    design = np.c_[np.ones(padded.size), np.indices(padded.shape).reshape(2, -1).T]
    mean, cov = ref.dense_kriging(matrix, padded, design)
    new = lambda flat: np.take(flat.reshape(padded.shape), [-3, -2, -1], axis)
    assert_allclose(ahead.mean, new(mean))
    assert_allclose(ahead.variance, new(np.diag(cov)))
    assert ahead.method == "direct"


@extended
@pytest.mark.parametrize("missing", [0.02, 0.4])
def test_a_long_series_with_gaps_equals_the_kalman_filter(missing):
    x = np.where(np.random.default_rng(1).random(5000) < missing, np.nan, ref.noise(5000))
    x[-2] = np.nan
    ahead = jl.forecast(arma(ar=[1], ma=[1])(ar=0.9, ma=0.6, sigma=2), x, 7, trend="none")
    expected = sm.tsa.SARIMAX(x, order=(1, 0, 1)).filter([0.9, 0.6, 4]).get_forecast(7)
    assert_allclose(ahead.mean, expected.predicted_mean, atol=1e-6)
    assert_allclose(ahead.std, expected.se_mean, rtol=1e-6)
    assert ahead.method == ("direct" if missing < 0.1 else "iterative")


@extended
@pytest.mark.parametrize(("shape", "steps"), [((30, 50), 41), ((20_001,), 151)])
def test_many_new_cells_are_solved_directly_in_batches(shape, steps):
    x, rho = ref.noise(*shape), [0.98, 0.5][: len(shape)]
    ahead = jl.forecast(separable_ar(len(shape))(rho=rho, sigma=1), x, steps, trend="none")
    decay = np.multiply.outer(0.98 ** np.arange(1, steps + 1), np.ones(shape[1:]))
    assert_allclose([ahead.mean, ahead.variance], [decay * x[-1], 1 - decay**2], atol=1e-9)
    assert ahead.method == "direct"


@extended
def test_a_larger_map_has_exact_means():
    x = ref.noise(60, 70)
    ahead = jl.forecast(separable_ar(2)(rho=[0.8, 0.5], sigma=1), x, 3, trend="none")
    decay = 0.8 ** np.arange(1, 4)[:, None]
    assert_allclose(ahead.mean, decay * x[-1], atol=1e-6)
    assert np.sqrt(np.mean((ahead.std / np.sqrt(1 - decay**2) - 1) ** 2)) < 0.05


@extended
def test_jit_vmap_grad_and_float32():
    mean = lambda ar, x: jl.forecast(arma(ar=[1])(ar=ar, sigma=1.0), x, 3, trend="none").mean
    slopes = jax.jit(jax.vmap(jax.jacrev(mean, (0, 1)), (0, None)))(jnp.array([0.5, -0.9]), X)
    steps, ar = np.arange(1, 4), np.array([[0.5], [-0.9]])
    assert_allclose(slopes[0], steps * ar ** (steps - 1) * X[-1])
    assert_allclose(slopes[1], (ar**steps)[..., None] * np.eye(12)[-1], atol=1e-12)
    with jax.enable_x64(False):
        single = jl.forecast(arma(ar=[1])(ar=0.5, sigma=1), 1e4 + X, 3)
        with pytest.warns(RuntimeWarning, match="singular"):
            jl.forecast(squared_exponential(1)(length=6, sigma=1), X, 3)
    assert_allclose(single.mean - 1e4, jl.forecast(AR1, X, 3).mean, atol=2e-3)


HOLIDAY = pd.offsets.CustomBusinessDay(holidays=["2024-01-18"])


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2024-01-01", periods=15, freq=f) for f in ("ME", "QS", "YE", "W", "6h")),
        *(pd.date_range("2024-01-01", periods=15, freq=f) for f in ("B", "SMS", HOLIDAY)),
        pd.period_range("2023-01", periods=15, freq="M"),
        pd.RangeIndex(1990, 2020, 2),
        pd.Index(7 - 0.25 * np.arange(15)),
        pd.timedelta_range(0, periods=15, freq="90s"),
    ],
    ids=lambda index: str(getattr(index, "freqstr", index.dtype)),
)
def test_labels_go_on(index):
    ahead = jl.forecast(AR1, pd.Series(X, index[:12].rename("at")), 3).to_xarray()
    assert_array_equal(ahead["at"], getattr(index, "to_timestamp", lambda: index)()[12:])


def test_falling_dates_and_a_models_calendar():
    dates = xr.date_range("2000-02-15", periods=15, calendar="noleap", use_cftime=True)
    x = xr.DataArray(X, {"time": dates[:12]}, name="rain", attrs={"units": "mm"})
    rising, falling = (jl.forecast(AR1, own, 3, "time").to_xarray() for own in (x, x[::-1]))
    assert_array_equal(rising.time, dates[12:])
    assert rising.rain.units == "mm"
    xr.testing.assert_allclose(falling, rising)


def test_covariates_must_cover_the_new_cells():
    dates = pd.date_range("2024-01-01", periods=15)
    x, price = pd.Series(X, dates[:12]), pd.Series(ref.noise(15, seed=1), dates)
    matrix = 0.5 ** ref.distances(np.ones(15, bool)) / 0.75
    mean, cov = ref.dense_kriging(matrix, np.r_[X, [np.nan] * 3], np.c_[np.ones(15), price])
    ahead = jl.forecast(AR1, x, 3, trend={"price": price[::-1]})
    assert_allclose(ahead.mean, mean[12:])
    assert_allclose(ahead.variance, np.diag(cov)[12:])
    with pytest.raises(ValueError, match="no value at step 3"):
        jl.forecast(AR1, x, 3, trend={"price": price[:14]})
    with pytest.raises(ValueError, match="for its 3 new steps"):
        jl.forecast(AR1, X, 3, trend=np.c_[X])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0,), ValueError, "steps"),
        ((1.5,), TypeError, "steps"),
        ((3, 1), ValueError, "out of range"),
        ((3, "time"), ValueError, "no labels"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        jl.forecast(AR1, X, *arguments)


@extended
def test_an_axis_that_is_not_time_has_to_be_asked_for():
    x = xr.DataArray(ref.noise(4, 5), dims=("x", "time"))
    spectrum = separable_ar(2)(rho=[0.5, 0.8], sigma=1)
    with pytest.warns(RuntimeWarning, match="axis='time'"):
        jl.forecast(spectrum, x, 2)
    assert jl.forecast(spectrum, x, 2, axis=0).to_xarray().x.values.tolist() == [4, 5]


@pytest.mark.parametrize("x", [X, pd.Series(X)], ids=["bare", "labelled"])
def test_a_forecast_is_drawn_after_its_series(x):
    forecast, observed = jl.plot.prediction(jl.forecast(AR1, x, 3), x).lines
    assert_array_equal(np.r_[observed.get_xdata(), forecast.get_xdata()], range(15))
