"""Named covariates and factors, beside a dense REML and statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.formula.api as smf
import trials
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import separable_ar, white_noise

SHAPE = 9, 8
RNG = np.random.default_rng(0)
VARIETY = RNG.choice(["V1", "V2", "V10", "V3"], SHAPE)
BLOCK = np.repeat(["north", "south"], [30, 42]).reshape(SHAPE)
DOSE, NOISE = ref.noise(2, *SHAPE)
YIELD = 5 + 2 * DOSE + (VARIETY == "V2") + NOISE
TREND = {"dose": 100 + DOSE, "variety": VARIETY, "block": BLOCK}
GAPS = np.where(np.arange(72).reshape(SHAPE) % 13 == 5, np.nan, YIELD)


@pytest.fixture(scope="module")
def fit():
    return jl.fit(white_noise(2), GAPS, trend=TREND)


def test_tables_agree_with_least_squares(fit):
    table = pd.DataFrame({name: np.ravel(v) for name, v in (TREND | {"y": GAPS}).items()}).dropna()
    ols, levels = smf.ols("y ~ dose + variety + block", table).fit(), ["V1", "V2", "V3", "V10"]
    names = ("const", "dose", "variety[V2]", "variety[V3]", "variety[V10]", "block[south]")
    theirs = [name.replace("[", "[T.").replace("const", "Intercept") for name in names]
    wanted = pd.concat([ols.params, ols.bse, ols.conf_int(0.1), ols.pvalues], axis=1).loc[theirs]
    assert fit.trend.names == names
    assert_allclose(fit.trend.to_frame(0.9), wanted, rtol=1e-6, atol=1e-12)

    rows = pd.DataFrame(0.0, levels, ols.params.index)
    rows[["Intercept", "dose", "block[T.south]"]] = 1, table["dose"].mean(), 0.5
    for level in levels[1:]:
        rows.loc[level, f"variety[T.{level}]"] = 1
    means, test = fit.trend.means("variety"), ols.t_test(rows.to_numpy())
    assert list(means.index) == levels
    assert_allclose(means, np.c_[test.effect, test.sd, test.conf_int()], rtol=1e-6)
    contrasts = fit.trend.contrasts("variety")
    test = ols.t_test(np.array([rows.loc[a] - rows.loc[b] for a, b in contrasts.index]))
    assert len(contrasts) == 6
    assert_allclose(contrasts, np.c_[test.effect, test.sd, test.conf_int(), test.pvalue], rtol=1e-6)


def test_a_trial_agrees_with_a_dense_reml():
    yields, variety = trials.draw(np.random.default_rng(0), (0.7, 0.5), 0.3, 15, (10, 9))
    found = jl.fit(separable_ar(2) + white_noise(2), yields, trend={"variety": variety})
    params, means, cov = trials.dense_reml(yields, variety)
    assert_allclose(np.hstack(list(found.params.values())), params, rtol=1e-4)
    assert_allclose(
        found.trend.means("variety").iloc[:, :2], np.c_[means, np.diag(cov) ** 0.5], rtol=1e-4
    )


def test_categories_keep_their_order_and_may_be_numbers():
    dose = pd.Series(pd.Categorical(np.tile([30, 10, 20], 8), [30, 20, 10, 99]))
    y = ref.noise(24)
    for trend in {"dose": dose}, {"dose": dose.array}, dose.to_frame("dose"):
        means = jl.hac_covariance(y, trend).means("dose")["estimate"]
        assert list(means.index) == [30, 20, 10]
        assert_allclose(means, y.reshape(8, 3).mean(0)[[0, 2, 1]])


def test_named_covariates_work_under_transformations():
    fit = lambda x, dose: jl.hac_covariance(x, {"dose": dose, "variety": VARIETY})
    batch = jax.jit(jax.vmap(fit))(np.stack([YIELD, 2 * YIELD]), np.stack([DOSE, DOSE]))
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    assert_allclose(second.means("variety"), 2 * fit(YIELD, DOSE).means("variety"))
    with pytest.raises(ValueError, match="one finished fit"):
        batch.contrasts("variety")


def test_predictors_take_the_fit_and_ask_for_its_covariates(fit):
    gaps = np.isnan(GAPS)
    columns = np.stack(
        [1 + 0 * DOSE, DOSE, *(v == VARIETY for v in ("V2", "V3", "V10")), BLOCK == "south"], -1
    )
    wanted = columns[gaps] @ np.linalg.lstsq(columns[~gaps], GAPS[~gaps])[0]
    assert_allclose(
        jl.krige(fit, GAPS, trend=dict(reversed(TREND.items()))).mean[gaps], wanted, rtol=1e-6
    )
    assert_allclose(jl.predict(fit, GAPS, trend=TREND).mean[gaps], wanted, rtol=1e-6)
    for predictor in jl.krige, jl.predict, lambda *a: jl.simulate_conditional(ref.KEY, *a):
        with pytest.raises(ValueError, match=r"covariates \(dose, variety, block\); pass them"):
            predictor(fit, GAPS)
    with pytest.raises(ValueError, match="has the covariate 'variety'"):
        jl.krige(fit, GAPS, trend={"dose": DOSE})
    with pytest.warns(RuntimeWarning, match="fitted with covariates"):
        dropped = jl.krige(fit.spectrum, GAPS)
    assert_allclose(dropped.mean, jl.krige(fit.spectrum, GAPS, trend="constant").mean)


def test_a_fit_brings_its_polynomial():
    x = np.r_[3.0 * np.arange(20) + ref.noise(20), np.nan]
    fit = jl.fit(white_noise(1), x, trend="linear")
    assert_allclose(jl.krige(fit, x).mean[-1], np.polyval(np.polyfit(range(20), x[:-1], 1), 20))
    with pytest.raises(ValueError, match="has the trend 'linear'"):
        jl.krige(fit, x, trend="constant")


def test_a_level_that_only_gaps_have_is_not_predicted(fit):
    variety = VARIETY.copy()
    variety[0, 5] = "new"
    mean = jl.krige(fit, GAPS, trend=TREND | {"variety": variety}).mean
    assert np.argwhere(np.isnan(mean)).tolist() == [[0, 5]]


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        ({}, "names no covariate"),
        ({"dose": DOSE.T}, r"'dose' has shape \(8, 9\)"),
        ({"variety": np.where(DOSE > 1, None, VARIETY)}, "'variety' is missing"),
        ({"site": np.full(SHAPE, "A")}, "needs two levels"),
        ({"const": DOSE}, "two terms named 'const'"),
        ({"block": BLOCK, "south": BLOCK == "south"}, "collinear"),
    ],
)
def test_bad_terms_are_named(trend, message):
    with pytest.raises(ValueError, match=message):
        jl.hac_covariance(YIELD, trend)


def test_an_unknown_factor_is_named(fit):
    with pytest.raises(ValueError, match="no factor 'dose'; it has variety, block"):
        fit.trend.means("dose")
