import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import trials
import xarray as xr
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.cli import cache
from jaxlattice.cli.arguments import parse
from jaxlattice.cli.choices import choose_estimator, take_model
from jaxlattice.cli.inputs import take_field

X = ref.dependent_field(14, 11)


@pytest.fixture
def run(command):
    rows, cols = np.indices(X.shape).reshape(2, -1)
    table = pd.DataFrame({"y": 2.5 * rows, "x": 100 + cols, "=cmd()": X.ravel()})
    table.to_csv("whole.csv", index=False)
    table.drop([20, 21, 77]).to_csv("gaps.csv", index=False)
    return command


def test_fit_prints_json_and_draws(run, tmp_path):
    status, out, err = run("fit whole.csv --model sar --json --plot fit.png")
    record = json.loads(out)
    assert (status, err, record["estimator"], record["spacing"]) == (
        0,
        "",
        "fit",
        [2.5, 1],
    )
    assert_allclose(record["params"]["rho"], jl.fit(jl.models.sar(2), X).params["rho"])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.extended
def test_a_long_range_gets_the_intervals_of_the_profile(run):
    walk = np.cumsum(ref.noise(80))
    pd.DataFrame({"day": range(80), "price": walk}).to_csv("walk.csv", index=False)
    found = jl.profile(jl.models.exponential(1), walk)
    assert "length and sigma have no upper end" in run("fit walk.csv --model exponential")[1]
    record = json.loads(run("fit walk.csv --model exponential --json")[1])
    assert record["intervals"]["length"] == [pytest.approx(found.conf_int()["length"][0]), None]
    assert_allclose(record["trend"]["intervals"]["const"], np.ravel(found.trend_conf_int()))


def test_the_estimator_follows_what_a_model_is_and_not_its_name():
    grid = jl.grid_points([0, 1, 2], [1, 2, 4], shape=3)
    waves = jl.models.pierson_moskowitz()
    assert choose_estimator(waves, grid)[0] == "weighted_least_squares"
    assert choose_estimator(waves + jl.models.white_noise(1), grid)[0] == "fit"


def test_a_model_from_a_file(run, tmp_path):
    code = "import jaxlattice as jl\n"
    code += "flat = jl.from_density(ndim=2, params={'v': jl.Positive()})(lambda freq, v: v)"
    (tmp_path / "mine.py").write_text(code)
    record = json.loads(run("fit whole.csv --model mine.py:flat --estimator whittle --json")[1])
    assert_allclose(record["params"]["v"], X.var(ddof=1) / (2 * np.pi) ** 2)


def test_fill(run, tmp_path):
    status, out, _ = run(
        "fill gaps.csv --model exponential --fix length=1 -o out.csv --plot out.svg"
    )
    assert status == 0
    assert "Using fit, because" in out
    table, whole = (pd.read_csv(name, dtype=str).astype(float) for name in ("out.csv", "whole.csv"))
    assert list(table) == ["y", "x", "'=cmd()", "'=cmd()_std"]
    assert np.flatnonzero(table.iloc[:, 3]).tolist() == [20, 21, 77]
    assert (
        table.iloc[:, :3].drop([20, 21, 77]).to_numpy() == whole.drop([20, 21, 77]).to_numpy()
    ).all()
    assert run("fill gaps.csv --model exponential --fix length=1 -o out.npz")[0] == 0
    assert_allclose(jl.read_grid("out.npz", "=cmd()").values.ravel(), table.iloc[:, 2])
    assert sorted(os.listdir()) == ["gaps.csv", "out.csv", "out.npz", "out.svg", "whole.csv"]


def test_fill_with_no_model_and_only_some_gaps(run):
    rain, chosen = np.maximum(ref.dependent_field(30), 0), np.arange(30) < 10
    rain[[0, 4, 12, 13, 14, 20]] = np.nan
    np.savez("rain.npz", rain=rain, early=chosen)
    np.save("late.npy", ~chosen)
    line = "fill rain.npz --value rain --transform sqrt -o out.npz"
    left = lambda: np.flatnonzero(np.isnan(jl.read_grid("out.npz", "rain").values)).tolist()
    record = json.loads(run(f"{line} --where inner --max-gap 2 --json")[1])
    assert left() == [0, 12, 13, 14]
    expected = jl.fill(rain, where=np.isin(np.arange(30), [4, 20]), transform="sqrt")
    assert_allclose(jl.read_grid("out.npz", "rain_std").values, expected.std)
    assert (record["filled"], record["model"]) == (2, "exponential(1)")
    assert record["params"] == record["candidates"][0]["params"]
    assert record["cross_validation"]["rmse"] > 0
    assert "CRPS" in run(f"{line} --where early")[1]
    assert left() == [12, 13, 14, 20]
    run(f"{line} --where late.npy")
    assert left() == [0, 4]
    pd.DataFrame({"t": range(30), "rain": rain, "early": chosen}).to_csv("rain.csv", index=False)
    run("fill rain.csv --transform sqrt -o out.npz --value rain --where early")
    assert left() == [12, 13, 14, 20]
    assert "at least 1" in run(f"{line} --max-gap 0")[2]
    assert "'sqrt' takes zeros" in run(f"{line} --transform log")[2]
    assert "never overwritten" in run(f"{line} --where out.npz:rain")[2]
    assert json.loads(run("fill whole.csv -o same.csv --json")[1])["filled"] == 0


def test_spectrum_and_study(run):
    record = json.loads(run("spectrum gaps.csv --order 1 --json --plot s.pdf")[1])
    assert_allclose(
        record["coefficients"], jl.ar_spectrum(jl.read_grid("gaps.csv"), order=1).coefficients
    )
    assert "half_width=(2, 2)" in run("spectrum whole.csv --method periodogram --half-width 2")[1]
    line = "study --model white_noise --truth sigma=2 --shape 50 --estimator whittle"
    (row,) = json.loads(run(f"{line} --replications 400 --json --plot study.png")[1])["results"]
    assert abs(row["std"] - 2 / np.sqrt(2 * 49)) < 4 * row["std_se"]


def test_a_study_of_several_values_shapes_and_laws(run, tmp_path):
    line = "study --model white_noise --truth sigma=2 --truth sigma=3 --shape 50 --shape 6 5"
    line += " --innovations gaussian --innovations uniform --estimator whittle --replications 400"
    rows = json.loads(run(f"{line} --json --output t.csv --plot t.png")[1])["results"]
    designs = [(row["sigma"], row["shape"], row["innovations"]) for row in rows]
    assert len({*designs}) == len(designs) == 8
    for row in rows[::2]:
        assert abs(row["std"] - row["sigma"] / np.sqrt(2 * row["cells"] - 2)) < 4 * row["std_se"]
    assert_allclose(pd.read_csv("t.csv")["bias"], [row["bias"] for row in rows])
    assert run(f"{line} --output t.tex")[0] == 0
    assert r"$6{\times}5$" in (tmp_path / "t.tex").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit whole.csv --value yield", "no column 'yield'"),
        ("fit whole.csv --model sarr", "unknown model 'sarr'"),
        ("fit whole.csv --model sar(print(1))", "must be numbers"),
        ("fit gaps.csv --model sar --estimator whittle", "debiased_whittle"),
        ("fit whole.csv --slice y=99", "one index below 14"),
        ("fit whole.csv --plot missing/a.png", "folder does not exist"),
        ("fill gaps.csv -o ./gaps.csv", "never overwritten"),
        ("fill gaps.csv -o link.csv", "never overwritten"),
        ("fill gaps.csv", "required: --output"),
        ("study --model sar", "--truth"),
        ("study --output table.pdf", ".tex, .csv or .tsv"),
    ],
)
def test_an_error_is_one_line(run, line, message):
    os.symlink("gaps.csv", "link.csv")
    status, out, err = run(line)
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert message in err


@pytest.mark.parametrize("name", ["fit", "spectrum", "fill", "study"])
def test_help_has_examples(run, name):
    assert f"examples:\n  jaxlattice {name}" in run(f"{name} --help")[1]


@pytest.mark.extended
def test_compiled_code_is_kept_between_runs(run, tmp_path):
    def start():
        command = [sys.executable, "-m", "jaxlattice", "fit", "whole.csv", "--model", "white_noise"]
        done = subprocess.run(
            command, env=os.environ | {"JAXLATTICE_CACHE": "cache"}, capture_output=True, check=True
        )
        return (
            done.stdout,
            done.stderr,
            {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*-cache")},
        )

    first = start()
    assert first[2]
    assert start() == first
    entry = max(tmp_path.glob("cache/*-cache"), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert start()[:2] == first[:2]
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.parametrize("exposed", ["above", "above/cache", "above/cache/entry"])
def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, exposed):
    folder = tmp_path / "above/cache"
    folder.mkdir(parents=True)
    (folder / "entry").touch()
    for path in folder.parent, folder, folder / "entry":
        path.chmod(0o755)
    assert cache.open_to_others(folder) is None
    (tmp_path / exposed).chmod(0o777)
    monkeypatch.setenv("JAXLATTICE_CACHE", str(folder))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    with pytest.warns(RuntimeWarning, match=f"others can write to .*{exposed};"):
        assert cache.keep_compiled_code() is None


TERMINATED = """
import os, signal, sys, time
from jaxlattice.cli import main, study as study_command
from jaxlattice.numerics.files import write_atomically

def study(options):
    stop = lambda file: (file.write(b"half"), os.kill(os.getpid(), signal.SIGTERM), time.sleep(60))
    write_atomically(options.plot, stop)

study_command.study = study
main.main(["study", "--plot", "out.png"])
"""


def test_sigterm_leaves_no_partial_file(run):
    before = sorted(os.listdir())
    assert subprocess.run([sys.executable, "-c", TERMINATED]).returncode == -signal.SIGTERM
    assert sorted(os.listdir()) == before


def test_a_replaced_file_keeps_its_mode(run, tmp_path):
    (tmp_path / "private.csv").touch(0o600)
    assert run("fill gaps.csv --model exponential --fix length=1 -o private.csv")[0] == 0
    assert (tmp_path / "private.csv").stat().st_mode & 0o777 == 0o600
    assert len(pd.read_csv("private.csv")) == X.size


@pytest.mark.parametrize(
    ("text", "ndim", "wanted"),
    [
        ("separable(arma(ar=[1]),arma(ar=[1]))", 2, "separable(arma(ar=[1]), arma(ar=[1]))"),
        (
            "separable(arma(ar=[1]), matern+white_noise)",
            3,
            "separable(arma(ar=[1]), matern(2) + white_noise(2))",
        ),
        ("separable(second=arma(ma=[1]), first=sar)", 3, "separable(sar(2), arma(ma=[1]))"),
        (
            "separable(exponential, car) + white_noise",
            2,
            "separable(exponential(1), car(1)) + white_noise(2)",
        ),
        (
            "jl.models.matern(2).fix(nu=1.5) + separable_ar",
            2,
            "matern(2).fix(nu=1.5) + separable_ar(2)",
        ),
    ],
)
def test_any_model_of_the_catalogue_can_be_named(text, ndim, wanted):
    assert repr(take_model(text, ndim)) == repr(eval(wanted, dict(vars(jl.models))))


@pytest.mark.extended
def test_a_trial_gives_means_and_contrasts(run, tmp_path):
    yields, variety = trials.draw(np.random.default_rng(0), (0.7, 0.5), 0.3, 15, (10, 9))
    row, column = np.indices(yields.shape).reshape(2, -1)
    columns = {"row": row, "column": column, "variety": variety.ravel(), "yield": yields.ravel()}
    pd.DataFrame(columns).sample(frac=1, random_state=0).to_csv("trial.csv", index=False)
    status, out, err = run("fit trial.csv --factor variety -o tables.csv --plot trial.png")
    assert (status, err) == (0, "")
    assert "separable_ar(2) + white_noise(2)" in out
    assert "Ranking of variety by adjusted mean" in out
    _, means, cov = trials.dense_reml(yields, variety)
    table = pd.read_csv("tables.csv")
    assert_allclose(table.query("kind == 'mean'")["estimate"], means, rtol=1e-4)
    wanted = means[2] - means[7], (cov[2, 2] + cov[7, 7] - 2 * cov[2, 7]) ** 0.5
    found = table.query("first == 'V02' and second == 'V07'")[["estimate", "stderr"]]
    assert_allclose(np.ravel(found), wanted, rtol=1e-4)
    record = json.loads(run("fit trial.csv --factor variety --json")[1])["trend"]
    assert_allclose([entry["estimate"] for entry in record["means"]["variety"]], means, rtol=1e-4)
    assert len(record["contrasts"]["variety"]) == 105


def write_raster(name, bands, west=100, sides=(10, 10)):
    count, height, width = np.shape(bands)
    shift = rasterio.Affine(sides[1], 0, west, 0, -sides[0], 500)
    with rasterio.open(
        name, "w", "GTiff", width, height, count, "EPSG:32633", shift, "float64"
    ) as file:
        file.write(np.array(bands))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.extended
def test_covariates_from_bands_and_files(run):
    near, wide, soil = (
        ref.noise(14, 11),
        ref.noise(14, 15, seed=1),
        np.arange(154).reshape(14, 11) % 3,
    )
    y = np.where(np.eye(14, 11), np.nan, X + 3 * near - wide[:, 2:13] + soil**2)
    write_raster("scene.tif", [y, near, soil])
    write_raster("dem.tif", [wide], west=80)
    line = "fill scene.tif --model white_noise --covariate 2 dem.tif --factor 3 --trend linear"
    status, out, _ = run(f"{line} --slice y=1: -o out.tif --plot out.png")
    assert status == 0
    assert all(name in out for name in ("band2", "dem", "band3[2]", "axis1"))
    columns = np.stack(
        [*np.indices(y.shape), near, wide[:, 2:13], *(soil == k for k in range(3))], -1
    )[1:]
    gaps = np.isnan(y[1:])
    with rasterio.open("out.tif") as file:
        assert file.transform == rasterio.Affine(10, 0, 100, 0, -10, 490)
        wanted = columns[gaps] @ np.linalg.lstsq(columns[~gaps], y[1:][~gaps])[0]
        assert_allclose(file.read(1)[gaps], wanted, rtol=1e-6)
    assert "never overwritten" in run(f"{line} -o dem.tif")[2]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.extended
def test_the_default_model_allows_for_oblong_cells(run):
    write_raster("oblong.tif", [X], sides=(40, 10))
    record = json.loads(run("fit oblong.tif --fix sigma=1 --json")[1])
    in_metres = jl.fit(jl.models.exponential(2, spacing=(40, 10)).fix(sigma=1), X).params["length"]
    assert_allclose(20 * record["params"]["length"], in_metres, rtol=1e-4)
    assert f"{in_metres:.4g} m along y, x" in run("fit oblong.tif --fix sigma=1")[1]
    _, out, err = run("fit oblong.tif --fix length=1 --json")
    assert json.loads(out)["model"] == "exponential(2)"
    assert "takes them as square" in err


def test_levels_that_look_like_one_number_stay_apart(run):
    table = pd.read_csv("whole.csv").assign(variety=np.resize(["1.1", "1.10", "2"], X.size))
    table.to_csv("trial.csv", index=False)
    _, out, err = run("fit trial.csv --model white_noise --factor variety --json")
    assert [row["level"] for row in json.loads(out)["trend"]["means"]["variety"]] == [
        "1.1",
        "1.10",
        "2",
    ]
    assert "two ways" in err


def test_a_covariate_file_is_sliced_at_the_fields_coordinates(run):
    days, cube = pd.date_range("2020", periods=4), ref.noise(4, 6, 5)
    coords = {"y": np.arange(6.0), "x": np.arange(5.0)}
    xr.DataArray(cube[1:] ** 3, {"time": days[1:]} | coords, name="v").to_netcdf("field.nc")
    xr.DataArray(cube, {"valid_time": days} | coords, name="z").to_netcdf("other.nc")
    grid, trend, _ = take_field(
        parse(["fit", "field.nc", "--slice", "time=1", "--covariate", "other.nc"])
    )
    assert_allclose([grid.values, trend["other"].values], [cube[2] ** 3, cube[2]])
    assert "absent.nc: No such file" in run("fit field.nc --covariate absent.nc")[2]
