import dask
import dask.array as da
import jax
import numpy as np
import pytest
import reference as ref
import xarray as xr
from chunking import ragged, tiles_of, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlattice as jl
from jaxlattice.filling import holdout
from jaxlattice.kriging.patches import covariances, solver
from jaxlattice.kriging.patches.layout import PatchSizes
from jaxlattice.models import exponential, matern, separable, white_noise

extended = pytest.mark.extended


@pytest.fixture(autouse=True)
def _small_patches(monkeypatch):
    """The usual ones would need halos as large as these fields."""
    sizes = {
        1: PatchSizes(32, 4, 8, 64, 32),
        2: PatchSizes(8, 2, 1, 64, 5),
        3: PatchSizes(4, 1, 1, 200, 2),
    }
    monkeypatch.setattr(solver, "usual_sizes", lambda shape, season=0: sizes[len(shape)])
    monkeypatch.setattr(solver, "_MOST_NEIGHBOURS", 256)
    monkeypatch.setattr(holdout, "_MOST_PATCHES", 120)


def assert_agree(found, expected):
    """A twentieth of a standard deviation is the promise."""
    assert isinstance(found.mean, da.Array)
    assert found.mean.npartitions > 1
    mean, std = dask.compute(found.mean, found.std)
    unknown = np.asarray(expected.std) > 0
    assert unknown.any()
    assert found.status == expected.status
    assert found.method == expected.method == "patches"
    assert (np.abs(mean - expected.mean)[unknown] < 0.05 * expected.std[unknown]).all()
    assert_allclose(std, expected.std, 0.01)
    assert_allclose(mean[~unknown], np.asarray(expected.mean)[~unknown], 1e-12)


@pytest.mark.parametrize(
    ("spectrum", "shape", "options"),
    [
        (exponential(2)(length=40, sigma=3), (190, 161), {"trend": "linear"}),
        pytest.param(
            (exponential(1) + white_noise(1))(length=30, sigma_1=2, sigma_2=1),
            (9001,),
            {"include_nugget": False, "trend": "none"},
            marks=extended,
        ),
        pytest.param(exponential(3)(length=1, sigma=1), (10, 97, 12), {}, marks=extended),
    ],
    ids=["map", "series", "cube"],
)
@pytest.mark.filterwarnings("ignore:this large field was kriged")
def test_kriging_is_that_in_memory(spectrum, shape, options, monkeypatch):
    # The rim of the hole is then beyond the table of covariances.
    monkeypatch.setattr(covariances, "_FIRST_ENTRIES", 61 ** len(shape))
    x = with_holes(ref.noise(*shape).cumsum(0) / 5)
    with tiles_of(2**12):
        assert_agree(jl.krige(spectrum, ragged(x), **options), jl.krige(spectrum, x, **options))


@pytest.mark.parametrize("options", [{"method": "direct"}, {"method": "iterative"}, {"draws": 8}])
def test_only_patches_work_in_tiles(options):
    x = ragged(with_holes(ref.noise(60, 50)))
    with tiles_of(2**10), pytest.raises(ValueError, match="chunked field is too large"):
        jl.krige(exponential(2)(length=3, sigma=1), x, **options)


@extended
@pytest.mark.filterwarnings("ignore:this large field was kriged")
def test_a_gap_with_no_covariate_stays_empty_and_labels_are_kept():
    shape, spectrum = (400, 51), exponential(2)(length=3, sigma=1)
    height = ref.noise(*shape, seed=2)
    x = xr.DataArray(
        with_holes(5 * height + ref.dependent_field(*shape)), dims=("y", "x"), name="t"
    )
    height[90:95, 12:20] = np.nan
    trend = {"height": height, "soil": np.where(ref.blobs(shape, 5), "loam", "clay")}
    with tiles_of(2**13):
        found = jl.krige(spectrum, x.chunk(40), trend=trend)
        assert_agree(found, jl.krige(spectrum, x, trend=trend))
    dataset = found.to_xarray()
    assert dataset.t_std.chunks
    assert_array_equal(np.isnan(dataset.t), np.isnan(height))


@pytest.mark.parametrize(
    "spectrum",
    [
        exponential(2)(length=30, sigma=2),
        pytest.param(
            matern(2, anisotropy="rotated")(length=[40, 9], angle=0.5, nu=0.8, sigma=1),
            marks=extended,
        ),
        pytest.param(
            separable(jl.models.arma(ar=[1]), exponential(1))(ar=[0.9], length=5, sigma=1),
            marks=extended,
        ),
    ],
)
def test_covariances_beyond_a_lean_table_are_right(spectrum, monkeypatch):
    monkeypatch.setattr(covariances, "_FIRST_ENTRIES", 21**2)
    mask = ref.noise(45, 30) > 1
    expected = ref.covariance_matrix(np.asarray(spectrum.autocovariance((44, 29))), mask.shape)
    found = covariances.CovarianceTables([spectrum], mask.shape, lean=True).matrix(
        np.array(mask.nonzero())
    )
    assert_allclose(found, expected[np.ix_(mask.ravel(), mask.ravel())], atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        pytest.param((1, 190, 161), {"where": "inner", "transform": "log"}, marks=extended),
        pytest.param((20_001,), {"where": 50}, marks=pytest.mark.slow),
        pytest.param((8, 130, 24), {}, marks=pytest.mark.slow),
    ],
    ids=["band", "series", "cube"],
)
def test_the_automatic_fill_is_that_in_memory(shape, options):
    x = np.exp(ref.dependent_field(*(n for n in shape if n > 1)) / 5).reshape(shape)
    x = np.where(ref.blobs(shape, 4, 0.1), x, np.nan)
    with tiles_of(2**14), jax.enable_x64(False):
        found, expected = jl.fill(ragged(x), **options), jl.fill(x, **options)
    assert {fit.cov.dtype.itemsize for fit in found.fits + expected.fits} == {4}
    assert_agree(found, expected)
    assert found.summary().splitlines()[:2] == expected.summary().splitlines()[:2]
    mean, std, *limits = dask.compute(found.mean, found.std, *found.conf_int(0.9))
    if "transform" in options:
        spread = np.log1p((std / mean) ** 2)
        mean, std, limits = np.log(mean) - spread / 2, np.sqrt(spread), np.log(limits)
    assert_allclose(limits, [mean + z * std for z in stats.norm.ppf([0.05, 0.95])], atol=1e-6)


@extended
@pytest.mark.filterwarnings("ignore:this large field was kriged")
def test_a_fill_reads_no_tile_twice_for_two_layers_and_does_nothing_until_asked(tmp_path):
    reads, model = [], exponential(2)
    x = with_holes(np.array(jl.simulate(jax.random.key(0), model(length=4, sigma=1), (400, 51))))
    counted = da.from_array(x, 50).map_blocks(lambda b: reads.append(1) or b, meta=x[:0, :0])
    with tiles_of(2**13):
        found = jl.fill(counted, model)
        assert_agree(found, jl.fill(x, model))
    assert 0.9 < found.report.scores.coverage < 0.99
    counts = []
    both, write = (
        lambda: dask.compute(found.mean, found.std),
        lambda: jl.write_grid(tmp_path / "a.nc", found),
    )
    for work in found.summary, found.mean.compute, both, write:
        reads.clear()
        work()
        counts.append(len(reads))
    assert counts[0] == 0 < counts[1] == counts[2] == counts[3]


@extended
def test_a_field_with_nothing_to_learn_is_filled_by_its_trend():
    plane = np.add.outer(np.arange(60.0), 2 * np.arange(50.0))
    with tiles_of(2**10):
        for x, trend in (plane, "linear"), (0 * plane + 7, "none"):
            found = jl.fill(ragged(with_holes(x)), trend=trend)
            assert_allclose(dask.compute(found.mean, found.std), [x, 0 * x], atol=1e-9)
        whole = jl.fill(ragged(ref.noise(60, 50)))
        assert "no gap" in whole.summary()
        assert_array_equal(whole.mean, ref.noise(60, 50))
        with pytest.raises(ValueError, match="not positive"):
            jl.fill(ragged(with_holes(plane)), transform="log")
