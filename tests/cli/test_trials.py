"""A trial from its file to its ranking, and terms that come from the axes."""

import json
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.formula.api as smf
import trials
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from jaxlattice.cli.arguments import parse
from jaxlattice.cli.inputs import take_field

WHITE = "fit trial.csv --value yield --model white_noise"


def write_trial(varieties=12, shape=(6, 8)):
    """Write a trial whose rows are blocks, numbered anew in each replicate of two rows."""
    rng = np.random.default_rng(0)
    factors = trials.lay_out(rng, varieties, shape)
    yields = trials.draw_mixed(rng, factors, {"variety": 2, "row": 2})[0]
    yields[3, 2] += 12
    plots = pd.DataFrame({name: np.ravel(v) for name, v in (factors | {"yield": yields}).items()})
    plots = plots.assign(rep="R" + (plots["row"] // 2).astype(str), block=plots["row"] % 2)
    plots[["row", "col"]] += 1
    plots = plots.drop(9)
    plots.sample(frac=1, random_state=0).to_csv("trial.csv", index=False)
    return plots


def ranked(out):
    return [line.split() for line in out.partition("\nRank ")[2].splitlines() if line[0].isdigit()]


def test_fixed_varieties_are_those_of_least_squares(command):
    plots = write_trial().rename(columns={"yield": "y"})
    ols = smf.ols("y ~ 0 + variety + C(row, Sum)", plots).fit()
    means = ols.params.filter(like="variety").rename(lambda name: name[8:-1])
    line = f"{WHITE} --factor row variety --check v003"
    status, out, err = command(f"{line} --plot trial.png")
    assert (status, err) == (0, "")
    rows, order = ranked(out), means.sort_values(ascending=False)
    assert [row[1] for row in rows] == list(order.index)
    assert_allclose([float(row[2]) for row in rows], order, atol=0.01)
    assert all(out.count(name) == 1 for name in means.index if name != plots.loc[26, "variety"])

    record = json.loads(command(f"{line} --json")[1])
    pick = np.eye(len(ols.params))[:12]
    pairs = ols.t_test(np.subtract(*pick[np.array(np.triu_indices(12, 1))]))
    assert_allclose(record["ranking"]["sed"], pairs.sd.mean())
    assert_allclose(record["ranking"]["lsd"], stats.t.ppf(0.975, ols.df_resid) * pairs.sd.mean())
    test = ols.f_test(pick[1:] - pick[0])
    assert_allclose(
        list(record["tests"]["variety"].values())[:4],
        [test.fvalue, 11, ols.df_resid, test.pvalue],
        rtol=1e-6,
    )
    best = record["ranking"]["against_check"][0]
    wanted = ols.t_test(pick[means.index.get_loc(best["level"])] - pick[3])
    assert_allclose(
        [best["estimate"], best["p_value"]], [wanted.effect[0], wanted.pvalue], rtol=1e-6
    )
    assert_allclose(record["components"][0]["variance"], ols.scale)

    # With independent plots, the residuals are the studentised ones, and the trend is the rows'.
    residuals = pd.Series(ols.get_influence().resid_studentized_internal, plots.index)
    (outlier,) = record["outliers"]
    assert outlier["place"] == {"row": "4", "col": "3"}
    assert_allclose(outlier["residual"], residuals[26])
    ranking, trend, left = plt.gcf().axes
    surface = ols.fittedvalues - plots["variety"].map(means - means.mean())
    assert_allclose(trend.collections[0].get_array().compressed(), surface)
    assert_allclose(left.collections[0].get_array().compressed(), residuals)
    assert [text.get_text() for text in left.texts] == [f"{plots.loc[26, 'variety']} (4, 3)"]
    assert_allclose(
        np.ptp(ranking.collections[0].get_segments()[0][:, 1]), record["ranking"]["lsd"]
    )


def test_random_varieties_are_ranked_on_a_screen_and_saved_whole(command):
    plots = write_trial(70, (14, 10)).replace("V001", "=cmd()")
    plots.to_csv("trial.csv", index=False)
    line = (
        "fit trial.csv --value yield --model separable_ar --random variety rep:block --check V005"
    )
    status, out, err = command(f"{line} -o tables.csv --plot trial.png")
    assert (status, err) == (0, "")
    assert len(out.splitlines()) <= 60 and "best 25 of 70" in out and "axis" not in out
    assert [row[1] for row in ranked(out) if row[-1] == "check"] == ["V005"]
    grids = {
        name: plots.pivot(index="row", columns="col", values=name)
        for name in plots
        if name not in ("row", "col")
    }
    factors = [grids["variety"].fillna("").to_numpy(str), np.indices((14, 10))[0]]
    dense = trials.dense_mixed_reml(grids["yield"].to_numpy(), np.ones((140, 1)), factors, 2)
    table = pd.read_csv("tables.csv")
    variances = table.query("kind == 'variance'").set_index("term")["estimate"]
    assert_allclose(variances[["residual", "variety", "rep:block"]], dense.variances, rtol=1e-4)
    blups = table.query("kind == 'ranking'").set_index("first")["estimate"]
    assert len(blups) == 70 and blups.is_monotonic_decreasing and "'=cmd()" in blups
    against = table.query("kind == 'check'").set_index("first")["estimate"]
    assert_allclose(against, (blups - blups["V005"]).drop("V005"), atol=1e-12)
    random = json.loads(command(f"{line} --json")[1])["random"]
    assert_allclose(random["variances"]["variety"], variances["variety"])
    assert f"Heritability of variety: {random['heritability']['variety']:.3f}" in out


@pytest.mark.parametrize("are_labelled", [True, False])
def test_lines_are_compared_with_checks_that_are_fixed(command, are_labelled):
    row, col = np.indices((8, 9)).reshape(2, -1)
    # The checks lie in strips, and the lines have one plot each.
    kind = np.array(["A", "new", "new", "new", "B", "new", "new", "new", "new"])[col]
    line = np.where(kind == "new", [f"L{k:02}" for k in range(72)], kind)
    y = ref.noise(72) * np.where(kind == "new", 2, 0.5) + 6 * (kind == "A")
    pd.DataFrame(
        {
            "row": row,
            "col": col,
            "kind": kind,
            "line": np.where((kind == "new") | are_labelled, line, ""),
            "yield": y,
        }
    ).to_csv("trial.csv")
    _, out, err = command(
        f"{WHITE} --factor kind --random line --check A --json --plot trial.png -o out.csv"
    )
    assert ("leave their labels of line empty" in err) == are_labelled
    record = json.loads(out)
    of_lines, of_plots = (part["variance"] for part in record["components"])
    design = np.hstack([trials.indicators(kind), trials.indicators(line)])
    cov = np.linalg.inv(
        design.T @ design / of_plots + np.diag(np.repeat([0, 1 / of_lines], [3, 58]))
    )
    ranking = record["ranking"]
    assert ranking["measure"] == "BLUP plus the effect of kind"
    assert len(ranking["against_check"]) == 57
    saved = pd.read_csv("out.csv").query("kind == 'ranking'")
    assert_allclose(saved["estimate"], [level["estimate"] for level in ranking["levels"]])
    for found in ranking["against_check"]:
        pair = design[line == found["level"]][0] - design[0]
        wanted = pair @ cov @ design.T @ y / of_plots, np.sqrt(pair @ cov @ pair)
        assert_allclose([found["estimate"], found["stderr"]], wanted, rtol=1e-6)


def test_numbered_varieties_stay_numbers(command):
    plots = write_trial()
    plots.assign(variety=plots["variety"].str[1:]).to_csv("trial.csv", index=False)
    ranking = json.loads(command(f"{WHITE} --random variety --check 007 --json")[1])["ranking"]
    assert ranking["check"] == 7
    assert sorted(row["level"] for row in ranking["levels"]) == list(range(12))


def test_blups_are_about_the_mean_of_a_curved_trend(command):
    plots = write_trial()
    plots["yield"] = (
        ref.noise(47) / 100 + plots["col"] ** 2 + plots["variety"].str[-1].astype(int) % 2
    )
    plots.to_csv("trial.csv", index=False)
    out = command(f"{WHITE} --trend quadratic --random variety")[1]
    assert (
        abs(float(out.partition("about a mean of ")[2].split()[0]) - plots["yield"].mean()) < 0.05
    )


def test_the_report_says_what_it_cannot_rank(command):
    plots = write_trial()
    # Every variety has the same mean, and one has lost all its plots.
    plots["yield"] -= plots.groupby("variety")["yield"].transform("mean")
    plots.loc[plots["variety"] == "V004", "yield"] = np.nan
    plots.to_csv("trial.csv", index=False)
    out = command(f"{WHITE} --random variety --check V001 -o out.csv --plot trial.png")[1]
    assert "estimated as zero, so nothing is ranked" in out
    assert plt.gcf().axes[0].get_title().startswith("no ranking")
    assert "check" not in set(pd.read_csv("out.csv")["kind"])
    for text in out, command(f"{WHITE} --factor variety")[1]:
        assert "with no observed plot: V004." in text


def test_a_name_that_is_typed_in_two_cases_gets_a_warning(command):
    plots = write_trial()
    plots.loc[0, "variety"] = plots.loc[0, "variety"].lower()
    plots.to_csv("trial.csv", index=False)
    assert f"{plots.loc[0, 'variety']!r}, which are two" in command(f"{WHITE} --random variety")[2]


def test_blocks_that_are_numbered_anew_get_a_warning(command):
    write_trial()
    advice = "nest them as rep:block"
    assert advice in command(f"{WHITE} --factor variety rep --random block --json")[2]
    assert advice not in command(f"{WHITE} --factor variety rep --random row --json")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--random variety --estimator whittle", "leave --estimator out"),
        ("--check V001", "there is none"),
        (
            "--factor row variety --check V1",
            "no factor has an observed level 'V1'; variety has V000",
        ),
        ("--random varety", "no column 'varety'"),
        ("--random rep:blok", "no column 'blok'"),
        ("--random row row", "a random factor twice"),
        ("--factor variety --random variety", "either fixed or random"),
        ("--random yield", "both the value and a term"),
        ("--factor month", "needs one axis of them; its axes are row, col"),
    ],
)
def test_mistakes_are_named(command, flags, message):
    write_trial()
    status, _, err = command(f"{WHITE} {flags}")
    assert status == 1 and message in err


@pytest.mark.extended
def test_the_default_model_of_an_unreplicated_trial_has_no_nugget(command):
    write_trial(48)
    status, out, _ = command("fit trial.csv --value yield --random variety")
    assert status == 0 and "no level of variety is replicated" in out


def test_slate_hall_has_its_published_values(command):
    """They are ASReml's for model 4 of Gilmour, Cullis and Verbyla (1997), as agridat has them."""
    shutil.copy(ref.data_file("slatehall_wheat.csv"), "trial.csv")
    flags = "--model separable_ar --factor gen --covariate row --random row col --json"
    record = json.loads(command(f"fit trial.csv --value yield {flags}")[1])
    variances = [float(f"{part['variance']:.4g}") for part in record["components"]]
    assert variances == [20290, 2519, 23950]
    assert np.round(record["params"]["rho"], 3).tolist() == [0.125, 0.439]


def test_months_come_from_the_dates(command):
    sales = pd.Series(ref.noise(40), pd.date_range("2020-03", periods=40, freq="MS"), name="sales")
    sales.drop(sales.index[7]).rename_axis("date").to_csv("sales.csv")
    record = json.loads(command("fit sales.csv --model white_noise --factor month --json")[1])
    wanted = sales.drop(sales.index[7]).groupby(lambda date: date.month).mean()
    found = {row["level"]: row["estimate"] for row in record["trend"]["means"]["month"]}
    assert list(found) == list(wanted.index)
    assert_allclose(list(found.values()), wanted)
    assert command("fill sales.csv --model white_noise --factor month -o out.csv")[0] == 0
    assert_allclose(pd.read_csv("out.csv")["sales"][7], wanted[10])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_cubes_dates_give_their_parts(command, calendar):
    times = xr.date_range("2021-12-25", periods=30, freq="18h", calendar=calendar)
    coords = {"time": times, "y": np.arange(3.0), "x": np.arange(4.0)}
    cube = xr.DataArray(ref.noise(30, 3, 4), coords, name="rain")
    cube.to_netcdf("cube.nc")
    dates = cube.time.dt
    parts = {"year": dates.year, "quarter": (dates.month - 1) // 3 + 1, "hour": dates.hour}
    _, trend, random = take_field(
        parse(["fit", "cube.nc", "--covariate", *parts, "--random", "weekday", "x"])
    )
    for part, wanted in parts.items():
        assert_allclose(trend[part].values, wanted)
    assert_allclose(random["weekday"][0].values, dates.strftime("%u").astype(int))
    assert_allclose(random["x"][0].values, cube.x)


def test_a_column_comes_before_the_dates(command):
    dates = pd.date_range("2020-01", periods=24, freq="MS")
    table = pd.DataFrame(
        {"date": dates, "flow": ref.noise(24), "year": dates.year + (dates.month > 9)}
    )
    table.to_csv("flow.csv", index=False)
    trend = take_field(parse(["fit", "flow.csv", "--covariate", "month", "year"])).trend
    assert_allclose([trend["year"].values, trend["month"].values], [table["year"], dates.month])


@pytest.mark.parametrize("name", ["matrix.csv --random row", "matrix.npy --random axis0"])
def test_the_rows_of_a_matrix_may_be_random(command, name):
    groups = ref.noise(7, 6) + 2 * ref.noise(7, 1, seed=1)
    np.savetxt("matrix.csv", groups, delimiter=",")
    np.save("matrix.npy", groups)
    record = json.loads(command(f"fit {name} --model white_noise --json")[1])
    within = groups.var(1, ddof=1).mean()
    wanted = [groups.mean(1).var(ddof=1) - within / 6, within]
    assert_allclose([part["variance"] for part in record["components"]], wanted, rtol=1e-6)
