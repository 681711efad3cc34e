"""The main paths in float32, which users get by default, beside float64."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxlattice as jl
from jaxlattice.models import arma, exponential, sar, white_noise

# A large mean and an odd unit, as real data have.
FIELD = 1e4 + 7 * ref.gaussian_field(lambda r: np.exp(-r / 1.5), (23, 18))
GAPPY = np.where(ref.blobs(FIELD.shape, 1.5, 0.2), FIELD, np.nan)
SERIES = 300 + lfilter([1, 0.3], [1, -0.7], ref.noise(601))
ITERATED = lambda spectrum, x: jl.krige(spectrum, x, draws=128)
extended = lambda *case: pytest.param(*case, marks=pytest.mark.extended)


def in_both(work):
    with jax.enable_x64(False):
        single = jax.device_get(work())
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} <= {"float32", "int32"}
    return single, work()


@pytest.mark.parametrize(
    ("estimator", "model", "x"),
    [
        (jl.modified_whittle, sar(2), FIELD),
        (jl.debiased_whittle, exponential(2), GAPPY),
        (jl.yule_walker, arma(ar=[(1, 0), (0, 1)]), GAPPY),
        (jl.fit, exponential(2), GAPPY),
        extended(jl.fit, arma(ar=[1], ma=[1]), SERIES),
        extended(jl.whittle, arma(ar=[1], ma=[1]), SERIES),
        extended(jl.weighted_least_squares, arma(ar=[1]), SERIES),
        extended(jl.vecchia, exponential(2), GAPPY),
    ],
    ids=lambda part: getattr(part, "__name__", ""),
)
def test_a_fit_is_within_a_twentieth_of_its_error(estimator, model, x):
    single, double = in_both(lambda: estimator(model, x))
    errors = ref.flat(double.stderr)
    assert single.status == double.status == 0
    assert (abs(ref.flat(single.params) - ref.flat(double.params)) < errors / 20).all()
    assert_allclose(ref.flat(single.stderr), errors, rtol=0.1)
    assert abs(single.trend.coefficients - double.trend.coefficients) < double.trend.stderr / 20


@pytest.mark.parametrize(
    ("predictor", "spectrum"),
    [
        (jl.krige, lambda: exponential(2)(length=2000, sigma=250)),
        (ITERATED, lambda: exponential(2)(length=2000, sigma=250)),
        (ITERATED, lambda: (sar(2) + white_noise(2))(rho=[0.2, 0.2], sigma_1=4, sigma_2=1)),
        (jl.predict, lambda: jl.ar_spectrum(GAPPY, order=1)),
    ],
)
@pytest.mark.extended
def test_a_prediction_is_within_a_twentieth_of_its_error(predictor, spectrum):
    # In a hole `predict` picks its half-plane by random probes, which differ with the precision.
    forecast = np.pad(FIELD, ((0, 2), (0, 0)), constant_values=np.nan)
    x = forecast if predictor is jl.predict else GAPPY
    single, double = in_both(lambda: predictor(spectrum(), x))
    gaps = np.isnan(x)
    assert single.status == double.status == 0
    assert (abs(single.mean - double.mean) < double.std / 20)[gaps].all()
    assert np.mean((np.sqrt(single.variance / double.variance)[gaps] - 1) ** 2) < 0.05**2


@pytest.mark.extended
def test_a_real_cube_with_a_range_far_beyond_it_is_fitted_and_filled_in_float32():
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(ref.data_file("bcsd_obs_1999.nc")) as data:
        x = (data.tas - data.tas.mean(("latitude", "longitude"))).to_numpy()
    hidden = np.s_[5:7, 10:20, 20:35]
    truth, x[hidden] = x[hidden].copy(), np.nan
    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="fitted standard deviation"):
            fit = jl.debiased_whittle(exponential(3, anisotropy="axes"), x)
        filled = jl.krige(fit.spectrum, x)
        assert fit.converged
        assert filled.converged
        assert np.nanstd(filled.mean[hidden] - truth) < np.nanstd(truth) / 2
