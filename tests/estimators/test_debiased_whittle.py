import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY, flat
from scipy import optimize

import jaxlattice as jl
from jaxlattice.models import arma, exponential

ROWS, COLS = np.ogrid[-3:4, -4:5]


@pytest.mark.extended
def test_a_covariance_goes_into_the_whittle_estimators():
    x = np.asarray(jl.simulate(KEY, exponential(1)(length=3, sigma=1), 300))
    ar = jl.whittle(arma(ar=[1]), x).params["ar"][0]
    assert_allclose(jl.whittle(exponential(1), x).params["length"], -1 / np.log(ar))
    with pytest.warns(RuntimeWarning, match="reaches further"):
        jl.whittle(exponential(1).fix(length=2000), x)


def test_debiased_whittle_equals_its_dense_definition():
    shape, mask = (9, 8), ref.blobs((9, 8), 1.5)
    x, taper = ref.dependent_field(*shape), np.outer(np.hamming(9) + 1, np.ones(8))
    window = (taper * mask).ravel()
    waves = np.exp(
        -1j * np.stack(ref.frequencies(shape), -1).reshape(-1, 2) @ np.indices(shape).reshape(2, -1)
    )
    waves = (waves * window)[1:]
    r = np.hypot(*np.ogrid[-8:9, -7:8])
    matrix = lambda theta: ref.covariance_matrix(theta[1] ** 2 * np.exp(-r / theta[0]), shape)
    expected = lambda theta: np.sum(waves @ matrix(theta) * waves.conj(), 1).real
    power = abs(waves @ (x - x[mask].mean()).ravel()) ** 2
    objective = lambda theta: np.mean(np.log(expected(theta)) + power / expected(theta))
    best = optimize.minimize(objective, [1, 1], method="Nelder-Mead", tol=1e-11).x
    fit = jl.debiased_whittle(exponential(2), np.ma.array(x, mask=~mask), taper=taper, probes=4000)
    assert_allclose(flat(fit.params), best, rtol=1e-6)

    slopes, level = ref.slopes(expected, best), expected(best)
    bread = np.linalg.inv(slopes / level**2 @ slopes.T)
    covariance = (
        abs(waves @ matrix(best) @ waves.conj().T) ** 2 + abs(waves @ matrix(best) @ waves.T) ** 2
    )
    influence = bread @ slopes / level**2
    # Each probe has a relative error below √2, so 4,000 leave under 2.3%.
    assert_allclose(np.diag(fit.cov), np.diag(influence @ covariance @ influence.T), rtol=0.05)
    average = mask.ravel() / mask.sum()
    assert_allclose(fit.trend.cov[0, 0], average @ matrix(best) @ average, rtol=1e-5)


@pytest.mark.extended
def test_a_rotated_fit_and_the_test_of_fit():
    model, mask = exponential(2, anisotropy="rotated"), ref.blobs((90, 75), 3)
    x = np.where(
        mask, jl.simulate(KEY, model(length=[1.5, 5], angle=0.4, sigma=1), (90, 75)), np.nan
    )
    fits = {
        "rotated": jl.debiased_whittle(model, x),
        "isotropic": jl.debiased_whittle(exponential(2), x, probes=0),
    }
    found = fits["rotated"]
    assert (abs(flat(found.params) - [5, 1.5, 0.4 - np.pi / 2, 1]) < 4 * flat(found.stderr)).all()
    assert np.isnan(flat(fits["isotropic"].stderr)).all()
    check = jl.goodness_of_fit(fits, x, draws=199)
    assert check.p_value["isotropic"] == 1 / 200 < check.p_value["rotated"]
    assert check.criterion["rotated"] < check.criterion["isotropic"]
    with pytest.raises(ValueError, match="with the trend"):
        jl.goodness_of_fit(found, x, trend="linear")
    assert check.summary().splitlines()[1].startswith("rotated")


def test_monte_carlo_takes_a_mask():
    model, mask = exponential(1), ref.blobs((80,), 2)
    truth, fit = model(length=2, sigma=1), lambda x: jl.debiased_whittle(model, x, probes=0)
    study = jl.monte_carlo(KEY, truth, 80, fit, 3, mask=mask)
    field = np.where(mask, jl.simulate(jax.random.fold_in(KEY, 2), truth, 80), np.nan)
    assert_allclose(study.results.params["length"][2], fit(field).params["length"])
    assert (study.results.nobs == mask.sum()).all()
    assert np.isnan(study.coverage["length"])


def test_a_study_compares_with_the_truth_as_fits_report_it():
    truth = exponential(2, anisotropy="rotated")(length=[1, 2], angle=0.3, sigma=1)
    found = jl.monte_carlo(KEY, truth, (3, 4), jnp.mean, 1).truth
    assert_allclose([*found["length"], found["angle"]], [2, 1, 0.3 - np.pi / 2])


def test_too_few_cells():
    x = np.full((5, 6), np.nan)
    x[0, :3] = 1, 2, 4
    with pytest.raises(ValueError, match="3 observed cell.*too few"):
        jl.debiased_whittle(exponential(2), x)


@pytest.mark.slow
def test_bias_and_coverage_with_gaps_in_blobs():
    model, mask = exponential(2), ref.blobs((128, 128), 4)
    fit = lambda x: jl.debiased_whittle(model, x, mask=mask)
    study = jl.monte_carlo(KEY, model(length=5, sigma=1), mask.shape, fit, 1000, progress=False)
    print(study.summary())
    assert (abs(flat(study.bias)) < flat(study.std) / 5).all()
    assert ((flat(study.coverage) > 0.92) & (flat(study.coverage) < 0.97)).all()


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_the_size_of_the_test_of_fit(gaps):
    model, mask = exponential(2), ref.blobs((24, 21), 2) if gaps else None

    def p_value(x):
        fit = jl.debiased_whittle(model, x, mask=mask, probes=0)
        return jl.goodness_of_fit(fit, x, mask=mask, draws=199).p_value

    study = jl.monte_carlo(KEY, model(length=2, sigma=1), (24, 21), p_value, 1000, progress=False)
    print("rejections", (study.results <= 0.05).mean(), "failures", study.failures)
    assert 0.03 <= (study.results <= 0.05).mean() <= 0.07
