"""Random factors, beside a dense REML, Henderson's equations and published trials."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import reference as ref
import trials
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxlattice as jl
from jaxlattice.models import exponential, sar, separable, separable_ar, white_noise

AR, SHAPE = separable_ar(2), (11, 8)
RNG = np.random.default_rng(0)
FACTORS = trials.lay_out(RNG, 30, SHAPE)
DOSE = ref.noise(*SHAPE)
YIELDS = 500 + 40 * (
    trials.draw_mixed(RNG, FACTORS, {"variety": 1.5, "row": 2, "col": 3})[0] + DOSE
)
MASK = np.arange(88).reshape(SHAPE) % 17 != 5
GAPS = np.where(MASK, YIELDS, np.nan)
COLUMNS = np.c_[np.ones(88), DOSE.ravel()]


def fit_trial(yields=GAPS, model=AR, **options):
    return jl.fit(model, yields, **{"trend": {"dose": DOSE}, "random": FACTORS} | options)


@pytest.fixture(scope="module")
def fit():
    return fit_trial()


def covariance_of(vector, factors=FACTORS):
    """Return that of the observed plots, given two correlations, sigma and the variances."""
    cov = vector[2] ** 2 * trials.correlation(tuple(vector[:2]), 0, SHAPE)
    for variance, labels in zip(vector[3:], factors.values(), strict=True):
        cov += variance * (labels.reshape(-1, 1) == labels.ravel())
    return cov[np.ix_(MASK.ravel(), MASK.ravel())]


def estimates(fit):
    return np.r_[ref.flat(fit.params), list(fit.random.variances.values())]


def errors(fit):
    return np.r_[ref.flat(fit.stderr), list(fit.random.stderr.values())]


def projection(cov):
    precision, columns = np.linalg.inv(cov), COLUMNS[MASK.ravel()]
    solved = precision @ columns
    return precision - solved @ np.linalg.solve(columns.T @ solved, solved.T)


def slopes(fn, vector):
    steps = np.diag(1e-5 * np.abs(vector))
    return np.array([(fn(vector + h) - fn(vector - h)) / (2 * h.sum()) for h in steps])


def fisher_covariance(vector):
    moved = projection(covariance_of(vector)) @ slopes(covariance_of, vector)
    return np.linalg.inv(np.einsum("aij,bji->ab", moved, moved) / 2)


def test_the_estimates_are_those_of_a_dense_reml(fit):
    dense = trials.dense_mixed_reml(GAPS, COLUMNS, list(FACTORS.values()), starts=2)
    assert fit.converged and fit.setup.restricted
    wanted = np.r_[dense.rho, dense.variances[0] ** 0.5, dense.variances[1:]]
    assert_allclose(estimates(fit), wanted, rtol=1e-4)
    assert_allclose(fit.log_likelihood, dense.log_likelihood, atol=1e-7)
    assert_allclose(fit.aic, 2 * 8 - 2 * dense.log_likelihood)
    assert_allclose(errors(fit), np.diag(fisher_covariance(estimates(fit))) ** 0.5, rtol=1e-6)
    assert_allclose(fit.random.to_frame(), np.c_[estimates(fit), errors(fit)][3:])
    assert list(fit.random.variances) == list(FACTORS)


def test_the_effects_solve_hendersons_equations(fit):
    used, vector = MASK.ravel(), estimates(fit)
    blocks = [trials.indicators(labels) for labels in FACTORS.values()]
    design = np.hstack([COLUMNS, *blocks])[used]
    weighted = np.linalg.solve(covariance_of(vector[:3], {}), design)
    shrinkage = np.repeat([0, *1 / vector[3:]], [2, 30, 11, 8])
    cov = np.linalg.inv(design.T @ weighted + np.diag(shrinkage))
    solution = cov @ weighted.T @ YIELDS.ravel()[used]
    tables = [fit.trend.to_frame(), *map(fit.random.effects, FACTORS)]
    assert_allclose(pd.concat(tables).iloc[:, :2], np.c_[solution, np.diag(cov) ** 0.5], rtol=1e-7)
    assert list(tables[1].index) == list(np.unique(FACTORS["variety"]))
    i, j = 2 + np.array(np.triu_indices(30, 1))
    of_differences = np.mean(cov[i, i] + cov[j, j] - 2 * cov[i, j])
    assert_allclose(fit.random.heritability("variety"), 1 - of_differences / (2 * vector[3]))


def test_a_blups_interval_allows_for_the_estimates(fit):
    vector, members = estimates(fit), trials.indicators(FACTORS["variety"])[MASK.ravel()]
    moved = slopes(lambda at: at[3] * members.T @ projection(covariance_of(at)), vector)
    added = np.einsum(
        "ab,ain,bin->i", fisher_covariance(vector), moved @ covariance_of(vector), moved
    )
    table = fit.random.effects("variety", level=0.9)
    wanted = stats.norm.ppf(0.95) * np.sqrt(table["stderr"] ** 2 + 2 * added)
    assert_allclose(table["upper"] - table["estimate"], wanted, rtol=1e-6)


@given(st.integers(0, 99), st.sampled_from([1e-12, 1.0, 1e12]), st.floats(-1e3, 1e3))
def test_units_and_the_names_of_levels_do_not_matter(fit, seed, unit, shift):
    # The same levels at other places make the same program.
    names = np.unique(FACTORS["variety"])
    renamed = np.random.default_rng(seed).permutation(names)
    variety = renamed[np.searchsorted(names, FACTORS["variety"])]
    other = fit_trial(unit * (GAPS + shift), random=FACTORS | {"variety": variety})
    wanted = fit.random.effects("variety").to_numpy()
    assert_allclose(other.random.effects("variety").loc[renamed] / unit, wanted, atol=1e-4)
    assert_allclose(other.random.to_frame() / unit**2, fit.random.to_frame(), rtol=1e-5)


def with_idle_factor(fit):
    """Add groups in which the residuals cancel, so that they are more alike than by chance."""
    pulls = np.zeros(88)
    pulls[MASK.ravel()] = projection(covariance_of(estimates(fit))) @ YIELDS[MASK]
    ranks = np.argsort(np.argsort(pulls)).reshape(SHAPE)
    return FACTORS | {"idle": np.minimum(ranks, 87 - ranks) % 4}


def test_a_variance_of_zero_spoils_nothing_else(fit):
    more = fit_trial(random=with_idle_factor(fit))
    assert more.converged
    assert more.random.variances["idle"] == more.random.heritability("idle") == 0
    assert np.isnan(more.random.stderr["idle"])
    assert not more.random.effects("idle").to_numpy().any()
    assert_allclose(estimates(more)[:-1], estimates(fit), rtol=1e-6)
    assert_allclose(errors(more)[:-1], errors(fit), rtol=1e-6)
    assert_allclose(more.trend.to_frame(), fit.trend.to_frame(), rtol=1e-5, atol=1e-12)
    assert_allclose(more.random.effects("row"), fit.random.effects("row"), atol=1e-4)
    assert jl.likelihood_ratio_test(fit, more).p_value == 1
    assert "idle 0 - 0%" in " ".join(more.summary().split())


@given(st.integers(0, 999), st.sampled_from([0.0, 0.3, 3.0, 300.0]))
def test_a_balanced_layout_has_the_estimates_of_its_mean_squares(seed, deviation):
    groups = ref.noise(7, 5, seed=seed) + deviation * ref.noise(7, 1, seed=seed + 1)
    found = jl.fit(white_noise(2), groups, random={"row": np.indices((7, 5))[0]})
    within, between = groups.var(1, ddof=1).mean(), 5 * groups.mean(1).var(ddof=1)
    wanted = ((between - within) / 5, within) if between > within else (0, groups.var(ddof=1))
    assert_allclose([found.random.variances["row"], found.params["sigma"] ** 2], wanted, rtol=1e-6)
    assert_allclose(found.random.heritability("row"), max(1 - within / between, 0), rtol=1e-6)


def test_a_test_of_a_factor_allows_for_the_boundary(fit):
    null = fit_trial(random={name: FACTORS[name] for name in ("variety", "row")})
    test = jl.likelihood_ratio_test(null, fit)
    assert test.df == 1
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1) / 2)
    assert sorted(jl.compare({"all": fit, "fewer": null})["parameters"]) == [7, 8]


def test_a_null_with_other_factors_is_refused(fit):
    with pytest.raises(ValueError, match="random factor 'row' is not one of"):
        jl.likelihood_ratio_test(
            fit_trial(random={"row": FACTORS["col"], "col": FACTORS["row"]}), fit
        )
    with pytest.raises(ValueError, match="give both one restricted="):
        jl.likelihood_ratio_test(jl.fit(white_noise(2), GAPS), fit)


def test_fixed_checks_need_no_random_label():
    kind = np.where(FACTORS["col"] % 4, "new", np.where(FACTORS["col"], "A", "B"))
    y = ref.noise(*SHAPE) * np.where(kind == "new", 3, 0.5)
    lines = {"line": np.where(kind == "new", CELLS, np.nan)}
    found = jl.fit(white_noise(2), y, trend={"kind": kind}, random=lines)
    of_plots = (y[kind == "A"].var(ddof=1) + y[kind == "B"].var(ddof=1)) / 2
    assert_allclose(found.trend.contrasts("kind")["stderr"]["A", "B"], np.sqrt(2 * of_plots / 11))
    assert_allclose(found.random.heritability("line"), 1 - of_plots / y[kind == "new"].var(ddof=1))
    assert "22 cells have no label of line" in " ".join(found.summary().split())


def test_labels_line_the_factors_up(fit):
    plots = pd.DataFrame({name: np.ravel(v) for name, v in FACTORS.items()})
    plots = (
        plots.assign(dose=DOSE.ravel(), grain=GAPS.ravel()).dropna().sample(frac=1, random_state=0)
    )
    field, dose = plots[["row", "col", "grain"]], {"dose": plots["dose"]}
    from_table = fit_trial(field, trend=dose, random=plots[list(FACTORS)].sort_index())
    array = xr.DataArray(GAPS, {"row": np.arange(11), "col": np.arange(8)})
    variety = array.copy(data=FACTORS["variety"]).T
    from_array = fit_trial(array, random={"variety": variety, "row": array.row, "col": array.col})
    for found in from_table, from_array:
        assert_allclose(estimates(found), estimates(fit))
        assert [line.split()[-1] for line in found.summary().splitlines() if "rho[" in line] == [
            "row",
            "col",
        ]


def test_the_oats_trial_has_its_published_values():
    """The values are those of ASReml and lme4, as the R package agridat reports them."""
    oats = pd.read_csv(ref.data_file("john_oats.csv"))
    model, blocks = white_noise(1), {"block": (oats["rep"], oats["block"])}
    fixed = jl.fit(model, oats["yield"], trend=oats[["gen", "rep"]], random=blocks)
    found = [fixed.random.variances["block"], fixed.params["sigma"] ** 2]
    assert_allclose(found, [0.06194, 0.08523], atol=5e-6)
    both = blocks | {"gen": oats["gen"]}
    random = jl.fit(model, oats["yield"], trend=oats[["rep"]], random=both).random
    assert_allclose(random.variances["gen"], 0.1429, atol=5e-5)
    assert_allclose(random.heritability("gen"), 0.809, atol=5e-4)
    assert random.effects("block").index[7] == "R2:B2"


def test_predictors_refuse_the_fit(fit):
    trend = {"dose": DOSE}
    for call in (
        *(jl.krige, jl.predict, jl.cross_validate, jl.residuals, jl.plot.diagnostics),
        lambda fit, x, trend: jl.forecast(fit, x, 2, trend=trend),
        lambda fit, x, trend: jl.simulate_conditional(ref.KEY, fit, x, trend=trend),
        lambda fit, x, trend: jl.goodness_of_fit(fit, x, trend=trend),
        lambda fit, x, trend: jl.fill(x, fit, trend=trend),
        lambda fit, x, trend: jl.plot.variogram(x, fit, trend=trend),
        lambda fit, x, trend: jl.efficient_regression(x, trend, spectrum=fit),
    ):
        with pytest.raises(ValueError, match=r"random effects \(variety, row, col\)"):
            call(fit, GAPS, trend=trend)
    assert fit.notes.profile is None


CELLS = np.arange(88).reshape(SHAPE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": FACTORS["row"]}, "must be a dict of factors"),
        ({"random": {}}, "names no factor"),
        ({"random": {"row": "row"}}, "must be a label for each cell"),
        ({"random": {"row": FACTORS["row"].T}}, r"random factor 'row' has shape \(8, 11\)"),
        ({"random": {"site": np.ones(SHAPE)}}, "'site' needs two levels"),
        ({"random": {"line": np.where(DOSE > 1, None, FACTORS["variety"])}}, "'line' is missing"),
        ({"random": {"a": FACTORS["row"], "b": -FACTORS["row"]}}, "in the same way"),
        ({"trend": {"variety": FACTORS["variety"]}}, "either fixed or random"),
        (
            {"trend": {"col": FACTORS["col"].astype(str)}, "random": {"half": FACTORS["col"] < 4}},
            "factor 'half'",
        ),
        ({"model": AR + white_noise(2), "random": {"plot": CELLS}}, "has one cell"),
        (
            {"model": white_noise(2), "random": {"plot": (FACTORS["row"], FACTORS["col"])}},
            "has one cell",
        ),
        ({"yields": ref.noise(65, 64), "trend": "constant"}, "at most 4,096 cells"),
        (
            {
                "model": jl.models.coregional([exponential(2)], variables=2),
                "yields": ref.noise(11, 8, 2),
            },
            "one variable",
        ),
    ],
)
def test_bad_factors_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_trial(**options)


def test_other_mistakes_are_named(fit):
    with pytest.raises(ValueError, match="no random factor 'dose'; there are variety, row, col"):
        fit.random.heritability("dose")
    with pytest.raises(TypeError, match="is traced"):
        jax.jit(lambda labels: fit_trial(random={"row": labels}))(FACTORS["row"])
    with pytest.raises(ValueError, match="field is constant"):
        fit_trial(0 * GAPS)


@pytest.mark.extended
def test_an_unreplicated_trial_is_analysed():
    lines = {"line": CELLS}
    yields = trials.draw(np.random.default_rng(1), (0.7, 0.5), 0.3, 2, SHAPE)[0]
    found, nugget = (
        jl.fit(AR, yields, random=lines),
        jl.fit(AR + white_noise(2), yields, restricted=True),
    )
    assert_allclose(found.random.variances["line"], nugget.params["sigma_2"] ** 2, rtol=1e-5)
    assert "includes any nugget" in " ".join(found.summary().split())


@pytest.mark.extended
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (AR + white_noise(2), {}),
        (exponential(2).fix(sigma=100.0), {}),
        (sar(2), {}),
        (separable(white_noise(1), exponential(1)), {"restricted": False}),
        (AR, {"optimizer": optax.lbfgs(), "initial": {"rho": [0.1, 0.1]}}),
        (AR, {"penalty": lambda params: 30 * (params["rho"] ** 2).sum()}),
    ],
    ids=["nugget", "no scale", "density", "plain likelihood", "optimiser", "penalty"],
)
@pytest.mark.filterwarnings("ignore:.*the nugget is estimated as zero")
def test_any_model_ends_at_a_maximum_of_the_dense_likelihood(model, options):
    soil = trials.draw(np.random.default_rng(3), (0.7, 0.7), 0.3, 2, SHAPE)[0]
    yields = GAPS + 100 * soil
    found, used = fit_trial(yields, model, **options), MASK.ravel()
    size, restricted = len(found.names), options.get("restricted", True)

    def log_likelihood(vector):
        table = model(**model.layout.unpack(vector[:size])).autocovariance((10, 7))
        cov = ref.covariance_matrix(np.asarray(table), SHAPE)[np.ix_(used, used)]
        cov += covariance_of(np.r_[0, 0, 0, vector[size:]])
        residuals, volume = projection(cov), np.linalg.slogdet(cov)[1]
        if restricted:
            volume += np.linalg.slogdet(COLUMNS[used].T @ linalg.solve(cov, COLUMNS[used]))[1]
        constant = (used.sum() - 2 * restricted) * np.log(2 * np.pi)
        return -(volume + yields[MASK] @ residuals @ yields[MASK] + constant) / 2

    penalty = lambda vector: options.get("penalty", lambda _: 0)({"rho": vector[:2]})
    assert_allclose(found.log_likelihood, log_likelihood(estimates(found)), atol=1e-4)
    gradient = slopes(lambda at: log_likelihood(at) - penalty(at), estimates(found))
    # A nugget of zero has an error without limit, and a slope towards zero.
    reach = np.minimum(errors(found), 10 * np.abs(estimates(found)))
    assert np.abs(gradient * reach).max() < 1e-2


@pytest.mark.extended
def test_a_batch_with_traced_masks_is_the_plain_fits(fit):
    masks = np.stack([MASK, MASK & (FACTORS["variety"] != "V003"), MASK])
    fields = np.stack([YIELDS, YIELDS, 0 * YIELDS])
    batch = jax.jit(jax.vmap(lambda x, mask: fit_trial(x, mask=mask)))(fields, masks)
    first, second = (jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in (0, 1))
    assert_allclose(first.random.effects("variety"), fit.random.effects("variety"), atol=1e-5)
    wanted = fit_trial(mask=masks[1]).random.heritability("variety")
    assert_allclose(second.random.heritability("variety"), wanted)
    assert batch.status[2] == jl.Status.CONSTANT_FIELD
    assert np.isnan(batch.random.variances["row"][2])
    with pytest.raises(ValueError, match="one finished fit"):
        batch.random.effects("row")


@pytest.mark.extended
def test_derivatives_hold_beside_a_variance_of_zero(fit):
    factors = with_idle_factor(fit)
    trend = {"dose": DOSE, "half": np.where(CELLS % 5 < 2, "a", np.where(CELLS % 2, "b", "c"))}

    @jax.jit
    def outcomes(x):
        found = fit_trial(x, mask=MASK, trend=trend, random=factors)
        random, test = found.random, found.trend.test("half")
        return jax.numpy.stack(
            [
                *random.variances.values(),
                random.heritability("variety"),
                random.blups["row"][2],
                test.p_value,
            ]
        )

    direction = ref.noise(*SHAPE, seed=5)
    wanted = (outcomes(YIELDS + 0.01 * direction) - outcomes(YIELDS - 0.01 * direction)) / 0.02
    assert outcomes(YIELDS)[3] == 0
    found = np.tensordot(jax.jacrev(outcomes)(YIELDS), direction, 2)
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-9)


@pytest.mark.extended
def test_float32_is_within_a_twentieth_of_an_error(fit):
    with jax.enable_x64(False):
        single = jax.device_get(fit_trial(GAPS + 1e6))
    assert single.converged
    assert (abs(estimates(single) - estimates(fit)) < errors(fit) / 20).all()
    wanted = fit.random.effects("variety")
    gap = (single.random.effects("variety") - wanted).abs().max(axis=1)
    assert (gap < wanted["stderr"] / 20).all()


@pytest.mark.extended
def test_float32_keeps_the_errors_of_a_large_variance():
    groups = ref.noise(32, 6) + 30 * ref.noise(32, 1, seed=1)
    with jax.enable_x64(False):
        found = jl.fit(white_noise(2), groups, random={"row": np.indices((32, 6))[0]})
    cov = np.asarray(found.random.cov["row"], float)
    wanted = 2 / (6 / found.params["sigma"] ** 2 + 1 / found.random.variances["row"])
    assert_allclose(np.diag(cov)[1:] + cov[0, 0] - 2 * cov[0, 1:], wanted, rtol=0.02)


@pytest.mark.extended
def test_a_label_that_a_traced_mask_needs_gives_a_status():
    rows = {"row": np.where(MASK, FACTORS["row"], np.nan)}
    status = jax.jit(lambda mask: fit_trial(YIELDS, mask=mask, random=rows).status)
    assert (status(MASK), status(MASK | True)) == (jl.Status.OK, jl.Status.INVALID_TREND)


@pytest.mark.extended
def test_a_study_of_mixed_models_resumes(tmp_path):
    estimator = lambda x: jl.fit(AR, x, random={"row": FACTORS["row"]})
    run = lambda count, folder: jl.monte_carlo(
        ref.KEY, AR(rho=[0.5, 0.2], sigma=1), SHAPE, estimator, count, checkpoint=folder
    )
    run(8, tmp_path)
    variances = run(40, tmp_path).results.random.variances["row"]
    assert_allclose(jl.read_study(tmp_path)["random/variances/row"], variances)
    # With no such effects, about half of the estimates are zero.
    assert stats.binomtest(int((variances == 0).sum()), 40).pvalue > 1e-3


@pytest.mark.extended
def test_only_a_variance_that_is_not_identified_loses_its_error():
    # Traced covariates cannot be checked beforehand, and these take all the effects of the halves.
    factors = {"variety": FACTORS["variety"], "half": FACTORS["col"] < 4}
    run = jax.jit(lambda half: fit_trial(YIELDS, trend={"left": half}, random=factors))
    found = run(1.0 * factors["half"])
    assert found.status != jl.Status.OK
    assert np.isnan(found.random.stderr["half"])
