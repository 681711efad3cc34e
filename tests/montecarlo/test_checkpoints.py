import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_studies
from numpy.testing import assert_allclose, assert_array_equal
from reference import KEY

import jaxlattice as jl
from jaxlattice.montecarlo import checkpoint, storage

MODEL = jl.models.symmetric_ma(2)
GOLDEN = Path(__file__).parents[1] / "checkpoints"


def study(folder, count=8, key=KEY, rho=0.05, shape=(9, 8), fit=None, **options):
    fit = fit or (lambda x: jl.modified_whittle(MODEL, x))
    truth = MODEL(rho=rho, sigma=1.0)
    return jl.monte_carlo(key, truth, shape, fit, count, checkpoint=folder, batch_size=4, **options)


def uniform(folder, count, power=1):
    fn = lambda key: jax.random.uniform(key, (50,)) ** power
    return jl.replicate(KEY, fn, count, batch_size=4, checkpoint=folder, progress=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def save_every_batch(monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", (0, 0))


def test_a_study_extends_and_shrinks(tmp_path):
    whole = study(None, 15).results
    for count in 6, 15, 9:
        found = study(tmp_path, count).results
        jax.tree.map(lambda a, b, count=count: assert_array_equal(a, b[:count]), found, whole)
    spans = np.array([path.stem.split("-") for path in sorted(tmp_path.glob("*.npz"))], int)
    assert [0, *spans[:, 1]] == [*spans[:, 0], 15]


def test_saved_replications_are_read_and_not_run_again(tmp_path):
    uniform(tmp_path, 40)
    storage.write_chunk(tmp_path, [np.full((50, 50), 7.0)], 40, 50)
    assert (uniform(tmp_path, 60)[40:50] == 7).all()


def test_a_checkpoint_of_format_1_opens_and_extends(tmp_path):
    """The stored folders are never made again: every release has to resume them as they are."""
    sar = jl.models.sar(2)
    runs = {
        "moving-average": lambda folder: study(folder, 12),
        "autoregression": lambda folder: jl.monte_carlo(
            KEY,
            sar(rho=[0.2, 0.1], sigma=1),
            (9, 8),
            lambda x: jl.whittle(sar, x),
            12,
            innovations="chi2",
            checkpoint=folder,
        ),
    }
    for name, run in runs.items():
        folder = shutil.copytree(GOLDEN / "format-1" / name, tmp_path / name)
        # Modified Whittle's errors on so small a field have been corrected since.
        corrected = pytest.warns(RuntimeWarning, match="0 to 7 keep the standard errors")
        with corrected if name == "moving-average" else contextlib.nullcontext():
            leaves = jax.tree.leaves(run(folder).results)
        with np.load(min(folder.glob("*.npz"))) as saved:
            for leaf, stored in zip(leaves, saved.values(), strict=True):
                assert_array_equal(leaf[: len(stored)], stored)
        assert max(folder.glob("*.npz")).name.endswith("12.npz")


@pytest.mark.parametrize("name", released_studies.STUDIES)
def test_a_checkpoint_of_7d2962f_resumes_as_it_is(tmp_path, name):
    golden = GOLDEN / "format-1-7d2962f" / name
    folder = shutil.copytree(golden, tmp_path / name)
    leaves = jax.tree.leaves(released_studies.run(name, folder, 12).results)
    for leaf, stored in zip(leaves, jl.read_study(golden).values(), strict=True):
        assert_array_equal(leaf[:8], stored, strict=True)
    assert jl.read_study(folder).replications == 12
    assert contents(golden).items() <= contents(folder).items()


@pytest.mark.extended
def test_a_study_of_kriging_goes_on_with_the_variances_that_it_began_with(tmp_path):
    spectrum, mask = (
        jl.models.exponential(2)(length=3, sigma=1),
        np.arange(72).reshape(9, 8) % 7 > 2,
    )

    # Its trace from the first study must not serve the second.
    @jax.jit
    def errors(x):
        found = jl.krige(spectrum, x, mask=mask)
        return ((found.mean - x) / found.std)[~mask]

    def run(folder):
        return jl.monte_carlo(KEY, spectrum, mask.shape, errors, 12, checkpoint=folder).results

    new = run(tmp_path / "new")
    old = run(shutil.copytree(GOLDEN / "format-1/kriging", tmp_path / "old"))
    assert_array_equal(old[:8], jl.read_study(GOLDEN / "format-1/kriging")["result"])
    # The variances are the same in every replication, and the old ones are only near the exact.
    ratios = np.asarray(old / new)
    assert np.ptp(ratios, axis=0).max() < 1e-4 < abs(ratios - 1).max() < 0.05
    assert_array_equal(run(tmp_path / "new"), new)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "another design: key is"),
        ({"rho": 0.06, "fit": jnp.mean}, "true parameters is .*0.05.* there and .*0.06"),
        ({"shape": (8, 9), "fit": jnp.mean}, r"shape is \[9, 8\] there and \[8, 9\] here"),
        ({"innovations": "t", "fit": jnp.mean}, r"gaussian there and t\(5\) here"),
        ({"fit": jnp.mean}, "another estimator: estimator is Modified Whittle"),
        (
            {"fit": lambda x: jl.modified_whittle(MODEL, x, max_lag=2)},
            r"Max. lag: \(2, 2\).* in replication",
        ),
    ],
)
def test_another_study_is_refused(tmp_path, change, message):
    study(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        study(tmp_path, 12, **change)
    assert contents(tmp_path) == before


def test_another_function_or_precision_is_refused(tmp_path):
    uniform(tmp_path, 8)
    with pytest.raises(ValueError, match="in replication 0"):
        uniform(tmp_path, 8, power=1.001)
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision is float64 there"):
        uniform(tmp_path, 8)


def test_flags_that_seldom_differ_are_told_apart(tmp_path):
    run = lambda level: jl.replicate(
        KEY, lambda key: jax.random.uniform(key) < level, 3000, checkpoint=tmp_path
    )
    run(0.01)
    with pytest.raises(ValueError, match="in replication"):
        run(0.005)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(ValueError, match="holds other files"):
        uniform(tmp_path, 4)
    with pytest.raises(ValueError, match="is a file"):
        uniform(tmp_path / "thesis.tex", 4)
    (tmp_path / "study.json").write_text(json.dumps({"format": storage.FORMAT, "version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        uniform(tmp_path, 4)
    (tmp_path / "study.json").write_text("[")
    with pytest.raises(ValueError, match="damaged"):
        uniform(tmp_path, 4)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: uniform(tmp_path / "new", 4))()


def test_a_damaged_chunk_is_named_and_can_be_removed(tmp_path, save_every_batch):
    whole = uniform(tmp_path, 16)
    chunk = tmp_path / "0000000004-0000000008.npz"
    data = bytearray(chunk.read_bytes())
    data[600] ^= 1
    chunk.write_bytes(data)
    with pytest.raises(ValueError, match=f"{chunk.name} is damaged"):
        uniform(tmp_path, 16)
    chunk.unlink()
    assert_array_equal(uniform(tmp_path, 16), whole)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    uniform(tmp_path, 8)
    before = contents(tmp_path)

    def full(file, *arrays):
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        with pytest.raises(OSError, match="No space left.*intact"):
            uniform(tmp_path, 16)
    assert contents(tmp_path) == before
    assert_array_equal(uniform(tmp_path, 16), uniform(None, 16))


KILLED = """
import sys, jax, jaxlattice as jl
from jaxlattice.montecarlo import checkpoint
checkpoint.SECONDS_BETWEEN_SAVES = (0, 0)
jax.config.update("jax_enable_x64", True)
fn = lambda key: jax.random.uniform(key, (50,))
jl.replicate(jax.random.key(0), fn, 10**6, batch_size=4, checkpoint=sys.argv[1], progress=False)
"""


@pytest.mark.extended
def test_sigkill_loses_nothing(tmp_path):
    # The child saves after every tiny batch, so it is nearly always killed while writing.
    saved = lambda: len(list(tmp_path.glob("*.npz")))
    for wanted in 5, saved() + 40, saved() + 90:
        with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path]) as child:
            while saved() < wanted and child.poll() is None:
                time.sleep(0.005)
            child.kill()
        assert child.returncode == -signal.SIGKILL
    count = 4 * saved() + 10
    assert_allclose(uniform(tmp_path, count), uniform(None, count), rtol=0)
