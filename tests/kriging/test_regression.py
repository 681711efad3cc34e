import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import regression
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, signal

import jaxlattice as jl
from jaxlattice.models import exponential

pytestmark = pytest.mark.filterwarnings("ignore:the field is small:RuntimeWarning")

SHAPE = (13, 10)
MASK, DOSE = ref.blobs(SHAPE, 1, 0.2), 100 + ref.noise(*SHAPE, seed=1)
X = ref.dependent_field(*SHAPE) + 2 * DOSE


def test_a_known_spectrum_gives_generalised_least_squares():
    spectrum = exponential(2)(length=3, sigma=2)
    found = jl.efficient_regression(np.where(MASK, X, np.nan), {"dose": DOSE}, spectrum=spectrum)
    matrix = 4 * np.exp(-ref.distances(MASK) / 3)
    expected = sm.GLS(X[MASK], sm.add_constant(DOSE[MASK]), matrix).fit()
    assert found.names == ("const", "dose") and list(found.to_frame().index) == ["const", "dose"]
    assert_allclose(found.coefficients, expected.params, 1e-6)
    assert_allclose(found.cov, expected.normalized_cov_params, 1e-6)


def test_a_series_is_weighted_by_the_autoregression_of_its_residuals():
    count = 150
    design = np.c_[np.ones(count), np.sin(np.arange(count) / 9), ref.noise(count, seed=2)]
    y = design.sum(1) + signal.lfilter([1], [1, -0.6], ref.noise(count))

    def matrix(coefficients, variance):
        weights = signal.lfilter([1], np.r_[1, -coefficients], np.eye(1, 3000)[0])
        return variance * linalg.toeplitz(signal.correlate(weights, weights)[2999:][:count])

    beta = np.linalg.lstsq(design, y)[0]
    for _ in range(2):
        residuals = y - design @ beta
        order = int(jl.select_ar_order(residuals, trend="none").order) + 2
        lagged, now = sm.tsa.tsatools.lagmat(residuals, order, "both", "sep")
        ar = sm.OLS(now[:, 0], lagged).fit()
        variance = ar.scale * count / (count - 3)
        gls = sm.GLS(y, design, matrix(ar.params, variance)).fit()
        beta = gls.params
    cov = gls.normalized_cov_params
    weights = cov @ np.linalg.solve(matrix(ar.params, variance), design).T
    sandwich = lambda coefficients: weights @ matrix(coefficients, variance) @ weights.T
    slopes = [
        (sandwich(ar.params + h) - sandwich(ar.params - h)) / 2e-6 for h in 1e-6 * np.eye(order)
    ]
    allowance = np.einsum("ab,aij,jk,bkl->il", ar.cov_params(), slopes, np.linalg.inv(cov), slopes)

    found = jl.efficient_regression(y, design[:, 1:])
    assert allowance[0, 0] > 0.05 * cov[0, 0]
    assert_allclose(found.coefficients, beta, 1e-5)
    assert_allclose(found.cov, cov + 2 * allowance, 1e-4)


def test_a_long_range_warns():
    with pytest.warns(RuntimeWarning, match="are rough"):
        jl.efficient_regression(np.cumsum(ref.noise(150)), ref.noise(150, 2, seed=1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trend": "none"}, ValueError, "no coefficient"),
        ({"trend": "linear", "spectrum": exponential(2)}, TypeError, "expected a Spectrum"),
        ({"trend": "linear", "spectrum": exponential(1)(length=1, sigma=1)}, ValueError, "ndim"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jl.efficient_regression(X, **options)


@pytest.mark.extended
def test_bad_data_raise_in_a_plain_call_and_give_nan_in_a_batch():
    with pytest.raises(ValueError, match="too few cells have their nearest neighbours"):
        jl.efficient_regression(X, "linear", mask=np.indices(SHAPE).sum(0) % 2 == 0)
    regress = lambda x: jl.efficient_regression(x, {"dose": DOSE}, mask=MASK)
    with pytest.raises(ValueError, match="explains it exactly"):
        regress(2 * DOSE)
    found = jax.vmap(regress)(np.stack([X, np.full(SHAPE, np.nan)]))
    assert_allclose(found.stderr[0], regress(X).stderr, 1e-5)
    assert np.isnan(found.coefficients[1]).all() and np.isnan(found.stderr[1]).all()


@pytest.mark.extended
def test_derivatives_and_float32():
    slope = jax.jit(lambda x: jl.efficient_regression(x, {"dose": DOSE}, mask=MASK).coefficients[1])
    direction = ref.noise(*SHAPE, seed=4)
    difference = (slope(X + 1e-3 * direction) - slope(X - 1e-3 * direction)) / 2e-3
    assert_allclose(jnp.vdot(jax.grad(slope)(X), direction), difference, 1e-2)
    expected = jl.efficient_regression(X, {"dose": DOSE}, mask=MASK)
    with jax.enable_x64(False):
        found = jl.efficient_regression(X, {"dose": DOSE}, mask=MASK)
    assert_allclose(found.stderr, expected.stderr, 1e-2)
    assert (np.abs(found.coefficients - expected.coefficients) < 0.01 * expected.stderr).all()


@pytest.mark.slow
def test_it_is_nearly_efficient_and_covers():
    found = regression.compare(regression.designs()["exponential, length 3"], 1500)
    assert (found["variance"] < 1.1).all()
    assert ((found["coverage"] >= 0.93) & (found["coverage"] <= 0.97)).all()
