"""Reading a checkpoint without its estimator, and resuming one across a correction."""

import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import KEY

import jaxlattice as jl
from jaxlattice.kriging.result import Prediction
from jaxlattice.montecarlo import editions

GOLDEN = Path(__file__).parents[1] / "checkpoints/format-1"
MODEL = jl.models.white_noise(1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def uniform(folder, count):
    return jl.replicate(KEY, jax.random.uniform, count, batch_size=4, checkpoint=folder)


def test_format_1_opens_whole_in_either_precision():
    folder = GOLDEN / "autoregression"
    before = contents(folder)
    with jax.enable_x64(False):
        saved = jl.read_study(folder)
    with np.load(folder / "0000000000-0000000008.npz") as stored:
        for found, expected in zip(saved.values(), stored.values(), strict=True):
            assert_array_equal(found, expected, strict=True)
        assert_array_equal(saved["stderr/rho"], stored["arr_2"])
        frame = saved.to_frame()
        assert_array_equal(frame["cov[2,1]"], stored["arr_4"][:, 2, 1])
        assert frame.shape == (8, sum(array[0].size for array in stored.values()))
    assert saved.design["true parameters"] == {"rho": [0.2, 0.1], "sigma": 1}
    assert contents(folder) == before
    with pytest.raises(KeyError, match="there are params/rho"):
        saved["rho"]


def test_every_kind_of_leaf_is_read(tmp_path):
    def draw(key):
        x = jax.random.normal(key, (2,))
        alike = {"a/b": x, "a": {"b": -x}}
        odd = {"half": x.astype(jnp.bfloat16), "none": x[:0], "z": 1j * x, "flag": x > 0}
        return {"key": key, "rbg": jax.random.key(1, impl="rbg"), **alike, **odd}

    results = jl.replicate(KEY, draw, 5, checkpoint=tmp_path)
    saved = jl.read_study(tmp_path)
    assert list(saved) == ["0 a/b", "1 a/b", "flag", "half", "key", "none", "rbg", "z"]
    for name in "half", "none", "z", "flag":
        assert_array_equal(saved[name], np.asarray(results[name]), strict=True)
    for name in "key", "rbg":
        assert_array_equal(saved[name], jax.random.key_data(results[name]))
    assert_array_equal(saved.to_frame()["half[1]"], results["half"][:, 1].astype(float))


@given(st.lists(st.integers(1, 30), min_size=1, max_size=4))
def test_all_that_was_ever_run_is_read(tmp_path_factory, counts):
    folder = tmp_path_factory.mktemp("study")
    for count in counts:
        uniform(folder, count)
    assert_array_equal(jl.read_study(folder)["result"], uniform(None, max(counts)))


def test_what_lies_beyond_a_lost_file_is_read(tmp_path):
    *_, whole = [uniform(tmp_path, count) for count in (4, 8, 12)]
    middle = tmp_path / "0000000004-0000000008.npz"
    middle.write_bytes(middle.read_bytes()[:100])
    with pytest.raises(ValueError, match=f"{middle.name} is damaged"):
        jl.read_study(tmp_path)
    middle.unlink()
    with pytest.warns(RuntimeWarning, match="lacks replications 4 to 7"):
        frame = jl.read_study(tmp_path).to_frame()
    assert list(frame.index) == [0, 1, 2, 3, 8, 9, 10, 11]
    assert_array_equal(frame["result"], whole[frame.index.to_numpy()])
    uniform(tmp_path, 10)
    assert_array_equal(jl.read_study(tmp_path)["result"], whole)


def test_what_is_no_checkpoint_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        jl.read_study(tmp_path / "absent")
    with pytest.raises(ValueError, match="folder with a study.json"):
        jl.read_study(tmp_path)
    with pytest.raises(TypeError, match="path"):
        jl.read_study(None)
    shutil.copy(GOLDEN / "autoregression/study.json", tmp_path)
    assert jl.read_study(tmp_path)["cov"].shape == (0, 3, 3)
    assert jl.read_study(tmp_path).to_frame().empty


def study(folder, count, errors=1.0, estimates=1.0):
    def estimator(x):
        fit = jl.whittle(MODEL, x)
        scaled = lambda part, factor: {"sigma": factor * part["sigma"]}
        changes = {"params": scaled(fit.params, estimates), "stderr": scaled(fit.stderr, errors)}
        return dataclasses.replace(fit, **changes)

    return jl.monte_carlo(
        KEY, MODEL(sigma=1), 20, estimator, count, checkpoint=folder, batch_size=4
    )


def test_corrected_errors_resume_and_are_never_mixed_in_silence(tmp_path):
    plain = study(None, 60).results.stderr["sigma"]
    study(tmp_path, 38)
    before = contents(tmp_path)
    # The second call finds the first one's record; the third runs nothing.
    for count in 45, 50, 50:
        with pytest.warns(RuntimeWarning, match="replications 0 to 37 keep.*stderr/sigma"):
            mixed = study(tmp_path, count, errors=2.0)
    assert "Warning: replications 0 to 37" in mixed.summary()
    with pytest.warns(RuntimeWarning, match="replications 0 to 49 keep"):
        study(tmp_path, 60, errors=3.0)
    with pytest.warns(RuntimeWarning, match="replications 0 to 49 keep"):
        saved = jl.read_study(tmp_path)
    assert_array_equal(saved.editions, np.repeat([0, 1, 2], [38, 12, 10]))
    assert_allclose(saved["stderr/sigma"], plain * (1 + saved.editions))
    assert before.items() <= contents(tmp_path).items()


def test_corrected_estimates_are_refused_and_still_read(tmp_path):
    old = study(tmp_path, 8).results.params["sigma"]
    with pytest.raises(ValueError, match="params/sigma.*read_study opens it"):
        study(tmp_path, 12, estimates=1.01)
    assert_array_equal(jl.read_study(tmp_path)["params/sigma"], old)


def test_a_correction_that_no_rerun_shows_is_declared(tmp_path, monkeypatch):
    study(tmp_path / "old", 8)
    rare = editions.Correction("rare", "one fit in a million is flagged", lambda fit: False)
    monkeypatch.setattr(editions, "CORRECTIONS", (rare,))
    assert "Warning" not in study(tmp_path / "old", 12).summary()
    monkeypatch.setattr(editions, "CORRECTIONS", (rare._replace(applies=lambda fit: True),))
    with pytest.warns(RuntimeWarning, match="0 to 11 keep.*one fit in a million"):
        study(tmp_path / "old", 16)
    for count in 8, 12:
        assert "Warning" not in study(tmp_path / "new", count).summary()


def test_a_changed_cause_of_failure_is_noticed(tmp_path):
    def run(cause):
        failing = lambda x: jnp.where(x[0] > 0, jnp.int32(cause), 0)
        estimator = lambda x: dataclasses.replace(jl.whittle(MODEL, x), status=failing(x))
        jl.monte_carlo(KEY, MODEL(sigma=1), 20, estimator, 8, checkpoint=tmp_path, batch_size=4)

    run(jl.Status.BOUNDARY.value)
    with pytest.warns(RuntimeWarning, match="see status"):
        run(jl.Status.LONG_RANGE.value)


def test_a_small_study_is_run_again_to_see_whether_a_correction_touches_it(tmp_path, monkeypatch):
    for name in "small", "large":
        study(tmp_path / name, 40)
    cheap = editions.Correction("cheap", "a few fits are flagged", lambda fit: True, cheap=True)
    monkeypatch.setattr(editions, "CORRECTIONS", (cheap,))
    assert "Warning" not in study(tmp_path / "small", 44).summary()
    monkeypatch.setattr("jaxlattice.montecarlo.checkpoint._MOST_CELLS_TO_RERUN", 0)
    assert "Warning" not in study(tmp_path / "small", 48).summary()
    with pytest.warns(RuntimeWarning, match="0 to 39 keep.*a few fits are flagged"):
        study(tmp_path / "large", 44)


def test_a_corrected_kriging_variance_resumes_with_a_notice(tmp_path):
    def run(factor):
        def predict(key):
            return Prediction(jax.random.normal(key, (2,)), factor * jnp.ones(2), jnp.int32(0))

        return jl.replicate(KEY, predict, 8, checkpoint=tmp_path)

    run(1.0)
    with pytest.warns(RuntimeWarning, match="see variance"):
        assert_array_equal(run(2.0).variance, 1)
