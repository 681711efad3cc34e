"""Files that were cut short, in every format."""

import os
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import reference as ref
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import jaxlattice as jl

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
VALUES = (500 + 50 * ref.noise(21, 7)).astype("i2")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def require_refusal_or_the_same(name, message):
    """Cut a file at many places. Only padding may go unnoticed."""
    whole, raw = jl.read_grid(name, "v" if name.endswith(".nc") else None), Path(name).read_bytes()
    sizes, refusals = {*range(16, len(raw), len(raw) // 12), *range(len(raw) - 5, len(raw))}, []
    for size in sizes:
        Path(name).write_bytes(raw[:size])
        try:
            cut = jl.read_grid(name, "v" if name.endswith(".nc") else None)
        except (ValueError, OSError) as error:
            refusals.append(str(error))
        else:
            assert_array_equal(cut.values, whole.values)
            assert cut.crs == whole.crs
    assert sum(message in refusal for refusal in refusals) > len(sizes) / 2
    return whole


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_classic_netcdf(kind, records):
    with netCDF4.Dataset("a.nc", "w", format=f"NETCDF3_{kind}") as file:
        file.setncatts({"title": "odd", "numbers": np.int16([1, 2, 3])})
        file.createDimension("t", None if records else 21)
        file.createDimension("x", 7)
        if records == 2:
            file.createVariable("t", "i2", ("t",))[:] = np.arange(21)
        file.createVariable("v", "i2", ("t", "x"))[:] = VALUES
    assert_array_equal(require_refusal_or_the_same("a.nc", "cut short").values, VALUES)


def test_classic_netcdf_of_another_writer():
    with scipy.io.netcdf_file("a.nc", "w") as file:
        file.createDimension("t", None)
        file.createDimension("x", 7)
        file.createVariable("v", "h", ("t", "x"))[:] = VALUES
    assert_array_equal(require_refusal_or_the_same("a.nc", "cut short").values, VALUES)


@pytest.mark.parametrize("options", [{}, {"BIGTIFF": "YES", "ENDIANNESS": "BIG"}])
@pytest.mark.parametrize("last", ["values", "scale", "mask"])
def test_geotiff(options, last):
    place = rasterio.Affine(30, 0, 0, 0, -30, 0)
    with rasterio.open(
        "a.tif", "w", "GTiff", 7, 21, 1, "EPSG:32633", place, "int16", **options
    ) as r:
        r.write(VALUES, 1)
    with rasterio.open("a.tif", "r+") as raster:
        if last == "scale":
            raster.scales = [0.5]
        if last == "mask":
            raster.write_mask(VALUES > 500)
    expected = {
        "values": VALUES,
        "scale": VALUES / 2,
        "mask": np.where(VALUES > 500, VALUES, np.nan),
    }
    assert_array_equal(require_refusal_or_the_same("a.tif", "cut short").values, expected[last])


@pytest.mark.parametrize(
    ("name", "word"), [("a.npy", "cut short"), ("a.npz", "damaged"), ("a.nc", "HDF")]
)
def test_the_other_binary_formats(name, word):
    if name == "a.npy":
        np.save(name, VALUES)
    else:
        jl.write_grid(name, xr.DataArray(VALUES, name="v"))
    assert_array_equal(require_refusal_or_the_same(name, word).values, VALUES)


@pytest.mark.parametrize("compressors", ["auto", None])
def test_a_cut_chunk_of_zarr(compressors):
    zarr.create_array("a.zarr", data=VALUES, chunks=(8, 7), compressors=compressors)
    os.truncate("a.zarr/c/1/0", 40)
    with pytest.raises(ValueError, match="cut short"):
        jl.read_grid("a.zarr")


def test_an_absent_chunk_is_a_gap_or_is_named():
    zarr.create_array("zeros.zarr", data=VALUES, chunks=(8, 7))
    os.remove("zeros.zarr/c/2/0")
    with pytest.warns(RuntimeWarning, match="1 of the array's 3 chunks .* read as 0"):
        jl.read_grid("zeros.zarr")
    jl.write_grid("gaps.zarr", xr.DataArray(VALUES).chunk(8))
    os.remove("gaps.zarr/value/2.0")
    assert np.isnan(jl.read_grid("gaps.zarr").values).sum() == 5 * 7


ESRI = "ncols 7\nnrows 21\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


@pytest.mark.parametrize(
    ("head", "separator", "mark"), [("", ",", "."), ("", ";", ","), (ESRI, " ", ".")]
)
def test_text_that_ends_within_a_number(head, separator, mark):
    lines = [separator.join(f"{v / 7:.2f}".replace(".", mark) for v in row) for row in VALUES]
    text = head + "\n".join(lines)
    Path("a.txt").write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert jl.read_grid("a.txt").shape == VALUES.shape
    for lost in 1, 4:
        Path("a.txt").write_text(text[:-lost])
        with pytest.warns(RuntimeWarning, match="If it was cut short"):
            jl.read_grid("a.txt")


def test_an_absent_shard_is_named():
    zarr.create_array("a.zarr", data=VALUES, chunks=(2, 2), shards=(16, 6))
    assert_array_equal(jl.read_grid("a.zarr").values, VALUES)
    os.remove("a.zarr/c/0/0")
    with pytest.warns(RuntimeWarning, match="24 of the array's"):
        jl.read_grid("a.zarr")


def test_a_store_that_lost_its_scale_is_refused():
    packing = {"v": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    xr.DataArray(VALUES / 2, name="v").to_zarr("a.zarr", zarr_format=2, encoding=packing)
    os.remove("a.zarr/v/.zattrs")
    for name in "a.zarr", "a.zarr/v":
        with pytest.raises(ValueError, match="v/.zattrs is lost"):
            jl.read_grid(name)
