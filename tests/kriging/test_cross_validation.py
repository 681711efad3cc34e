import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import integrate, ndimage, stats

import jaxlattice as jl
from jaxlattice.kriging import cross_validation
from jaxlattice.kriging.scores import Scores
from jaxlattice.models import exponential, white_noise

SPECTRUM = (exponential(2) + white_noise(2))(length=5, sigma_1=2, sigma_2=0.3)


def matrix_of(shape):
    distances = ref.distances(np.ones(shape, bool))
    return 4 * np.exp(-distances / 5) + 0.09 * (distances == 0)


def test_leave_one_out_is_kriging_without_each_cell():
    x = np.where(ref.blobs((9, 8), 1), ref.dependent_field(9, 8) + 1e6, np.nan)
    design = np.column_stack([np.ones(72), *np.indices((9, 8)).reshape(2, -1)])
    errors, std = np.full((2, 72), np.nan)
    for cell in np.flatnonzero(np.isfinite(x)):
        rest = np.where(np.arange(72).reshape(9, 8) == cell, np.nan, x - 1e6)
        mean, cov = ref.dense_kriging(matrix_of(x.shape), rest, design)
        errors[cell], std[cell] = x.flat[cell] - 1e6 - mean[cell], cov[cell, cell] ** 0.5
    found = jl.cross_validate(SPECTRUM, x, trend="linear")
    assert_allclose([found.errors.ravel(), found.std.ravel()], [errors, std], atol=1e-8)
    assert_allclose(found.standardized.ravel(), errors / std, atol=1e-8)
    assert_allclose(found.rmse, np.sqrt(np.nanmean(errors**2)))
    assert found.coverage == (abs(errors) < 1.959964 * std).sum() / np.isfinite(x).sum()
    assert f"{found.crps:#.4g}" in found.summary()


def test_a_large_field_leaves_one_out_of_each_patch(monkeypatch):
    x = np.where(ref.blobs((45, 38), 3), ref.dependent_field(45, 38), np.nan)
    exact = jl.cross_validate(SPECTRUM, x)
    monkeypatch.setattr(cross_validation, "MAX_CELLS", 600)
    local = jl.cross_validate(SPECTRUM, x)
    assert_allclose(local.std, exact.std, rtol=0.01)
    assert np.nanmax(abs(local.standardized - exact.standardized)) < 0.2


def test_the_only_cell_of_a_level_has_no_score():
    level = np.where(np.arange(72).reshape(9, 8) == 11, "alone", "usual")
    found = jl.cross_validate(SPECTRUM, ref.noise(9, 8), trend={"level": level})
    assert np.flatnonzero(np.isnan(found.errors)).tolist() == [11]


def test_crps_is_the_integral_of_its_definition():
    squared = lambda y: (stats.norm.cdf(y, 0, 2) - (y >= 1.3)) ** 2
    expected = integrate.quad(squared, -30, 1.3)[0] + integrate.quad(squared, 1.3, 30)[0]
    assert_allclose(Scores.of(np.array([1.3]), np.array([2.0])).crps, expected)


def test_hidden_cells_have_the_errors_of_kriging_and_gaps_are_harder_than_single_cells():
    shape = 24, 19
    whole = (np.linalg.cholesky(matrix_of(shape)) @ ref.noise(456)).reshape(shape)
    x, hidden = whole.copy(), ~ref.blobs(shape, 2, 0.2)
    x[3:10, 4:10] = np.nan
    found = jl.cross_validate(SPECTRUM, x, hide=hidden)
    mean = ref.dense_kriging(matrix_of(shape), np.where(hidden, np.nan, x), np.ones((456, 1)))[0]
    assert_allclose(found.errors, np.where(hidden, x - mean.reshape(shape), np.nan), atol=1e-6)

    shaped = jl.cross_validate(SPECTRUM, x, hide="gaps")
    assert np.isnan(shaped.errors[3:10, 4:10]).all()
    assert ndimage.binary_erosion(np.isfinite(shaped.errors), np.ones((5, 5))).any()
    real = jl.krige(SPECTRUM, x).std[3:10, 4:10].mean()
    single = np.nanmean(jl.cross_validate(SPECTRUM, x).std)
    assert abs(np.nanmean(shaped.std) - real) < (real - single) / 2


@pytest.mark.parametrize(
    ("hide", "message"),
    [
        ("gaps", "no gaps to copy"),
        ("folds", "must be 'one', 'gaps' or a mask"),
        (np.ones((9, 8), bool), "but not at all"),
        (np.ones((8, 9), bool), "has shape"),
    ],
)
def test_bad_choices(hide, message):
    with pytest.raises(ValueError, match=message):
        jl.cross_validate(SPECTRUM, ref.noise(9, 8), hide=hide)
