"""Kriging by patches, on fields that are small enough for the dense solution."""

import functools

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.kriging import methods
from jaxlattice.kriging.patches import covariances, solver
from jaxlattice.kriging.patches.layout import PatchSizes
from jaxlattice.models import arma, exponential, matern, white_noise

krige = functools.partial(jl.krige, method="patches")


def drawn(covariance, mask):
    matrix = covariance(ref.distances(np.ones(mask.shape, bool)))
    field = (np.linalg.cholesky(matrix) @ ref.noise(mask.size)).reshape(mask.shape)
    return matrix, np.where(mask, field, np.nan)


def assert_nearly_best(result, matrix, x, design, nugget=0):
    mean, cov = ref.dense_kriging(matrix, x, design, nugget)
    unknown = np.isnan(x).ravel() | bool(nugget)
    std = np.sqrt(np.diag(cov)[unknown])
    rms = lambda errors: np.sqrt(np.mean(errors**2))
    assert result.converged
    # Errors that are 2.5% larger differ from the best by √(1.025² − 1) of a deviation.
    assert rms((np.ravel(result.mean) - mean)[unknown] / std) < 0.225
    assert rms(np.ravel(result.std)[unknown] / std - 1) < 0.025
    assert_allclose(np.ravel(result.mean)[~unknown], x.ravel()[~unknown], rtol=1e-6, atol=1e-6)
    assert (np.ravel(result.variance)[~unknown] == 0).all()


@pytest.mark.parametrize(
    ("spectrum", "covariance", "shape", "nugget"),
    [
        (exponential(2)(length=200, sigma=1), lambda r: np.exp(-r / 200), (57, 50), 0),
        (
            matern(2)(length=12, nu=1.5, sigma=2),
            lambda r: 4 * (1 + r / 48**0.5) * np.exp(-r / 48**0.5),
            (57, 50),
            0,
        ),
        (
            (exponential(3) + white_noise(3))(length=3, sigma_1=1, sigma_2=0.5),
            lambda r: np.exp(-r / 3) + 0.25 * (r == 0),
            (13, 12, 10),
            0.25,
        ),
        (
            arma(ar=[50])(ar=[0.9], sigma=0.19**0.5),
            lambda r: 0.9 ** (r / 50) * (r % 50 == 0),
            (1900,),
            0,
        ),
    ],
)
def test_patches_lose_little_beside_the_dense_solution(spectrum, covariance, shape, nugget):
    matrix, x = drawn(covariance, ref.blobs(shape, 5))
    design = np.column_stack([np.ones(x.size), *np.indices(shape).reshape(len(shape), -1)])
    x += 5 + np.indices(shape)[0]
    result = krige(spectrum, x, trend="linear", include_nugget=not nugget)
    assert_nearly_best(result, matrix, x, design, nugget)


@pytest.mark.extended
def test_a_rare_level_and_a_missing_covariate_in_float32():
    matrix, x = drawn(lambda r: np.exp(-r / 20), ref.blobs((66, 55), 3, 0.2))
    rough, rare = ref.noise(66, 55, seed=2), np.arange(x.size).reshape(x.shape) % 150 == 7
    x += 3 * rough + 10 * rare
    design = np.column_stack([np.ones(x.size), rough.ravel(), rare.ravel()])
    with jax.enable_x64(False):
        spectrum = exponential(2)(length=20, sigma=1)
        result = krige(spectrum, x, trend={"rough": rough, "rare": np.where(rare, "yes", "no")})
        gap = tuple(np.argwhere(np.isnan(x))[9])
        rough[gap] = np.nan
        lacking = krige(spectrum, x, trend={"rough": rough})
        with pytest.raises(ValueError, match="collinear"):
            krige(spectrum, x, trend={"a": rough, "b": 3 * rough + 1})
        assert result.mean.dtype == np.float32
        assert_nearly_best(result, matrix, x, design)
    assert np.argwhere(np.isnan(lacking.mean)).tolist() == [list(gap)]


@pytest.mark.parametrize(("length", "grows"), [(0.5, False), (30, True)])
def test_the_table_of_covariances_grows_unless_they_have_died_out(length, grows, monkeypatch):
    monkeypatch.setattr(covariances, "_FIRST_ENTRIES", 41**2)
    mask = ref.noise(90, 15) > 1
    found = covariances.CovarianceTables([exponential(2)(length=length, sigma=1)], mask.shape)
    expected = np.exp(-ref.distances(mask) / length)
    assert_allclose(found.matrix(np.array(mask.nonzero())), expected, atol=1e-12)
    assert found.reach == (89 if grows else 28, 14)


def test_a_large_hole_has_no_seams():
    mask = np.hypot(*np.indices((90, 84)) - 42) > 36
    x = np.where(mask, ref.noise(90, 84).cumsum(0).cumsum(1), np.nan)
    result = krige(exponential(2)(length=100, sigma=60), x)
    inside = np.s_[20:64, 24:60]
    bends = np.abs(np.diff(result.mean[inside], 2, axis=0)) / result.std[inside][1:-1]
    assert bends.max() < 0.02


@pytest.mark.filterwarnings("ignore:the predictions are right")
@pytest.mark.extended
def test_where_patches_do_not_reach_the_whole_solve_is_used_or_the_status_says(monkeypatch):
    spectrum = arma(ar=[(0, 30)])(ar=[0.9], sigma=1)
    x = ref.noise(40, 64)
    x[20, 31] = np.nan
    with pytest.warns(RuntimeWarning, match="patch by patch"):
        assert krige(spectrum, x, trend="none").status == jl.Status.APPROXIMATE
    monkeypatch.setattr(methods, "_MOST_ITERATED", 0)
    result = jl.krige(spectrum, x, trend="none")
    assert result.method == "iterative"
    assert_allclose(result.mean[20, 31], 0.9 / 1.81 * (x[20, 1] + x[20, 61]), rtol=1e-5)


@pytest.mark.extended
def test_a_very_smooth_field_gets_more_neighbours_or_says_that_they_are_too_few(monkeypatch):
    s = lambda r: 5**0.5 * r / 30
    mask = np.hypot(*np.indices((57, 50)) - 25) > 20
    matrix, x = drawn(lambda r: (1 + s(r) + s(r) ** 2 / 3) * np.exp(-s(r)), mask)
    spectrum = matern(2)(length=30, nu=2.5, sigma=1)
    monkeypatch.setattr(solver, "usual_sizes", lambda shape: PatchSizes(8, 2, 1, 48, 8))
    assert_nearly_best(krige(spectrum, x), matrix, x, np.ones((x.size, 1)))
    monkeypatch.setattr(solver, "_MOST_NEIGHBOURS", 48)
    with pytest.warns(RuntimeWarning, match="more cells would predict better"):
        krige(spectrum, x)


def test_a_covariance_that_is_none_is_refused():
    box = jl.from_covariance(ndim=1, params={"s": jl.Positive()})(
        lambda lags, s: s * (abs(lags[0]) < 4)
    )
    with pytest.raises(ValueError, match="positive definite"):
        krige(box(s=1), np.where(ref.blobs((90,), 2), ref.noise(90), np.nan))
