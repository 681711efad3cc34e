import itertools

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY, flat
from scipy import linalg, signal
from statsmodels.tsa.stattools import acovf

import jaxlattice as jl
from jaxlattice.models import arma, sar


def inverse_covariances(lags, ma):
    """The c_j, from the power series of 1/θ, at lags up to 40."""
    kernel = np.zeros((41, 41))
    for row, col in np.ndindex(kernel.shape):
        earlier = [
            a * kernel[row - i, col - j]
            for (i, j), a in zip(lags, ma, strict=True)
            if row >= i and col >= j
        ]
        kernel[row, col] = (row == col == 0) - sum(earlier)
    return signal.correlate(kernel, kernel)


def test_the_equations_equal_direct_sums_on_a_region_of_any_shape():
    lags, x = [(1, 0), (0, 1)], ref.dependent_field(13, 10)
    rows, cols = np.indices(x.shape)
    mask = (rows + cols > 2) & ((rows != 6) | (cols != 4))
    fit = jl.yule_walker(arma(ma=lags), np.where(mask, x, np.nan), trend="none")
    c = inverse_covariances(lags, np.asarray(fit.params["ma"]))
    observed = set(map(tuple, np.argwhere(mask)))
    band = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)]
    inner = [v for v in observed if all((v[0] + i, v[1] + j) in observed for i, j in band)]
    for i, j in lags:
        pairs = itertools.product(inner, observed)
        assert (
            abs(sum(c[40 + v[0] + i - w[0], 40 + v[1] + j - w[1]] * x[w] * x[v] for v, w in pairs))
            < 1e-7
        )
    variance = sum(c[40 + i, 40 + j] * x[v] * x[v[0] - i, v[1] - j] for v in inner for i, j in band)
    assert_allclose(fit.params["sigma"] ** 2, variance / len(inner))
    assert_allclose(fit.cov[:2, :2], np.eye(2) / len(inner), atol=1e-10)
    assert fit.nobs == mask.sum()


def test_the_covariance_of_theorem_4_3_where_theta_is_not_the_identity():
    x = signal.lfilter([1, 0.6, 0.3], [1], ref.noise(500))
    fit = jl.yule_walker(arma(ma=[1, 2]), x)
    theta = np.array([[1, 0], [-fit.params["ma"][0], 1]])
    assert_allclose(fit.cov[:2, :2], np.linalg.inv(theta.T @ theta) / 496)


def test_the_closed_form():
    x = ref.dependent_field(300)
    square, behind, ahead = x[1:-1] @ x[1:-1], x[1:-1] @ x[:-2], x[1:-1] @ x[2:]
    ma = (square - np.sqrt(square**2 - 4 * behind * ahead)) / (2 * behind)
    fit = jl.yule_walker(arma(ma=[1]), x, closed_form=True, trend="none")
    assert_allclose(fit.params["ma"], ma)
    # Bartlett's formula and the delta method give this for the moment estimate of an MA(1).
    variance = (1 + ma**2 + 4 * ma**4 + ma**6 + ma**8) / (1 - ma**2) ** 2
    assert_allclose(fit.cov[0, 0], variance / 298)


def test_an_autoregression_solves_the_classical_equations():
    x = ref.dependent_field(200)
    fit = jl.yule_walker(arma(ar=[1, 2]), x)
    gamma = acovf(x, adjusted=True, nlag=2)
    ar = linalg.solve_toeplitz(gamma[:2], gamma[1:])
    assert_allclose(flat(fit.params), [*ar, np.sqrt(gamma[0] - ar @ gamma[1:])])


def test_an_autoregression_with_gaps_uses_complete_neighbourhoods():
    x = np.where(ref.noise(15, 12, seed=1) > 1.3, np.nan, ref.dependent_field(15, 12))
    table = np.stack([x[1:, :-1], x[:-1, 1:], x[:-1, :-1]], -1).reshape(-1, 3)
    table = table[np.isfinite(table).all(1)] - np.nanmean(x)
    fit = jl.yule_walker(arma(ar=[(1, -1), (1, 0)]), x)
    assert_allclose(fit.params["ar"], np.linalg.lstsq(table[:, 1:], table[:, 0])[0])


@pytest.mark.parametrize("closed_form", [False, True])
def test_no_invertible_root_is_a_status(closed_form):
    x = np.sin(np.arange(60) / 3)
    with pytest.warns(RuntimeWarning, match="invertible root"):
        assert jl.yule_walker(arma(ma=[1]), x, closed_form=closed_form).status == jl.Status.NO_ROOT


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sar(1), {}, "those of arma"),
        (arma(ar=[1], ma=[1]), {}, "pure AR or a pure MA"),
        (arma(ma=[1, -1]), {}, "multilateral"),
        (arma(ma=[[1, 2]]), {}, "fixed or tied"),
        (arma(ma=[1]).fix(sigma=1), {}, "fixed or tied"),
        (arma(ma=[1, 2]), {"closed_form": True}, "one lag"),
        (arma(ma=[20]), {}, "no cell"),
        (arma(ar=[1]), {"mask": np.arange(30) % 2 == 0}, "too few cells"),
        (arma(ma=[1]), {"mask": np.zeros(30, bool)}, "no observed cell"),
        (arma(ma=[1]), {"mask": np.ones(3, bool)}, "mask has shape"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        jl.yule_walker(model, ref.noise(30), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lags", "ma", "shape", "theta", "cells"),
    [
        ([1, 2], [0.6, 0.3], (2000,), [[1, 0], [-0.6, 1]], 1996),
        ([(1, 0), (0, 1)], [0.15, -0.3], (60, 60), np.eye(2), 58 * 58),
        (
            [(0, 1), (1, 0), (1, 1)],
            [0.5, -0.3, -0.15],
            (60, 50),
            [[1, 0, 0], [0, 1, 0], [0.3, -0.5, 1]],
            58 * 48,
        ),
        (
            [(0, 0, 1), (1, 0, 0), (0, 1, -1)],
            [0.3, -0.2, 0.2],
            (14, 15, 16),
            np.eye(3),
            12 * 13 * 12,
        ),
    ],
)
def test_bias_and_variance_match_theorem_4_3(lags, ma, shape, theta, cells):
    model = arma(ma=lags)
    study = jl.monte_carlo(
        KEY, model(ma=ma, sigma=2), shape, lambda x: jl.yule_walker(model, x), 500, progress=False
    )
    expected = np.sqrt(np.diag(np.linalg.inv(np.transpose(theta) @ theta)) / cells)
    print(
        lags,
        "bias",
        study.bias["ma"],
        "variance over the theorem's",
        (study.std["ma"] / expected) ** 2,
    )
    assert (abs(study.bias["ma"]) < 4 * study.bias_se["ma"]).all()
    assert (abs(study.std["ma"] - expected) < 4 * study.std_se["ma"]).all()
    assert abs(study.coverage["sigma"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 500)


@pytest.mark.slow
def test_consistent_without_a_fourth_moment():
    model = arma(ma=[(1, 0), (0, 1)])
    fit, truth = lambda x: jl.yule_walker(model, x), model(ma=[0.15, -0.3], sigma=1)
    for side in 30, 120:
        study = jl.monte_carlo(
            KEY, truth, (side, side), fit, 300, innovations=("t", 3), progress=False
        )
        print(side, "bias", study.bias["ma"], "rmse", study.rmse["ma"])
        assert (study.rmse["ma"] < 1 / (side - 2) + 4 * study.rmse_se["ma"]).all()
