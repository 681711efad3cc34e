"""Intervals and F tests that allow for the estimated covariance."""

import jax
import numpy as np
import pytest
import reference as ref
import trials
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxlattice as jl
from jaxlattice.models import exponential, separable_ar, white_noise
from jaxlattice.numerics.significance import f_tail
from jaxlattice.trends.adjustment import Adjustment, f_statistic


def split_plot(blocks, mains, gaps=()):
    k = np.arange(4 * mains * blocks)
    block, main, sub = k // (4 * mains), k // 4 % mains, k % 4
    y = np.sin(k**2) + 1.5 * np.sin(3 * (k // 4) ** 2) + 2 * np.cos(2 * block) + 0.3 * sub
    y[list(gaps)] = np.nan
    trend = {"main": main.astype(str), "sub": sub.astype(str)}
    return y, jl.fit(white_noise(1), y, trend=trend, random={"block": block, "plot": (block, main)})


def outcome(test):
    return [test.statistic, test.df, test.denominator_df, test.p_value]


def test_an_unbalanced_split_plot_agrees_with_pbkrtest():
    """The values are those of lmer and of the R package pbkrtest, for the same data."""
    _, fit = split_plot(4, 3, gaps=[2, 3, 17, 29, 30, 44])
    variances = [*fit.random.variances.values(), fit.params["sigma"] ** 2]
    assert_allclose(variances, [1.709133, 0.155612, 0.538193], rtol=1e-5)
    assert_allclose(fit.log_likelihood, -54.0251938)
    assert_allclose(outcome(fit.trend.test("main")), [5.278618, 2, 5.924800, 0.0482720], rtol=1e-5)
    assert_allclose(outcome(fit.trend.test("sub")), [6.560097, 3, 27.75017, 0.00171139], rtol=1e-5)
    rows = fit.trend.to_frame().loc[["main[1]", "sub[1]"]]
    assert_allclose(rows["stderr"], [0.405867, 0.327796], rtol=1e-5)
    assert_allclose(rows["upper"] - rows["estimate"], [0.990968, 0.675085], rtol=1e-5)


@pytest.mark.parametrize(("blocks", "mains"), [(3, 2), (3, 3), (5, 3)])
def test_a_balanced_split_plot_has_its_exact_test(blocks, mains):
    y, fit = split_plot(blocks, mains)
    plots, freedom = y.reshape(blocks, mains, 4).mean(2), (blocks - 1) * (mains - 1)
    left = plots - plots.mean(0) - plots.mean(1)[:, None] + plots.mean()
    ratio = blocks * plots.mean(0).var(ddof=1) / ((left**2).sum() / freedom)
    wanted = [ratio, mains - 1, freedom, stats.f.sf(ratio, mains - 1, freedom)]
    assert min(fit.random.variances.values()) > 0
    assert_allclose(outcome(fit.trend.test("main")), wanted, rtol=1e-6)
    assert not fit.trend.test("main").notes


def test_spatial_contrasts_have_the_papers_intervals():
    shape = 10, 9
    yields, variety = trials.draw(np.random.default_rng(0), (0.7, 0.5), 0.3, 15, shape)
    fit = jl.fit(separable_ar(2) + white_noise(2), yields, trend={"variety": variety})
    columns, vector = trials.indicators(variety), ref.flat(fit.params)
    matrix = lambda at: (
        at[2] ** 2 * trials.correlation(tuple(at[:2]), 0, shape) + at[3] ** 2 * np.eye(90)
    )
    slopes = np.array([(matrix(vector + h) - matrix(vector - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    precision = np.linalg.inv(matrix(vector))
    solved = precision @ columns
    phi = np.linalg.inv(columns.T @ solved)
    moved = (precision - solved @ phi @ solved.T) @ slopes
    w = np.linalg.inv(np.einsum("aij,bji->ab", moved, moved) / 2)
    p = -solved.T @ slopes @ solved
    q = lambda a, b: solved.T @ slopes[a] @ precision @ slopes[b] @ solved
    inner = sum(w[a, b] * (q(a, b) - p[a] @ phi @ p[b]) for a, b in np.ndindex(4, 4))
    pair = np.eye(15)[2] - np.eye(15)[7]
    gradient = pair @ phi @ p @ phi @ pair
    freedom = 2 * (pair @ phi @ pair) ** 2 / (gradient @ w @ gradient)
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(pair @ (phi + 2 * phi @ inner @ phi) @ pair)
    row = fit.trend.contrasts("variety").loc["V02", "V07"]
    assert_allclose(row["upper"] - row["estimate"], reach, rtol=1e-6)
    assert_allclose(row["stderr"], np.sqrt(pair @ phi @ pair), rtol=1e-6)


def test_without_reml_the_test_is_walds_and_says_so():
    x, group = ref.noise(40), np.resize(list("abc"), 40)
    trend = jl.hac_covariance(x, {"group": group})
    values = np.asarray(trend.coefficients[1:])
    statistic = values @ np.linalg.solve(trend.cov[1:, 1:], values) / 2
    test = trend.test("group")
    assert_allclose(outcome(test), [statistic, 2, 37, stats.f.sf(statistic, 2, 37)])
    assert "df 2 and 37.0" in test.summary() and "taken as known" in test.summary()
    with pytest.raises(ValueError, match="no factor 'other'"):
        trend.test("other")


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_large_effect_shows_with_few_replicates_and_a_note():
    rng = np.random.default_rng(0)
    variety = trials.lay_out(rng, 68, (10, 8))["variety"]
    effects = (trials.indicators(variety) @ rng.normal(0, 100, 68)).reshape(10, 8)
    for _ in range(20):
        yields = trials.draw(rng, (0.6, 0.4), 0, 2, (10, 8))[0] + effects
        test = jl.fit(separable_ar(2), yields, trend={"variety": variety}).trend.test("variety")
        assert test.p_value < 0.05 and "few cells" in test.summary()


@given(st.integers(0, 999), st.sampled_from([1, 2, 40]), st.floats(0.01, 3))
def test_a_test_always_has_a_law(seed, count, size):
    roots = ref.noise(3, count, count, seed=seed)
    slopes = roots @ roots.mT / count
    adjustment = Adjustment(slopes, size**2 * np.eye(3), None)
    statistic, freedom, _ = jax.jit(f_statistic)(np.ones(count), slopes.sum(0), adjustment)
    wald = np.linalg.inv(slopes.sum(0)).sum() / count
    assert 0.5 * wald < statistic < 2 * wald and 1 <= freedom < np.inf


@pytest.mark.parametrize("double", [True, False])
def test_the_tail_holds_at_any_degrees_of_freedom(double):
    freedoms = np.array([1, 7.5, 900, 5e4, 3e8])
    with jax.enable_x64(double):
        found = f_tail(jax.numpy.full(5, 2.5), 6, jax.numpy.asarray(freedoms))
    assert_allclose(found, stats.f.sf(2.5, 6, freedoms), rtol=1e-6 if double else 5e-3)


@pytest.mark.extended
def test_vecchias_fit_has_satterthwaites_freedom():
    x = ref.gaussian_field(lambda r: np.exp(-r / 3), (21, 16))
    trend = {"side": np.where(np.indices(x.shape)[0] < 9, "north", "south")}
    exact, approximate = (
        fit(exponential(2), x, trend=trend).trend.test("side") for fit in (jl.fit, jl.vecchia)
    )
    assert exact.denominator_df < x.size / 2
    assert_allclose(approximate.denominator_df, exact.denominator_df, rtol=0.1)


@pytest.mark.slow
def test_contrasts_cover_in_a_trial_with_two_replicates():
    model, rng = separable_ar(2) + white_noise(2), np.random.default_rng(1)
    layout = trials.draw(rng, (0, 0), 0)[1]
    fit = jax.jit(lambda yields: jl.fit(model, yields, trend={"variety": layout}).trend)
    trends = [jax.device_get(fit(trials.draw(rng, (0.6, 0.4), 0.2)[0])) for _ in range(400)]
    covered = [(trend.contrasts("variety")["p_value"] > 0.05).mean() for trend in trends]
    assert abs(np.mean(covered) - 0.95) < 3 * np.std(covered) / 20
    rejected = np.mean([trend.test("variety").p_value < 0.05 for trend in trends])
    assert rejected < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)
