"""A checkpoint resumes after rounding or a small change of the search, and for nothing more."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reference import KEY

import jaxlattice as jl
from jaxlattice.kriging.result import Prediction
from jaxlattice.montecarlo.agreement import compare

MODEL = jl.models.white_noise(1)
ROWS = np.arange(32)


@pytest.fixture(scope="module")
def fits():
    return jax.device_get(jax.vmap(lambda x: jl.whittle(MODEL, x))(ref.noise(32, 20)))


def moved(fits, errors, **changes):
    sigma = fits.params["sigma"] + errors * fits.stderr["sigma"]
    return dataclasses.replace(fits, params={"sigma": sigma}, **changes)


def verdict(old, new):
    return compare(old, new, ROWS, np.ones(32, bool), exactly=False)


def flagged(rows):
    return np.where(rows, jl.Status.BOUNDARY.value, 0).astype(np.int32)


@given(st.integers(0, 31), st.floats(-0.03, 0.03).filter(lambda e: abs(abs(e) - 0.01) > 1e-6))
def test_one_estimate_may_move_by_a_hundredth_of_its_error(fits, row, errors):
    other, changed = verdict(fits, moved(fits, errors * (row == ROWS)))
    assert not changed
    assert (other is None) == (abs(errors) < 0.01)
    assert other is None or other.startswith(f"in replication {row}, result params/sigma")


def test_flagged_fits_may_stop_anywhere(fits):
    old = moved(fits, 0, status=flagged(ROWS < 25))
    assert verdict(old, moved(old, 5.0 * (ROWS < 25))) == (None, [])
    # A better search may also bring them to rest.
    assert verdict(old, moved(fits, 5.0 * (ROWS < 25))) == (None, ["status"])


def test_flags_do_not_hide_another_estimator(fits):
    assert verdict(fits, moved(fits, 1.0 * (ROWS < 25), status=flagged(ROWS < 25))).mismatch
    all_flagged = moved(fits, 0, status=flagged(ROWS >= 0))
    assert verdict(all_flagged, moved(all_flagged, 1.0)).mismatch
    assert not verdict(all_flagged, moved(all_flagged, 1.0 * (ROWS < 3))).mismatch


def test_a_wild_flagged_estimate_widens_no_tolerance(fits):
    old = moved(fits, 1e9 * (ROWS < 3), status=flagged(ROWS < 3))
    assert verdict(old, moved(old, 0.1)).mismatch


def test_what_is_made_from_a_flagged_fit_is_left_out_too(fits):
    old = moved(fits, 0, status=flagged(ROWS < 3))
    beside = lambda fit: {"fit": fit, "variance": fit.params["sigma"] ** 2}
    assert verdict(beside(old), beside(moved(old, 5.0 * (ROWS < 3)))) == (None, [])
    assert verdict(beside(old), beside(old) | {"variance": beside(old)["variance"] + 1}).mismatch


def test_in_a_batch_of_fits_only_the_flagged_lanes_are_left_out(fits):
    lanes = np.arange(5)[None] == ROWS[:, None] % 5
    old = moved(jax.tree.map(lambda leaf: np.stack(5 * [leaf], 1), fits), 0, status=flagged(lanes))
    assert verdict(old, moved(old, 5.0 * lanes)) == (None, [])
    assert verdict(old, moved(old, 0.1 * (ROWS[:, None] == 7))).mismatch


@pytest.mark.parametrize("name", ["cov", "stderr", "trend", "status"])
def test_a_fit_that_lacks_a_part_is_compared_by_the_rest(fits, name):
    slim = lambda fit: dataclasses.replace(fit, **{name: None})
    assert verdict(slim(fits), slim(fits)) == (None, [])
    assert verdict(slim(fits), slim(moved(fits, 0.1))).mismatch


def test_in_float32_a_few_statuses_change_by_chance(fits):
    narrow = lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf
    single = jax.tree.map(narrow, fits)
    changes = lambda old, count: verdict(old, moved(old, 0, status=flagged(count > ROWS))).changed
    assert (changes(single, 2), changes(single, 12), changes(fits, 2)) == ([], *[["status"]] * 2)


def test_a_prediction_is_compared_in_its_own_errors():
    old = Prediction(ref.noise(32, 3), np.full((32, 3), 100.0), flagged(ROWS < 0))
    shifted = lambda by: dataclasses.replace(old, mean=old.mean + by)
    assert verdict(old, shifted(0.09)) == (None, [])
    assert verdict(old, shifted(0.11)).mismatch


def test_a_bare_float32_array_is_compared_in_its_spread():
    old = ref.noise(32, 2).astype(np.float32)
    assert not verdict(old, old + np.float32(0.005)).mismatch
    assert verdict(old, old + np.float32(0.02)).mismatch
    assert verdict(old.astype(float), old.astype(float) + 0.005).mismatch


def test_another_option_is_refused_however_little_it_changes(tmp_path):
    def run(count, errors, steps):
        def estimator(x):
            fit = jl.whittle(MODEL, x)
            return moved(fit, errors, details=(*fit.details, ("Newton steps", steps)))

        study = jl.monte_carlo(KEY, MODEL(sigma=1), 20, estimator, count, checkpoint=tmp_path)
        return study.results.params["sigma"]

    saved = run(8, 0.0, "2")
    assert_array_equal(run(12, 0.005, "2")[:8], saved)
    with pytest.raises(ValueError, match="Newton steps: 2.* there"):
        run(12, 0.005, "3")


@pytest.mark.parametrize(
    ("estimator", "model", "truth"),
    [
        (jl.modified_whittle, jl.models.sar(2), {"rho": [0.3, 0.15]}),
        pytest.param(jl.fit, jl.models.exponential(2), {"length": 6.0}, marks=pytest.mark.extended),
    ],
)
def test_a_float32_study_resumes_after_a_change_in_the_last_bit(tmp_path, estimator, model, truth):
    def run(count, bits):
        factor = jnp.asarray(1 + bits * np.finfo(np.float32).eps, np.float32)
        design = model(**truth, sigma=1.0), (13, 10), lambda x: estimator(model, x * factor)
        options = {"checkpoint": tmp_path, "batch_size": 32, "progress": False}
        return jl.monte_carlo(KEY, *design, count, **options).results

    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        saved = run(32, np.zeros((13, 10)))
        resumed = run(40, np.sign(ref.noise(13, 10)))
    jax.tree.map(lambda old, new: assert_array_equal(old, new[:32]), saved, resumed)
