"""A status of OK means that the standard errors hold."""

import functools

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import KEY
from scipy.signal import lfilter

import jaxlattice as jl
from jaxlattice import Status
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models import arma, exponential, sar, symmetric_ma, white_noise
from jaxlattice.quasi_likelihood.covariance import field_variance, variance_of_mean
from jaxlattice.quasi_likelihood.finite_size import QuadraticForms
from jaxlattice.quasi_likelihood.reliability import LARGE_SHARE, mean_share

AR2 = arma(ar=[1, 2])
STRONG = lfilter([1], [1, -1.8, 0.81], ref.noise(100, 800))[:, 300:]


@pytest.mark.parametrize(
    ("model", "vector", "shape"),
    [(AR2, [1.39, -0.69, 1], (301,)), (sar(2), [0.25, 0.2, 1], (20, 25))],
)
def test_the_expansion_agrees_with_dense_traces(model, vector, shape):
    reach = tuple((side - 1) // 2 for side in shape)
    bind = lambda vector: model.bind(model.layout.unpack(np.asarray(vector, float)))
    log_density = lambda vector: np.log(bind(vector).density(ref.frequencies(shape))).ravel()[1:]
    score = ref.slopes(log_density, vector)
    usual = 2 * np.linalg.inv(score @ score.T)
    kernels = usual @ score / 2 / np.exp(log_density(vector)) / (2 * np.pi) ** len(shape)
    matrix = ref.covariance_matrix(bind(vector).autocovariance([n - 1 for n in shape]), shape)
    matrix = matrix - matrix.mean(0) - matrix.mean(1)[:, None] + matrix.mean()
    cells = np.indices(shape).reshape(len(shape), -1)
    lags, sides = cells[:, :, None] - cells[:, None], np.reshape(shape, (-1, 1, 1))
    shares = ((abs(lags) <= np.reshape(reach, sides.shape)) / (sides - abs(lags))).prod(0)
    forms = [np.fft.fftn(np.append(0, k).reshape(shape)).real[tuple(lags % sides)] for k in kernels]
    products = [(form * shares) @ matrix for form in forms]
    variances = [2 * (product * product.T).sum() for product in products]
    biases = [(form * matrix).mean(0).sum() for form in forms] - usual @ score.sum(1) / 2

    @jax.jit
    def expand(vector):
        forms = QuadraticForms(model, vector, shape, skip_zero=True)
        return forms.unbiased_distortion(reach).extra, forms.periodogram_bias()

    extra, bias = expand(np.array(vector, float))
    assert max(variances / np.diag(usual)) > 1.3
    assert_allclose(np.diag(usual + extra), variances, rtol=0.06)
    assert_allclose(bias / np.diag(usual) ** 0.5, biases / np.diag(usual) ** 0.5, atol=0.12)


@pytest.mark.parametrize(
    "estimator",
    [
        jl.yule_walker,
        *(
            pytest.param(estimator, marks=pytest.mark.extended)
            for estimator in (jl.modified_whittle, jl.weighted_least_squares, jl.debiased_whittle)
        ),
    ],
)
def test_strong_fits_do_not_mislead_and_mild_ones_are_not_flagged(estimator):
    batched = jax.jit(jax.vmap(functools.partial(estimator, AR2)))
    fits = batched(STRONG)
    misses = abs(fits.params["ar"] - np.array([[1.8, -0.81]])) > 1.96 * fits.stderr["ar"]
    assert (misses.any(1) & fits.converged).mean() <= 0.1
    assert (fits.status == Status.UNRELIABLE_ERRORS).mean() > 0.3
    assert batched(lfilter([1], [1, -0.6, 0.09], ref.noise(100, 500))).converged.mean() >= 0.95


@pytest.mark.extended
def test_errors_on_short_sides_are_corrected():
    model, count = symmetric_ma(3), 2000
    fit = lambda x: jl.modified_whittle(model, x)
    study = jl.monte_carlo(KEY, model(rho=0.01, sigma=1), (7, 6, 6), fit, count, progress=False)
    # With the large-sample errors, the fits that are OK cover 84% here.
    fits = study.results
    covered = (abs(fits.params["rho"] - 0.01) < 1.96 * fits.stderr["rho"])[fits.converged]
    assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / count)
    assert study.failures < 0.05 * count


@pytest.mark.extended
def test_a_doubt_names_fit_and_leaves_the_derivatives():
    x, direction = STRONG[0], ref.noise(500, seed=1)
    with pytest.warns(RuntimeWarning, match="do not hold.*use fit"):
        assert jl.yule_walker(AR2, x).status == Status.UNRELIABLE_ERRORS
    estimate = jax.jit(lambda x: jl.yule_walker(AR2, x).params["ar"][0])
    expected = ref.slopes(lambda t: estimate(x + t * direction), [0])[0]
    assert_allclose(jax.jit(jax.grad(estimate))(x) @ direction, expected, rtol=1e-5)


def test_plain_whittle_speaks_of_its_bias_and_keeps_its_status():
    with pytest.warns(RuntimeWarning, match="edge bias is likely.*use fit"):
        fit = jl.whittle(AR2, STRONG[0])
    assert fit.converged
    assert "edge bias" in jax.tree.map(np.asarray, fit).summary()
    assert "Warning" not in jl.whittle(AR2, ref.dependent_field(500)).summary()


def test_a_least_squares_trend_with_many_terms_is_doubted():
    varieties = np.eye(30)[np.random.default_rng(0).permutation(120) % 30, 1:]
    with pytest.warns(RuntimeWarning, match="least squares biases.*use fit"):
        fit = jl.modified_whittle(white_noise(1), ref.noise(120), trend=varieties)
    assert fit.status == Status.LARGE_TREND
    with pytest.warns(RuntimeWarning, match="least squares biases"):
        assert jl.whittle(white_noise(1), ref.noise(120), trend=varieties).converged


@pytest.mark.extended
def test_rough_covariates_on_a_smooth_field_are_doubted():
    x, covariates = lfilter([1], [1, -1.6, 0.64], ref.noise(2000)), ref.noise(2000, 2, seed=1)
    with pytest.warns(RuntimeWarning, match="least squares biases"):
        jl.whittle(AR2, x, taper="cosine", trend=covariates)
    assert jl.whittle(AR2, x, taper="cosine").converged


def test_a_variance_far_from_the_datas_is_named():
    x = 2 * np.convolve(ref.noise(400), [1, 1, 0.5], "valid")
    with pytest.warns(RuntimeWarning, match=f"is 1 and the data's is {x.std(ddof=1):.3g}"):
        fit = jl.maximum_likelihood(exponential(1).fix(sigma=1), x, initial={"length": 0.3})
    assert "the data's is" in " ".join(fit.summary().split())


def test_a_likelihood_says_when_the_field_is_short_beside_its_range():
    with pytest.warns(RuntimeWarning, match=r"worth 1\.\d independent cells") as said:
        fit = jl.fit(arma(ar=[1]), np.linspace(0, 30, 100) + ref.noise(100).cumsum())
    assert fit.converged
    assert "use fit" not in str(said[0].message)


def test_a_long_range_is_noticed_in_a_large_field_with_any_trend():
    x = np.linspace(-3e3, 3e3, 70_000) ** 3 / 1e7 + ref.noise(70_000).cumsum()
    with pytest.warns(RuntimeWarning, match=r"worth \d\.\d independent cells"):
        jl.vecchia(exponential(1), x, trend="none")


@pytest.mark.parametrize(("cells", "length"), [(10**5, 2e4), (2**24, 4e6), (2**24, 1e5)])
def test_the_share_of_the_mean_is_right_or_on_the_high_side_at_any_size(cells, length):
    spectrum, ratio = exponential(1)(length=length, sigma=2), length / cells
    expected = 2 * ratio * (1 - ratio * (1 - np.exp(-1 / ratio)))
    found = mean_share(spectrum, (cells,), "linear", np.zeros((2, 2)))
    if cells < 2**22:
        assert_allclose(found, expected - 1 / cells, rtol=1e-6)
    assert found > 0.999 * expected
    assert (found > LARGE_SHARE) == (expected > LARGE_SHARE)


@given(st.integers(0, 99), st.sampled_from([(2, 5), (7, 4), (1, 1)]))
def test_the_variance_of_a_moving_averages_mean_is_that_of_its_weights(seed, shape):
    lags, weights = [(1, 0), (-1, 2), (3, 1)], np.tanh(ref.noise(3, seed=seed)) / 3
    spectrum = arma(ma=lags)(ma=weights, sigma=1.5)
    # The weight of each innovation in the sum of the cells.
    box = np.pad(np.ones(shape), 3)
    total = box + sum(w * np.roll(box, lag, (0, 1)) for w, lag in zip(weights, lags, strict=True))
    assert_allclose(variance_of_mean(spectrum, shape), ((1.5 * total / box.sum()) ** 2).sum())
    assert_allclose(field_variance(spectrum, shape), 1.5**2 * (1 + weights @ weights))


def test_the_mean_of_a_long_difference_keeps_its_variance_in_float32():
    with jax.enable_x64(False):
        difference = Stencil((((0,),), ((1,),)), jax.numpy.array([1.0, -1.0]))
        # All innovations cancel but the first and the last.
        assert_allclose(difference.variance_of_mean((10**8,)), 2e-16, 1e-6)
