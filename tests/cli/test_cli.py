import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.cli import cache
from jaxlattice.cli.choices import choose_estimator
from jaxlattice.cli.main import main

X = ref.dependent_field(14, 11)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    monkeypatch.chdir(tmp_path)
    rows, cols = np.indices(X.shape).reshape(2, -1)
    table = pd.DataFrame({"y": 2.5 * rows, "x": 100 + cols, "=cmd()": X.ravel()})
    table.to_csv("whole.csv", index=False)
    table.drop([20, 21, 77]).to_csv("gaps.csv", index=False)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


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


def test_spectrum_and_study(run):
    record = json.loads(run("spectrum gaps.csv --order 1 --json --plot s.pdf")[1])
    assert_allclose(
        record["coefficients"], jl.ar_spectrum(jl.read_grid("gaps.csv"), order=1).coefficients
    )
    assert "half_width=(2, 2)" in run("spectrum whole.csv --method periodogram --half-width 2")[1]
    line = "study --model white_noise --truth sigma=2 --shape 50 --estimator whittle"
    (row,) = json.loads(run(f"{line} --replications 400 --json --plot study.png")[1])["results"]
    assert abs(row["std"] - 2 / np.sqrt(2 * 49)) < 4 * row["std_se"]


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
    ],
)
def test_an_error_is_one_line(run, line, message):
    os.symlink("gaps.csv", "link.csv")
    status, out, err = run(line)
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert message in err


@pytest.mark.parametrize("command", ["fit", "spectrum", "fill", "study"])
def test_help_has_examples(run, command):
    assert f"examples:\n  jaxlattice {command}" in run(f"{command} --help")[1]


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
from jaxlattice.cli import commands, main
from jaxlattice.numerics.files import write_atomically

def study(options):
    stop = lambda file: (file.write(b"half"), os.kill(os.getpid(), signal.SIGTERM), time.sleep(60))
    write_atomically(options.plot, stop)

commands.study = study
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
