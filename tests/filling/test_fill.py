import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.fill import fillnodata
from scipy import integrate, stats

import jaxlattice as jl
from jaxlattice.filling.calibration import calibrate
from jaxlattice.filling.pooling import CandidatePredictions, choose_weights, pool
from jaxlattice.filling.transforms import take_transform
from jaxlattice.models import arma, exponential

AR1 = arma(ar=[1])(ar=[0.5], sigma=1)
# One mask for all rasters, so that the candidates compile once, with few patterns of neighbours.
SEEN = np.hypot(*((np.indices((56, 51)) + 1) % 16 - 6.5)) > 4.5
MATRIX = np.exp(-ref.distances(np.ones(SEEN.shape, bool)) / 8)
FIELD = (np.linalg.cholesky(MATRIX) @ ref.noise(SEEN.size)).reshape(SEEN.shape)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def covered(result, truth):
    lower, upper = result.conf_int()
    return (lower <= truth) & (truth <= upper)


@pytest.mark.extended
def test_a_gaussian_field_is_filled_nearly_as_by_its_own_model():
    x = np.where(SEEN, FIELD, np.nan)
    mean, cov = ref.dense_kriging(MATRIX, x, np.ones((x.size, 1)))
    best, std = (part[~SEEN.ravel()] for part in (mean, np.diag(cov)))
    result = jl.fill(1e8 + x)
    # A difference of 0.3 deviations from the best predictor costs 4.4% of the RMSE.
    assert rms((result.mean[~SEEN] - 1e8 - best) / np.sqrt(std)) < 0.3
    assert rms(np.log(result.variance[~SEEN] / std)) < 0.4
    assert_array_equal(result.mean[SEEN], 1e8 + x[SEEN])
    assert not result.std[SEEN].any()
    assert len(result.fits) == 5
    assert all(isinstance(fit, jl.Fit) for fit in result.fits)
    assert_allclose(sum(entry.weight for entry in result.report.entries), 1)
    assert all(word in result.summary() for word in ("weight", "CRPS", "two scales", "pooled"))


@pytest.mark.extended
def test_deviations_follow_the_local_roughness():
    amplitude = np.geomspace(1, 30, 51)
    cov = ref.dense_kriging(MATRIX, np.where(SEEN, FIELD, np.nan), np.ones((SEEN.size, 1)))[1]
    ideal = (np.sqrt(abs(np.diag(cov))).reshape(SEEN.shape) * amplitude)[~SEEN]
    ratios = jl.fill(FIELD * amplitude, mask=SEEN).std[~SEEN] / ideal
    thirds = np.nonzero(~SEEN)[1] // 17
    # One variance for all would be about 7, 2 and 1/2 times the ideal.
    assert all(2 / 3 < stats.gmean(ratios[thirds == third]) < 3 / 2 for third in range(3))


@pytest.mark.extended
def test_real_terrain_is_filled_better_than_by_gdal_and_keeps_its_labels(tmp_path):
    path = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    with np.load(path) as sample:
        truth = sample["elevation"][:56, :51].astype(float)
    coords = {"y": 90.0 * np.arange(56)[::-1], "x": 90.0 * np.arange(51)}
    x = xr.DataArray(truth[None], {"band": [1]} | coords, name="height", attrs={"units": "m"})
    result = jl.fill(x, mask=SEEN[None])
    gdal = fillnodata(truth * SEEN, SEEN)
    assert rms(result.mean[0] - truth) < 0.9 * rms(gdal - truth)
    assert 0.9 < covered(result, truth)[0][~SEEN].mean() < 0.99
    jl.write_grid(tmp_path / "filled.nc", result)
    with xr.open_dataset(tmp_path / "filled.nc") as written:
        xr.testing.assert_equal(written, result.to_xarray())
        assert written["height_std"].attrs["units"] == "m"
        assert_array_equal(written["height"], result.mean)
        assert_array_equal(written["y"], coords["y"])


@pytest.mark.extended
def test_rain_is_not_negative_and_the_edge_is_left():
    truth = np.maximum(FIELD, 0) ** 2
    x = np.where(SEEN, truth, np.nan)
    result = jl.fill(x, transform="sqrt", where="inner")
    filled = np.isfinite(result.mean) & ~SEEN
    assert 0 < filled.sum() < (~SEEN).sum()
    assert np.nanmin([result.mean, *result.conf_int()]) == 0
    assert covered(result, truth)[filled].mean() > 0.9


def test_a_wild_cell_is_located():
    x = ref.dependent_field(60)
    x[[5, 40]] = np.nan, 500
    with pytest.warns(RuntimeWarning, match=r"1 wild cell.* 500 at index \(40,\)"):
        assert "wild cell" in jl.fill(x, AR1, trend="none").summary()


@pytest.mark.extended
def test_a_plane_is_continued():
    plane = np.add.outer(np.arange(56.0), 2 * np.arange(51))
    assert_allclose(jl.fill(plane, mask=SEEN).mean, plane, atol=0.05)
    exact = jl.fill(plane, mask=SEEN, trend="linear")
    assert_allclose([exact.mean, exact.std], [plane, 0 * plane], atol=1e-10)


@pytest.mark.extended
def test_covariates_and_factors_in_float32():
    rough, soil = ref.noise(56, 51, seed=3), np.arange(SEEN.size).reshape(SEEN.shape) % 3
    truth = FIELD + 4 * rough + soil**2
    gap = tuple(np.argwhere(~SEEN)[50])
    trend = {"rough": 1e3 + 50 * rough, "soil": soil.astype(str)}
    trend["rough"][gap] = np.nan
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="1 cells lack a covariate"):
        result = jl.fill(truth, mask=SEEN, trend=trend)
    assert np.argwhere(np.isnan(result.mean)).tolist() == [list(gap)]
    best = ref.dense_kriging(MATRIX, np.where(SEEN, FIELD, np.nan), np.ones((SEEN.size, 1)))[0]
    assert rms(np.nan_to_num(result.mean - truth)) < 1.1 * rms(best - FIELD.ravel())


@pytest.mark.extended
def test_a_factor_with_two_plots_a_level_is_not_calibrated_on_its_own_residuals():
    variety = np.random.default_rng(0).permutation(60).reshape(10, 6) % 30
    lost = np.isin(np.arange(60), np.unique(variety, return_index=True)[1][:8]).reshape(10, 6)
    x = np.where(lost, np.nan, 5 * ref.noise(30, seed=1)[variety] + ref.noise(10, 6))
    result = jl.fill(x, trend={"variety": variety.astype(str)})
    # A lost plot is predicted by its twin, with twice the variance that 22 whole pairs show.
    pairs = x.ravel()[np.argsort(variety, axis=None)].reshape(30, 2)
    expected = np.sqrt(np.nanmean(np.diff(pairs) ** 2))
    assert 0.75 < rms(result.std[lost]) / expected < 1.33
    assert "the models' own" in result.summary()


@pytest.mark.extended
def test_a_real_seasonal_series_is_filled_with_its_seasons():
    truth = pytest.importorskip("statsmodels.api").datasets.co2.load_pandas().data["co2"]
    hidden = ~ref.blobs(truth.shape, 8, 0.2) & truth.notna().to_numpy()
    x = truth.mask(hidden)
    result = jl.fill(x)
    straight = x.interpolate(limit_direction="both")
    assert rms((result.mean - truth)[hidden]) < 0.4 * rms((straight - truth)[hidden])
    assert_allclose(result.fits[0].params["period"], 365.25 / 7, rtol=0.01)
    assert 0.9 < covered(result, truth.to_numpy())[hidden].mean() < 0.995


@pytest.mark.extended
def test_a_real_cube_borrows_from_other_months_and_leaves_the_sea():
    truth = jl.read_grid(ref.data_file("bcsd_obs_1999.nc"), "tas").to_xarray()[::2, 8:, 45:]
    land = truth.notnull().to_numpy()
    hidden = ~ref.blobs(truth.shape, (0, 3, 3), 0.25) & land
    x = truth.where(~hidden)
    result = jl.fill(x, where="inner")
    assert np.isfinite(result.mean[land]).all()
    assert np.isnan(result.mean[:, 0, -1]).all()
    each = [fillnodata(np.nan_to_num(month), np.isfinite(month)) for month in x.to_numpy()]
    errors = lambda mean: (mean - truth.to_numpy())[hidden]
    assert rms(errors(result.mean)) < 0.7 * rms(errors(np.array(each)))
    assert 0.9 < covered(result, truth.to_numpy())[hidden].mean() < 0.99


def test_a_gap_larger_than_all_the_data_gets_their_mean_and_spread_and_a_warning():
    x = np.pad(ref.noise(30), (0, 400), constant_values=np.nan)
    with pytest.warns(RuntimeWarning, match="400 cells from the nearest data"):
        result = jl.fill(x)
    assert abs(result.mean[-1] - np.nanmean(x)) < 0.1
    assert 2 / 3 < result.std[-1] / np.nanstd(x) < 3 / 2


@pytest.mark.extended
def test_the_end_of_a_trending_series_is_within_its_intervals():
    truth = np.arange(400) + 0.1 * ref.noise(400)
    x = truth.copy()
    x[50:70] = x[200:205] = x[380:] = np.nan
    result = jl.fill(x)
    assert (abs(result.mean - truth) < 3 * result.std)[380:].all()


def test_means_that_the_lognormal_tail_rules_get_a_warning():
    x = np.array([1, np.nan, 4])
    with pytest.warns(RuntimeWarning, match="ruled by the law's far tail"):
        jl.fill(x, arma(ar=[1])(ar=[0.5], sigma=4), trend="none", transform="log")
    with pytest.raises(ValueError, match="that of the logarithms"):
        jl.fill(x, arma(ar=[1])(ar=[0.5], sigma=400), trend="none", transform="log")


def test_with_a_model_it_is_fit_and_krige():
    x = pd.Series(ref.dependent_field(60), pd.date_range("2020", periods=60))
    x.iloc[[5, 6, 7, 30, 59]] = np.nan
    fit = jl.fit(exponential(1), x, trend="linear")
    expected = jl.krige(fit, x)
    for result in jl.fill(x, exponential(1), trend="linear"), jl.fill(x, fit):
        assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-9)
        assert_allclose(result.fits[0].params["length"], fit.params["length"])
        assert result.method == expected.method == "direct"
    assert np.flatnonzero(np.isnan(jl.fill(x, fit, where=1).mean)).tolist() == [5, 6, 7]


def test_a_model_whose_intervals_miss_is_told_so():
    x = np.where(ref.blobs((900,), 1), 5 * ref.noise(900), np.nan)
    with pytest.warns(RuntimeWarning, match="intervals cover only [23].%"):
        jl.fill(x, AR1, trend="none")


def test_logarithms_come_back_as_the_lognormal_law():
    result = jl.fill(np.exp([1, np.nan, 4]), AR1, trend="none", transform="log")
    law = stats.lognorm(0.8**0.5, scale=np.exp(2))
    assert_allclose([result.mean[1], result.std[1]], [law.mean(), law.std()])
    assert_allclose(np.transpose(result.conf_int(0.9))[1], law.interval(0.9))
    assert_array_equal(result.conf_int()[0][::2], np.exp([1, 4]))


@given(st.floats(-3, 30), st.floats(0.01, 3))
def test_roots_come_back_with_the_moments_of_their_squares(mean, std):
    law = lambda z: stats.norm.pdf(z) * max(mean + std * z, 0) ** np.array([2, 4])
    second, fourth = integrate.quad_vec(law, -12, 12, points=[np.clip(-mean / std, -9, 9)])[0]
    found = take_transform("sqrt").moments(np.array(mean), np.array(std**2))
    assert_allclose(found, [second, fourth - second**2], rtol=1e-5, atol=1e-9)


def test_the_weights_go_to_the_best_mixture():
    # The errors have variances 1, 4 and 100, so the best weights are as 1 : 1/4 : 1/100.
    means, ones = np.array([[1], [2], [10]]) * ref.noise(3, 20_000), np.ones((3, 20_000))
    predictions = CandidatePredictions(means, ones, 0 * ones, np.array([ones, ones]), *ones)
    weights = pool(predictions, choose_weights(predictions, 0 * ones[0], 20_000)).weights[:, 0]
    assert_allclose(weights, np.array([100, 25, 1]) / 126, atol=0.015)


def test_calibration_finds_the_component_that_tells():
    components = np.exp(ref.noise(3, 20_000))
    variance = 7 * components[1]
    found = calibrate(components, np.sqrt(variance) * ref.noise(20_000, seed=1), 20_000)
    assert rms(np.log(found.variance(components) / variance)) < 0.1


def test_fields_with_nothing_to_learn():
    whole = jl.fill(FIELD)
    assert_array_equal([whole.mean, whole.std], [FIELD, 0 * FIELD])
    assert not whole.fits
    flat = jl.fill(np.full(SEEN.shape, 7.1), mask=SEEN)
    assert_allclose([flat.mean - 7.1, flat.std], 0, atol=1e-14)
    assert "constant" in flat.summary()
    assert "picks no gap" in jl.fill(FIELD, mask=SEEN, where=1).summary()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([np.nan, 3, np.nan], {}, "1 observed cell"),
        ([np.nan, np.nan], {}, "no observed cell"),
        ([1, np.inf, np.nan], {}, "infinite"),
        ([1, 0, np.nan], {"transform": "log"}, r"0 at index \(1,\).*'sqrt' takes zeros"),
        ([1, -2, np.nan], {"transform": "sqrt"}, "negative"),
        ([1, 2, np.nan], {"transform": "logit"}, "transform must be"),
        ([1, 2, np.nan], {"model": "matern"}, "must be a Model"),
        ([1, 2, np.nan], {"model": exponential(2)}, "ndim=2"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.fill(x, **options)


def test_it_is_not_for_jit():
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(lambda x: jl.fill(x).mean)(FIELD)
