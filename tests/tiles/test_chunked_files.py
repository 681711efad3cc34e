import json
import resource
import signal

import dask.array as da
import numpy as np
import pytest
import rasterio
import reference as ref
import xarray as xr
from chunking import ragged, tiles_of, with_holes
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.cli import inputs
from jaxlattice.cli.main import main
from jaxlattice.labels import grid as grids

STREAMED = [".tif", ".nc", ".zarr"]
X = with_holes(ref.dependent_field(70, 53), 0.01)
UPRIGHT = rasterio.Affine(10, 0, 400_000, 0, -10, 5_000_000)


def write_scene(path, transform=UPRIGHT):
    """Whole numbers with a scale, an offset and a code for the gaps, as a satellite's are."""
    stored = np.where(np.isnan(X), -32768, np.round(100 * X)).astype("i2")
    profile = {"crs": "EPSG:32633", "transform": transform, "nodata": -32768, "dtype": "int16"}
    with rasterio.open(path, "w", "GTiff", 53, 70, 1, **profile) as file:
        file.write(stored, 1)
        file.scales, file.offsets = [0.01], [20]
    return path


def assert_same_grid(found, expected):
    assert_array_equal(found.values, expected.values)
    assert (found.axes, found.spacing, found.crs) == (expected.axes, expected.spacing, expected.crs)
    xr.testing.assert_identical(found.to_xarray().compute(), expected.to_xarray())


@pytest.mark.parametrize("suffix", [*STREAMED, ".npz"])
@pytest.mark.parametrize(
    "transform", [UPRIGHT, rasterio.Affine(8, 6, 4e5, 6, -8, 5e6)], ids=["upright", "turned"]
)
def test_a_chunked_grid_is_read_and_written_as_one_in_memory_is(suffix, transform, tmp_path):
    scene = write_scene(tmp_path / "scene.tif", transform)
    chunked, paths = jl.read_grid(scene, chunks=(32, 20)), [tmp_path / f"{k}{suffix}" for k in "ab"]
    assert chunked.values.chunks == ((32, 32, 6), (20, 20, 13))
    assert "chunked" in repr(chunked)
    assert_allclose(chunked.values, X + 20, atol=0.00501)
    jl.write_grid(paths[0], chunked)
    jl.write_grid(paths[1], jl.read_grid(scene))
    found = jl.read_grid(paths[0], chunks=30)
    assert found.values.chunksize == (30, 30)
    assert_same_grid(found, jl.read_grid(paths[1]))
    if suffix == ".tif":
        with rasterio.open(paths[0]) as file:
            assert (file.transform, file.block_shapes) == (transform, [(256, 256)])


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_part_of_a_cube_with_skipped_days_is_read_lazily(suffix, tmp_path):
    days = np.delete(np.arange("2024-01-01", "2024-01-10", dtype="datetime64[D]"), 4)
    coords = {
        "time": days.astype("M8[ns]"),
        "z": [2.0],
        "lat": np.arange(9.0),
        "lon": np.arange(7.0),
    }
    cube, path = xr.DataArray(ref.noise(8, 1, 9, 7), coords, name="t"), tmp_path / f"cube{suffix}"
    cube.to_netcdf(path) if suffix == ".nc" else cube.to_zarr(path, zarr_format=2)
    for select in {}, {"lat": slice(1.0, None, 3), "lon": 2.0}:
        found = jl.read_grid(path, select=select, chunks={"time": 3})
        assert isinstance(found.values, da.Array)
        assert_same_grid(found, jl.read_grid(path, select=select))


def test_a_file_beyond_the_limit_opens_in_chunks_and_its_codes_are_noticed(tmp_path, monkeypatch):
    x = ref.noise(40, 30)
    x[20:, :15] = -9999
    np.save(path := tmp_path / "x.npy", x)
    monkeypatch.setattr(grids, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="read in chunks"):
        jl.read_grid(path)
    with pytest.raises(ValueError, match=r"from index \(20, 0\).*-9999 looks like a code"):
        jl.read_grid(path, chunks=(20, 15)).values.compute()
    found = jl.read_grid(path, chunks="auto", missing=[-9999])
    assert_array_equal(found.values, np.where(x == -9999, np.nan, x))


@pytest.mark.parametrize("chunks", [0, 2.5, True, "big", (4, 4, 4), {"depth": 3}])
def test_bad_chunks_are_refused(chunks, tmp_path):
    with pytest.raises(ValueError, match="chunks|no axis 'depth'"):
        jl.read_grid(write_scene(tmp_path / "scene.tif"), chunks=chunks)


@pytest.mark.parametrize("suffix", STREAMED)
@pytest.mark.parametrize("error", [KeyboardInterrupt, FileNotFoundError(2, "gone", "source.nc")])
def test_an_interrupted_write_leaves_what_was_there(suffix, error, tmp_path):
    path, seen = tmp_path / f"x{suffix}", []

    def fail(block):
        seen.append(1)
        if len(seen) > 5:
            raise error
        return block

    jl.write_grid(path, ragged(X))
    for target in path, tmp_path / f"new{suffix}":
        seen.clear()
        with pytest.raises((KeyboardInterrupt, OSError), match="^$|source.nc"):
            jl.write_grid(target, da.from_array(-X, 10).map_blocks(fail, meta=X[:0, :0]))
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(jl.read_grid(path).values, X)


@pytest.mark.parametrize("suffix", STREAMED)
def test_a_full_disk_leaves_no_file(suffix, tmp_path):
    limits, x = resource.getrlimit(resource.RLIMIT_FSIZE), da.from_array(ref.noise(300, 300), 200)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises((OSError, RuntimeError)):
            jl.write_grid(tmp_path / f"x{suffix}", x)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list(tmp_path.iterdir())


@pytest.mark.extended
def test_the_command_line_turns_to_tiles_for_a_large_file(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    monkeypatch.chdir(tmp_path)
    write_scene("scene.tif")
    jl.write_grid(
        "height.nc", jl.read_grid("scene.tif").to_xarray().copy(data=ref.noise(70, 53, seed=2))
    )
    fill = "fill scene.tif --model exponential --estimator vecchia --transform log --trend linear"
    fill += " --covariate height.nc --max-gap 300 --where height.nc --json -o"

    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    with tiles_of(2**11):
        expected = json.loads(run(f"{fill} a.tif"))
        monkeypatch.setattr(inputs, "MOST_LOADED", 1000)
        found = json.loads(run(f"{fill} b.zarr"))
        assert "chunked" in run("spectrum scene.tif --order 1 --plot a.png")
        assert "chunked" not in run(
            "fit scene.tif --model white_noise --estimator debiased_whittle"
        )
        monkeypatch.setattr(grids, "MAX_CELLS", 1000)
        assert main(["fit", "scene.tif", "--estimator", "debiased_whittle"]) == 1
        assert "needs it all in memory" in capsys.readouterr().err
        monkeypatch.undo()
    assert found["filled"] == expected["filled"] > 0
    assert_allclose(found["params"]["length"], expected["params"]["length"], 1e-4)
    for band, name in (1, "band1"), (2, "band1_std"):
        written = jl.read_grid(tmp_path / "b.zarr", name).values
        assert_allclose(written, jl.read_grid(tmp_path / "a.tif", band).values, 1e-3)
