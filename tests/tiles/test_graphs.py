import pickle
import subprocess
import sys
import warnings

import dask
import dask.array as da
import jax
import numpy as np
import pytest
import reference as ref
import xarray as xr
from chunking import ragged, tiles_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxlattice as jl
from jaxlattice.labels.alignment import as_grid, take_labels
from jaxlattice.tiles.holes import TiledMasks
from jaxlattice.tiles.intake import dask_runner
from jaxlattice.tiles.tiling import Job, choose_tiling
from jaxlattice.trends.covariates import take_values

SHAPES = st.lists(st.integers(1, 30), min_size=1, max_size=3).map(tuple)
MODEL = jl.models.exponential(2)


def unreadable(*shape):
    def fail(block):
        raise AssertionError("the field was read")

    return da.zeros(shape, chunks=5000).map_blocks(fail, meta=np.zeros((0,) * len(shape)))


@settings(max_examples=40)
@given(SHAPES, st.integers(1, 400), st.integers(0, 4), st.integers(0, 4), st.integers(1, 4))
def test_tiles_have_one_shape_and_share_out_the_cells(shape, cells, before, after, align):
    owners, cuts = (
        np.zeros(shape, int),
        choose_tiling(shape, cells, before, after, align=align).cuts(),
    )
    for core, window in cuts:
        owners[core.slices] += 1
        assert not (window.low % align).any()
        assert (window.low <= np.maximum(core.low - before, 0)).all()
        assert (window.high >= np.minimum(core.high + after, shape)).all()
    assert (owners == 1).all()
    assert len({cut.window.shape for cut in cuts}) == 1


@settings(max_examples=30)
@given(SHAPES, st.integers(0, 99), st.sampled_from(["stored", "computed", "masked", "one chunk"]))
def test_a_window_is_the_slice_whatever_the_chunks(shape, seed, kind):
    x = ref.noise(*shape)
    x = np.ma.masked_greater(x, 1) if kind == "masked" else x
    chunked = da.from_array(x, -1) if kind == "one chunk" else ragged(x, seed)
    if kind == "computed":
        x, chunked = x - x.max(), chunked - chunked.max()
    cuts = choose_tiling(shape, max(x.size // 20, 1), 2, 1).cuts()
    found = dask_runner().collect(Job("test", lambda cut, parts: parts[0], [chunked], cuts))
    for cut, part in zip(cuts, found, strict=True):
        expected = x[cut.window.widened(0, shape).slices]
        assert_array_equal(np.ma.filled(part, np.nan), np.ma.filled(expected, np.nan))


def test_results_are_merged_in_the_order_of_the_tiles_and_the_users_scheduler_is_used():
    cuts, calls = choose_tiling((110,), 2).cuts(), []
    job = Job("test", lambda cut, parts: [parts[0][0]], [da.arange(110, chunks=9)], cuts)
    counting = lambda *a, **k: calls.append(1) or dask.get(*a, **k)
    with dask.config.set(scheduler=counting):
        assert dask_runner().reduce(job, list.__add__) == list(range(0, 110, 2))
    assert calls


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jl.whittle(MODEL, x),
        lambda x: jl.debiased_whittle(MODEL, x),
        lambda x: jl.maximum_likelihood(MODEL, x),
        lambda x: jl.weighted_least_squares(MODEL, x),
        lambda x: jl.yule_walker(jl.models.sar(2), x),
        lambda x: jl.likelihood(MODEL, x, method="exact"),
        jl.periodogram,
        lambda x: jl.truncated_periodogram(x, 3),
        jl.smoothed_periodogram,
        jl.select_ar_order,
        jl.hac_covariance,
        lambda x: jl.residuals(MODEL(length=1, sigma=1), x),
        lambda x: jl.goodness_of_fit(MODEL(length=1, sigma=1), x),
        lambda x: jl.predict(MODEL(length=1, sigma=1), x),
        lambda x: jl.cross_validate(MODEL(length=1, sigma=1), x),
        lambda x: jl.simulate_conditional(jax.random.key(0), MODEL(length=1, sigma=1), x),
        jl.plot.field,
    ],
)
def test_the_other_functions_refuse_a_large_field_unread_and_name_one_that_works(call):
    x = unreadable(40_000, 30_000)
    for field in x, xr.DataArray(x, {"y": np.arange(40_000)}, ("y", "x")):
        with pytest.raises(ValueError, match="too large.*vecchia.*tile by tile"):
            call(field)


def test_what_needs_all_cells_at_once_is_refused_unread(tmp_path):
    x, spectrum = unreadable(40_000, 30_000), MODEL(length=1, sigma=1)
    with pytest.raises(ValueError, match="too large.*leave them out"):
        jl.krige(spectrum, x, draws=4)
    with pytest.raises(ValueError, match="too large.*zarr"):
        jl.write_grid(tmp_path / "x.csv", x)
    with pytest.raises(TypeError, match="cannot be used under jit"):
        jax.jit(lambda: jl.fit(MODEL, x))()
    with pytest.raises(ValueError, match="ndim=2"):
        jl.fit(MODEL, x[0, :, None, None] * x[:200, :1])
    with pytest.raises(ValueError, match="mask has shape"):
        jl.fit(MODEL, x, mask=np.ones((3, 3), bool))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        jl.variogram(x[x > 0])


def test_a_small_chunked_field_is_any_functions_and_only_its_fill_is_lazy():
    x = np.ma.masked_array([1.0, 9, 4, 2], [0, 1, 0, 0])
    ar1, chunked = jl.models.arma(ar=[1])(ar=[0.5], sigma=1), da.from_array(x, 1, asarray=False)
    assert jl.krige(ar1, chunked, trend="none").mean.at[0].get() == 1
    filled = jl.fill(chunked, ar1, trend="none")
    reach = 1.959964 * 0.8**0.5
    np.testing.assert_allclose(filled.mean.compute(), [1, 2, 4, 2])
    np.testing.assert_allclose(filled.conf_int()[1].compute(), [1, 2 + reach, 4, 2], 1e-6)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (np.inf, {}, r"from index \(20, 15\).*infinite cell.*\(5, 2\)"),
        (0.0, {"trend": {"c": np.where(np.eye(40, 30), np.nan, 1.0)}}, "'c' is missing"),
        (0.0, {"trend": {"a": ref.noise(40, 30), "b": 2 * ref.noise(40, 30) + 1}}, "collinear"),
        (0.0, {"trend": {"id": np.arange(1200).astype(str).reshape(40, 30)}}, "over 64 levels"),
        (0.0, {"mask": np.zeros((40, 30), bool)}, "no observed cell"),
        (0.0, {"mask": np.full((40, 30), 2)}, "True where a cell is observed"),
    ],
)
def test_bad_cells_are_named(spoil, options, message):
    x = ref.noise(40, 30, seed=3)
    x[25, 17] = spoil
    with tiles_of(300), pytest.raises((ValueError, TypeError), match=message):
        jl.autocovariance(ragged(x), 1, **options)


def test_a_warning_points_at_the_callers_line():
    spectrum = jl.models.white_noise(1)(sigma=1)
    object.__setattr__(spectrum, "had_covariates", True)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(ValueError, match="empty"):
        warnings.simplefilter("always")
        jl.krige(spectrum, [])
    assert [warning.filename for warning in caught] == [__file__]


def test_the_public_functions_can_be_pickled():
    assert pickle.loads(pickle.dumps(jl.fit)) is jl.fit


@pytest.mark.parametrize(
    "installed", [True, pytest.param(False, marks=pytest.mark.extended)], ids=["with", "without"]
)
def test_dask_is_neither_needed_nor_imported(installed, tmp_path):
    np.save(tmp_path / "x.npy", ref.noise(9, 8))
    program = f"""
import sys
sys.modules.update({{}} if {installed} else dict.fromkeys(["dask", "distributed"]))
import jaxlattice as jl
from jaxlattice.cli.main import main
assert jl.autocovariance(jl.read_grid("x.npy"), 1).shape == (3, 3)
if not {installed}:
    assert main("fill x.npy --model white_noise -o y.npz".split()) == 0
    assert main("fit x.npy --scheduler tcp://127.0.0.1:1".split()) == 1
    try:
        jl.read_grid("x.npy", chunks=4)
    except ImportError as error:
        print(error)
assert not any(module for name, module in sys.modules.items() if name.startswith("dask"))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert installed or ("[dask]" in done.stdout and "[dask]" in done.stderr)


def test_a_code_in_a_later_chunk_of_integers_is_a_gap():
    stored = np.arange(16, dtype="i2").reshape(4, 4)
    stored[3, 3] = -9999
    x = xr.DataArray(stored, dims=("y", "x"), attrs={"_FillValue": -9999}).chunk(2)
    assert_array_equal(as_grid(x).values[3], [12, 13, 14, np.nan])


def test_text_is_a_factor_even_if_its_first_chunk_is_empty():
    soil = np.array([None, None, "clay", "loam"], object)
    assert take_values("soil", da.from_array(soil, 2), (4,), None).is_factor


def test_a_map_of_gaps_to_fill_is_not_repeated_for_all_times_at_once():
    cube = xr.DataArray(unreadable(3650, 2000, 2000), dims=("time", "y", "x"))
    where = xr.DataArray(da.ones((2000, 2000), dtype=bool, chunks=1000), dims=("y", "x"))
    flags = TiledMasks(dask_runner()).take(where, take_labels(cube, lazy=True), cube.shape, "where")
    assert np.prod(flags.chunksize) <= 2**22
