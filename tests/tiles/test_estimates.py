import dask.array as da
import jax
import numpy as np
import pytest
import reference as ref
import xarray as xr
from chunking import ragged, tiles_of, with_holes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.estimators import vecchia
from jaxlattice.inference.result import summary_rows
from jaxlattice.models import arma, exponential, fractional, sar, separable_ar, white_noise
from jaxlattice.tiles import pairs as tiled_pairs
from jaxlattice.tiles import pattern_counts
from jaxlattice.tiles import vecchia as tiled_vecchia
from jaxlattice.tiles import whittle as lag_problem

extended = pytest.mark.extended


def simulated(spectrum, shape, mean=100.0):
    return np.array(jl.simulate(jax.random.key(0), spectrum, shape), float) + mean


def assert_agree(found, expected):
    """A tenth of a standard error is the promise."""
    assert (found.status, found.nobs, found.trend.names) == (
        expected.status,
        expected.nobs,
        expected.trend.names,
    )
    estimates, errors = (
        [
            np.r_[ref.flat(getattr(fit, own)), getattr(fit.trend, of_trend)]
            for fit in (found, expected)
        ]
        for own, of_trend in (("params", "coefficients"), ("stderr", "stderr"))
    )
    assert (np.abs(estimates[0] - estimates[1]) < 0.1 * errors[1]).all()
    assert_allclose(*errors, rtol=0.05)


def pair_means(x, max_lag, fn):
    padded, means = np.pad(x, np.transpose([max_lag] * 2), constant_values=np.nan), []
    for lag in ref.all_lags(max_lag):
        moved = padded[
            tuple(slice(g + j, g + j + n) for g, j, n in zip(max_lag, lag, x.shape, strict=True))
        ]
        means.append(np.ma.masked_invalid(fn(x, moved)).mean(keepdims=True).filled(np.nan))
    return np.reshape(means, 2 * np.array(max_lag) + 1)


@pytest.mark.parametrize(
    ("shape", "max_lag"),
    [
        ((23, 18), (3, 1)),
        pytest.param((301,), (17,), marks=extended),
        pytest.param((9, 12, 11), (2, 0, 1), marks=extended),
    ],
)
@settings(max_examples=3)
@given(st.integers(0, 999))
def test_covariances_and_variograms_are_the_direct_sums(shape, max_lag, seed):
    x = with_holes(ref.noise(*shape, seed=seed).cumsum(0) + 1e6, 0.1)
    with tiles_of(60):
        covariances = jl.autocovariance(ragged(x, seed), max_lag)
        semivariances = jl.variogram(ragged(x, seed), max_lag)
    assert_allclose(covariances, pair_means(x - np.nanmean(x), max_lag, np.multiply), 1e-7)
    halved = lambda a, b: (a - b) ** 2 / 2
    assert_allclose(semivariances, pair_means(x, max_lag, halved), 1e-7, 1e-9)


@extended
def test_labels_masks_covariates_and_factors_line_up_as_in_memory():
    shape, rng = (12, 20, 17), np.random.default_rng(0)
    days = np.delete(np.arange("2024-01-01", "2024-01-14", dtype="datetime64[D]"), 4)
    coords = {"time": days.astype("M8[ns]"), "y": np.arange(20.0)[::-1], "x": np.arange(17.0)}
    stored = (100 * ref.noise(*shape)).astype("i2")
    stored[3, :9] = -1
    field = xr.DataArray(stored, coords, attrs={"_FillValue": -1})
    on_map = lambda values: xr.DataArray(values, {k: coords[k] for k in "yx"}).sortby("y").T
    trend = {
        "height": on_map(ref.noise(20, 17) + 1e5).chunk(6),
        "soil": on_map(rng.choice(["clay", "loam", "sand"], (20, 17))),
        "wind": ragged(ref.noise(*shape, seed=4)),
    }
    options = {"mask": on_map(ref.blobs((20, 17), 2)).chunk(5), "trend": trend}
    with tiles_of(2**11):
        found = jl.autocovariance(field.chunk({"time": 5, "y": 1}), 2, unbiased=False, **options)
    assert_allclose(found, jl.autocovariance(field, 2, unbiased=False, **options), 1e-8)


@extended
@pytest.mark.parametrize(
    ("shape", "order", "trend"),
    [((3001,), None, "none"), ((71, 60), None, "linear"), ((20, 23, 18), 1, "constant")],
)
def test_an_autoregression_is_that_in_memory(shape, order, trend):
    x = with_holes(ref.dependent_field(*shape), 0.02)
    with tiles_of(2**11):
        found = jl.ar_spectrum(ragged(x), order=order, trend=trend)
    expected = jl.ar_spectrum(x, order=order, trend=trend)
    assert found.lags == expected.lags
    for name in "coefficients", "stderr", "innovation_variance_stderr", "nobs":
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, 1e-12)


@extended
@pytest.mark.parametrize(
    ("model", "params", "shape", "trend"),
    [
        (arma(ar=[1], ma=[1]), {"ar": [0.95], "ma": [0.5]}, (40_001,), "quadratic"),
        (exponential(2), {"length": 3}, (201, 170), "covariate"),
        (separable_ar(3), {"rho": [0.6, 0.3, -0.4]}, (41, 36, 30), "none"),
    ],
)
def test_modified_whittle_on_a_coarser_grid_is_that_in_memory(
    model, params, shape, trend, monkeypatch
):
    monkeypatch.setattr(lag_problem, "_FREQUENCIES", 2**14)
    monkeypatch.setattr(tiled_pairs, "_USUAL_LAGS", 2**12)
    x = simulated(model(**params, sigma=3), shape, 100 * (trend != "none"))
    trend = {"c": ref.dependent_field(*shape)} if trend == "covariate" else trend
    with tiles_of(2**14):
        found = jl.modified_whittle(model, ragged(x), trend=trend)
    expected = jl.modified_whittle(model, x, trend=trend)
    assert dict(found.details)["Max. lag"] != dict(expected.details)["Max. lag"]
    assert_agree(found, expected)


@extended
def test_modified_whittle_says_when_its_grid_is_too_coarse_and_takes_no_gaps(monkeypatch):
    monkeypatch.setattr(lag_problem, "_FREQUENCIES", 2**8)
    x = simulated(arma(ar=[1])(ar=[0.998], sigma=1), (30_000,))
    with tiles_of(2**13):
        with pytest.warns(RuntimeWarning, match="reaches further"):
            jl.modified_whittle(arma(ar=[1]), ragged(x), max_lag=30)
        with pytest.raises(ValueError, match="needs a complete lattice; fit"):
            jl.modified_whittle(arma(ar=[1]), ragged(with_holes(x)))


@extended
@pytest.mark.parametrize(
    ("model", "params", "shape", "trend", "estimator"),
    [
        (arma(ar=[1]), {"ar": [0.99]}, (20_001,), "linear", jl.vecchia),
        (fractional(1), {"d": [0.4]}, (20_001,), "constant", jl.vecchia),
        (sar(2), {"rho": [0.27, 0.21]}, (171, 150), "factor", jl.vecchia),
        # The range spans several tiles, so only the thinned copy can show it.
        (exponential(2), {"length": 60}, (171, 150), "none", jl.fit),
        (exponential(3), {"length": 2}, (25, 28, 30), "constant", jl.vecchia),
    ],
)
@pytest.mark.filterwarnings("ignore:.*worth .* independent cells")
def test_the_likelihoods_estimate_is_that_in_memory(model, params, shape, trend, estimator):
    x = with_holes(simulated(model(**params, sigma=3), shape, 100 * (trend != "none")), 2e-4)
    if trend == "factor":
        trend = {"soil": np.where(ref.blobs(shape, 3), "loam", "clay")}
    options = {"trend": trend} | ({"neighbours": 12} if estimator is jl.vecchia else {})
    with tiles_of(2**12):
        found = estimator(model, ragged(x), **options)
    expected = estimator(model, x, **options)
    assert_agree(found, expected)
    assert_allclose(found.log_likelihood, expected.log_likelihood, 1e-9)
    if isinstance(trend, dict):
        assert_allclose(found.trend.means("soil"), expected.trend.means("soil"), 1e-6)


@extended
def test_float32_keeps_its_type_and_its_digits_and_no_tile_compiles_anew(monkeypatch):
    model, traced = exponential(2), []
    monkeypatch.setattr(vecchia, "MOST_WEIGHTS", 31 * 300)
    x = with_holes(simulated(model(length=8, sigma=1), (163, 149), 1e7), 0.01)
    expected = jl.vecchia(model, x, neighbours=10)

    def counted(columns, *rest):
        traced.append(columns.dtype)
        return tiled_vecchia.run_grams(columns, *rest)

    monkeypatch.setattr(tiled_vecchia, "_grams", jax.jit(counted))
    with jax.enable_x64(False), tiles_of(2**12):
        found = jl.vecchia(model, ragged(x), neighbours=10)
        assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(found)} == {4}
    # Two lengths of run, at each of three thinnings, for over ten tiles.
    assert 0 < len(traced) <= 6
    assert set(traced) == {np.dtype("float32")}
    assert dict(found.details)["Sample"] == dict(expected.details)["Sample"]
    for name, error in expected.stderr.items():
        assert abs(float(found.params[name]) - expected.params[name]) < 0.1 * error


@extended
def test_the_likelihood_is_that_in_memory_or_says_that_it_is_a_sample(monkeypatch):
    model = exponential(2) + white_noise(2)
    x = with_holes(ref.dependent_field(90, 77) + 5)
    value = jax.jit(
        jax.value_and_grad(lambda length, loglik: loglik(length=length, sigma_1=1, sigma_2=0.3))
    )
    with tiles_of(2**11):
        found = jl.likelihood(model, ragged(x))
        assert_allclose(value(2.0, found), value(2.0, jl.likelihood(model, x)), 1e-9)
        monkeypatch.setattr(pattern_counts, "_MOST_LOOSE_ENTRIES", 2**14)
        with pytest.warns(RuntimeWarning, match="likelihood of a sample"):
            jl.likelihood(model, ragged(x))


@extended
def test_a_constant_field_or_an_exact_trend_is_refused():
    plane = da.from_array(np.add.outer(np.arange(60.0), 2 * np.arange(50.0)), 17)
    with tiles_of(2**10):
        for x, trend in (0 * plane + 0.1, "constant"), (plane, "linear"):
            with pytest.raises(ValueError, match="constant, or its trend explains it"):
                jl.ar_spectrum(x, order=1, trend=trend)


@extended
def test_patterns_that_the_census_counts_short_do_not_inflate_the_variance(monkeypatch):
    monkeypatch.setattr(pattern_counts, "_MOST_COUNTED", 2**9)
    monkeypatch.setattr(vecchia, "MOST_WEIGHTS", 31 * 2**8)
    # Every square is one, so whatever cells are taken, the estimate is exactly one.
    x = np.where(ref.noise(160, 150) > 0.85, np.nan, np.sign(ref.noise(160, 150, seed=1)))
    with tiles_of(2**10):
        fit = jl.vecchia(white_noise(2), ragged(x), neighbours=14, trend="none")
    assert fit.log_likelihood is None
    assert_allclose(fit.params["sigma"], 1, 1e-12)


@extended
@pytest.mark.filterwarnings("ignore:.*reaches so far:RuntimeWarning")
def test_a_summary_profiles_a_field_in_tiles_in_the_callers_precision():
    x = with_holes(simulated(exponential(2)(length=5, sigma=1), (30, 26), mean=0))
    fit = lambda x: jl.vecchia(exponential(2), x, neighbours=8)
    ends = lambda fit: [row[3:5] for rows in summary_rows(fit, 0.95) for row in rows]
    with jax.enable_x64(False), tiles_of(200):
        tiled = fit(ragged(x))
        found = ends(tiled)
        assert "profile likelihood, since" in tiled.summary()
    assert_allclose(found, ends(fit(x)), 0.02)
