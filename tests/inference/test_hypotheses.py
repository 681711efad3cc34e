import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import rejections
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlattice as jl
from jaxlattice.models import arma, exponential, matern, sar, white_noise

SHAPE = (9, 8)
X, DISTANCES = ref.dependent_field(*SHAPE), ref.distances(np.ones(SHAPE, bool))
NUGGET = exponential(2) + white_noise(2)


@pytest.fixture(scope="module")
def fit():
    return jl.whittle(sar(2), ref.dependent_field(30, 24) + ref.noise(30, 24, seed=1))


def dense_maximum(x, correlation, start, bounds):
    """The greatest log-likelihood, with the mean and the variance profiled out."""

    def loss(params):
        precision, y = np.linalg.inv(correlation(*params)), x.ravel()
        residual = y - (precision @ y).sum() / precision.sum()
        precision *= y.size / (residual @ precision @ residual)
        return -ref.dense_likelihood(precision, y, np.ones((y.size, 1)))[0]

    return -optimize.minimize(loss, start, bounds=bounds, tol=1e-13).fun


def test_derive_is_the_delta_method_in_the_order_given(fit):
    derived = jax.jit(lambda fit: fit.derive(lambda rho, sigma: {"z": sigma**2, "a": 2 * rho}))(fit)
    sigma = float(fit.params["sigma"])
    slopes = np.array([[0, 0, 2 * sigma], [2, 0, 0], [0, 2, 0]])
    assert derived.names == ("z", "a[0]", "a[1]")
    assert list(derived.params) == list(derived.stderr) == ["z", "a"]
    assert_allclose(derived.cov, slopes @ fit.cov @ slopes.T)
    error = 2 * sigma * fit.stderr["sigma"]
    assert_allclose(derived.conf_int(0.9)["z"], stats.norm.interval(0.9, sigma**2, error))
    assert "a[1]" in derived.summary()
    assert pickle.loads(pickle.dumps(derived)).names == derived.names


def test_derive_passes_fixed_values_and_takes_nested_results():
    fit = jl.fit(exponential(2).fix(length=2), X)
    derived = fit.derive(lambda **p: {"both": {"ratio": p["sigma"] / p["length"], "one": 1}})
    assert_allclose(derived.stderr["both"]["ratio"], fit.stderr["sigma"] / 2)
    assert derived.stderr["both"]["one"] == 0


def test_derive_on_a_batch(fit):
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fit)
    total = lambda fit: fit.derive(lambda rho: {"total": rho.sum()})
    derived = jax.vmap(total)(batch)
    assert_allclose(derived.stderr["total"], [np.sqrt(fit.cov[:2, :2].sum())] * 2)
    with pytest.raises(ValueError, match="not a batch"):
        derived.summary()
    with pytest.raises(ValueError, match="batch of fits"):
        total(batch)


def test_bad_functions_and_estimates(fit):
    with pytest.raises(TypeError, match=r"some of \(rho, sigma\).*'length'"):
        fit.derive(lambda length: {"reach": length})
    with pytest.raises(TypeError, match="must be a dict"):
        fit.derive(lambda sigma: sigma)
    with pytest.raises(ValueError, match="each of the 2 estimates"):
        jl.Estimate({"a": [1, 2]}, cov=np.eye(3))
    with pytest.raises(ValueError, match="names and the shapes"):
        jl.Estimate({"a": 1}, {"b": 1})
    assert np.isnan(jl.Estimate({"a": 1}).conf_int()["a"]).all()


@given(st.lists(st.floats(-0.2, 0.2), min_size=2, max_size=2), st.floats(1e-6, 1e6))
def test_walds_statistic_is_a_quadratic_form_in_any_units(fit, null, unit):
    test = jl.wald_test(fit, lambda rho: {"a": unit * (rho[0] - null[0]), "b": rho[1] - null[1]})
    gaps = np.asarray(fit.params["rho"]) - null
    statistic = gaps @ np.linalg.solve(fit.cov[:2, :2], gaps)
    assert_allclose([test.statistic, test.df], [statistic, 2])
    assert_allclose(test.p_value, stats.chi2.sf(statistic, 2), atol=1e-300)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda rho: [rho[0], rho[1], rho[0] - rho[1]], "follows from the others"),
        (lambda rho: 1.0, "no free parameter"),
        (lambda sigma: sigma, "end of its range"),
        (lambda sigma: jnp.log(-sigma), "not finite"),
    ],
)
def test_nulls_that_walds_test_refuses(fit, fn, message):
    with pytest.raises(ValueError, match=message):
        jl.wald_test(fit, fn)
    assert np.isnan(jax.jit(lambda fit: jl.wald_test(fit, fn))(fit).p_value)


def test_a_doubtful_fit_is_named():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = jl.whittle(sar(2), ref.dependent_field(30, 24), max_iterations=1)
    with pytest.warns(RuntimeWarning, match="NOT_CONVERGED"):
        assert "may not hold" in " ".join(jl.wald_test(fit, lambda rho: rho).summary().split())


def test_the_ratio_for_a_covariate_is_that_of_least_squares():
    y, columns = ref.noise(40), ref.noise(40, 2, seed=1)
    null = jl.fit(white_noise(1), y)
    test = jl.likelihood_ratio_test(
        null, jl.fit(white_noise(1), y, trend=columns, restricted=False)
    )
    small, large = (sm.OLS(y, a).fit() for a in (np.ones(40), sm.add_constant(columns)))
    assert_allclose([test.statistic, test.p_value, test.df], large.compare_lr_test(small))
    with pytest.raises(ValueError, match="REML"):
        jl.likelihood_ratio_test(null, jl.fit(white_noise(1), y, trend=columns))


def test_a_nugget_of_zero_halves_the_p_value():
    x = X + 1.5 * ref.noise(*SHAPE, seed=3)
    plain = dense_maximum(x, lambda length: np.exp(-DISTANCES / length), [1], [(0.1, 50)])
    noisy = lambda length, share: np.exp(-DISTANCES / length) + share * np.eye(x.size)
    statistic = 2 * (dense_maximum(x, noisy, [2, 1], [(0.1, 50), (0, 50)]) - plain)
    fit = jl.fit(NUGGET, x)
    for null in jl.fit(exponential(2), x), jl.fit(NUGGET.fix(sigma_2=0), x):
        for test in jl.likelihood_ratio_test, jax.jit(jl.likelihood_ratio_test):
            assert_allclose(test(null, fit).statistic, statistic, atol=1e-4)
            assert_allclose(test(null, fit).p_value, stats.chi2.sf(statistic, 1) / 2, rtol=1e-3)
    assert "mixture" in jl.likelihood_ratio_test(null, fit).summary()
    inside = jl.likelihood_ratio_test(jl.fit(NUGGET.fix(sigma_2=0.5), x), fit)
    assert_allclose(inside.p_value, stats.chi2.sf(inside.statistic, 1))


@pytest.mark.extended
def test_white_noise_has_lengths_of_zero():
    x = X + 2 * ref.noise(*SHAPE, seed=3)
    null = jl.fit(white_noise(2), x)
    one = jl.likelihood_ratio_test(null, jl.fit(exponential(2), x))
    assert_allclose(one.p_value, stats.chi2.sf(one.statistic, 1) / 2)
    two = jl.likelihood_ratio_test(null, jl.fit(exponential(2, anisotropy="axes"), x))
    assert_allclose(two.p_value, stats.chi2.sf(two.statistic, [1, 2]) @ [1 / 2, 1 / 4])
    inside = jl.likelihood_ratio_test(null, jl.fit(sar(2), x))
    assert_allclose(inside.p_value, stats.chi2.sf(inside.statistic, 2))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.* of .*(boundary|reaches so far|not identified)")
def test_fits_that_the_ratio_test_refuses():
    noise, plain = jl.fit(white_noise(2), X), jl.fit(exponential(2), X)
    stretched = exponential(2, anisotropy="axes")
    pairs = {
        "no meaning": (noise, jl.fit(NUGGET, X)),
        "have no meaning": (noise, jl.fit(matern(2), X)),
        "comes first": (plain, noise),
        "different fields": (jl.fit(white_noise(2), 2 * X), plain),
        "no special case": (plain, jl.fit(NUGGET.fix(length=0.1), X, trend="linear")),
        "trends differ": (jl.whittle(sar(2), X), jl.whittle(sar(2), X, trend="linear")),
        "no likelihood": (jl.debiased_whittle(white_noise(2), X), plain),
        "different neighbours": (jl.vecchia(exponential(2), X), jl.vecchia(stretched, X)),
    }
    for message, pair in pairs.items():
        with pytest.raises(ValueError, match=message):
            jl.likelihood_ratio_test(*pair)
    series = ref.dependent_field(200)
    fits = jl.whittle(white_noise(1), series), jl.whittle(arma(ar=[1], ma=[1]), series)
    with pytest.warns(RuntimeWarning, match="one polynomial at a time"):
        jl.likelihood_ratio_test(*fits)


@pytest.mark.extended
def test_a_nugget_that_becomes_a_moving_average_is_not_on_the_boundary():
    x = ref.gaussian_field(lambda r: np.exp(-r / 8) + (r == 0), (200,))
    fits = (jl.fit(exponential(1) + noise, x) for noise in (white_noise(1), arma(ma=[1])))
    test = jl.likelihood_ratio_test(*fits)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1))


def test_walds_test_doubts_a_nugget_of_zero_and_not_the_others():
    x = ref.gaussian_field(lambda r: (1 + 2 * r) * np.exp(-2 * r), SHAPE)
    with pytest.warns(RuntimeWarning, match="nugget is estimated as zero"):
        fit = jl.fit(NUGGET, x)
    assert not jl.wald_test(fit, lambda length: length - 1).notes
    with pytest.warns(RuntimeWarning, match="may not hold"):
        jl.wald_test(fit, lambda sigma_2: sigma_2 - 1)


def test_the_restricted_likelihood_is_harvilles():
    dose, mask = 50 + 7 * ref.noise(*SHAPE, seed=1), ref.noise(*SHAPE, seed=2) > -1
    precision = np.linalg.inv(4 * np.exp(-ref.distances(mask) / 3))
    design = np.c_[np.ones(mask.sum()), dose[mask]]
    expected = ref.dense_likelihood(precision, X[mask], design, restricted=True)[0]
    options = {"mask": mask, "trend": {"dose": dose}, "restricted": True}
    assert_allclose(jl.likelihood(exponential(2), X, **options)(length=3, sigma=2), expected)
    nearly = jl.likelihood(exponential(2), X, method="vecchia", **options)(length=3, sigma=2)
    assert_allclose(nearly, expected, atol=0.1)
    with pytest.raises(ValueError, match="no restricted likelihood"):
        jl.likelihood(exponential(2), X, method="debiased_whittle", **options)


@pytest.mark.slow
def test_true_nulls_are_seldom_rejected():
    for name, found in rejections.p_values(2000, (16, 14)):
        assert np.isfinite(found).all(), name
        assert (found < 0.05).mean() < 0.065, name
        # The test of a nugget rejects too seldom in so small a field, and needs 40 × 36 cells.
        assert (found < 0.05).mean() > 0.035 or "nugget" in name, name
