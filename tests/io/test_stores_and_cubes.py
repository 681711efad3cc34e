"""Zarr with no names for its axes, and cubes in a GeoTIFF."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import reference as ref
import rioxarray
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
COUNTS = np.arange(60).reshape(3, 5, 4) % 7
DAYS = pd.date_range("2024-02-28", periods=3)
PLACE = rasterio.Affine(30, 0, 1000, 0, -30, 9000)
CUBE = xr.DataArray(
    ref.noise(3, 5, 4),
    {"time": DAYS, "lat": 54.0 - np.arange(5), "lon": np.arange(4.0)},
    name="rain",
    attrs={"units": "mm"},
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunks", [None, 2])
def test_a_store_that_is_one_array_keeps_its_zeros(zarr_format, chunks):
    zarr.create_array("hits.zarr", data=COUNTS, zarr_format=zarr_format, fill_value=0)
    grid = jl.read_grid("hits.zarr", select={"axis0": 1}, chunks=chunks)
    assert (grid.name, grid.axes) == ("hits", ("axis1", "axis2"))
    assert_array_equal(grid.values, COUNTS[1])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_vectors_label_the_unnamed_axes_in_any_group(zarr_format):
    group = zarr.create_group("a.zarr", zarr_format=zarr_format).create_group("inner")
    for name, data in {"hits": COUNTS[0], "lon": [1, 2, 3, 5], "lat": 9 - np.arange(5.0)}.items():
        group.create_array(name, data=np.array(data))
    grid = jl.read_grid("a.zarr")
    assert (grid.name, grid.axes) == ("hits", ("lat", "lon"))
    assert_array_equal(grid.values, np.insert(COUNTS[0].astype(float), 3, np.nan, axis=1))


def test_a_named_array_keeps_its_labels_beside_an_unnamed_one_and_by_its_own_path():
    stored = CUBE.where(CUBE > 0)
    stored.to_zarr("a.zarr", zarr_format=2, encoding={"rain": {"_FillValue": -5.0}})
    zarr.open_group("a.zarr", use_consolidated=False).create_array("extra", data=COUNTS[0])
    for grid in jl.read_grid("a.zarr", "rain"), jl.read_grid("a.zarr/rain"):
        xr.testing.assert_identical(grid.to_xarray(), stored)
    assert_array_equal(jl.read_grid("a.zarr", "extra").values, COUNTS[0])


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_cube_has_a_band_for_each_date(order, chunks):
    cube = CUBE.sortby("lat").transpose(*order)
    jl.write_grid("a.tif", cube.chunk(chunks) if chunks else cube)
    with rasterio.open("a.tif") as raster:
        assert raster.descriptions == ("2024-02-28", "2024-02-29", "2024-03-01")
        assert (raster.xy(0, 0), raster.crs.to_epsg(), raster.units) == ((0, 54), 4326, ("mm",) * 3)
        assert_array_equal(raster.read(), CUBE)
    with rioxarray.open_rasterio("a.tif") as other:
        assert_array_equal(other, CUBE)
    grid = jl.read_grid("a.tif", chunks=chunks)
    assert (grid.name, grid.axes) == ("rain", ("time", "y", "x"))
    assert_array_equal(grid.values, CUBE)
    assert_array_equal(grid.coordinates[0], DAYS)
    for options in {"value": 2}, {"value": "2024-02-29"}, {"select": {"time": "2024-02-29"}}:
        assert_array_equal(jl.read_grid("a.tif", **options, chunks=chunks).values, CUBE[1])


@pytest.mark.parametrize(
    "labels",
    [
        xr.date_range("0850-02-29", periods=3, calendar="360_day", use_cftime=True),
        pd.date_range("2024-01-01", periods=3, freq="90min"),
        pd.to_timedelta([0, 6, 12], "h"),
        [0.5, 1.0, 1.5],
        ["01", "02", "10"],
    ],
)
def test_the_bands_of_a_prediction_read_back_with_their_labels(labels):
    source = jl.fill(CUBE.assign_coords(time=labels).rename(time="step")).source
    jl.write_grid("a.tif", jl.Prediction(source.values, 4.0 + COUNTS, np.int32(0), source))
    for name, expected in ("rain", CUBE), ("rain_std", np.sqrt(4.0 + COUNTS)):
        found = jl.read_grid("a.tif", name).to_xarray()
        assert_allclose(found, expected)
        is_span = isinstance(labels, pd.TimedeltaIndex)
        assert_array_equal(found["step"], [0, 6, 12] if is_span else labels)
        assert not is_span or found["step"].attrs["units"] == "hours"


def stack(descriptions, scales=(1, 1, 1)):
    with rasterio.open("a.tif", "w", "GTiff", 4, 5, 3, "EPSG:32633", PLACE, "int16", 6) as raster:
        raster.write(COUNTS)
        raster.descriptions, raster.scales = descriptions, scales
    return "a.tif"


@pytest.mark.parametrize("form", ["%Y-%m-%d", "NDVI_%Y_%m_%d", "%Y%m%d_NDVI", "%d %b %Y"])
@pytest.mark.parametrize("scales", [(2, 2, 2), (1, 0.5, 4)])
def test_bands_that_are_named_for_dates_are_a_cube(form, scales):
    days = pd.to_datetime(["2023-05-01", "2023-05-17", "2023-06-18"])
    grid = jl.read_grid(stack(days.strftime(form), scales))
    expected = np.where(COUNTS == 6, np.nan, COUNTS) * np.reshape(scales, (3, 1, 1))
    assert_array_equal(grid.values, np.insert(expected, 2, np.nan, axis=0))
    assert (grid.spacing, grid.metadata.transform) == ((16, 30, 30), PLACE[:6])


def test_a_cube_that_gdal_made_of_netcdf():
    CUBE.to_netcdf("a.nc")
    rasterio.shutil.copy("a.nc", "a.tif", driver="GTiff")
    grid = jl.read_grid("a.tif")
    assert_array_equal(grid.values, CUBE)
    assert_array_equal(grid.coordinates[0], DAYS)


def test_what_is_no_cube_is_refused():
    for descriptions in ["red", "green", "blue"], ["2024-01-01", "2024-01-01", "2024-01-02"]:
        with pytest.raises(ValueError, match="holds 3 fields"):
            jl.read_grid(stack(descriptions))
    with pytest.raises(ValueError, match="holds one map, or a band"):
        jl.write_grid("b.tif", CUBE.expand_dims(level=[1, 2]))
    with pytest.raises(ValueError, match="70,000 bands"):
        jl.write_grid("b.tif", np.zeros((70_000, 2, 2)))


@pytest.mark.parametrize("place", [PLACE, rasterio.Affine(3, 1, 10, 1, -3, 20)])
@pytest.mark.parametrize("count", [1, 3])
def test_what_rioxarray_opens_is_written_as_it_was(place, count):
    with rasterio.open("a.tif", "w", "GTiff", 4, 5, count, "EPSG:32633", place, "int16") as raster:
        raster.write(COUNTS[:count])
    with rioxarray.open_rasterio("a.tif") as source:
        jl.write_grid("b.tif", source.expand_dims(time=DAYS[:1]))
    with rasterio.open("b.tif") as raster:
        assert_allclose(raster.transform, place)
        assert_array_equal(raster.read(), COUNTS[:count])


def test_format_3_keeps_its_mark_for_a_gap_in_a_lone_array():
    stored = CUBE.where(CUBE > 0)
    stored.to_zarr(
        "a.zarr", zarr_format=3, consolidated=False, encoding={"rain": {"_FillValue": -1.0}}
    )
    assert_array_equal(jl.read_grid("a.zarr/rain").values, stored)


def test_codes_are_found_before_bands_are_scaled_each_in_its_way():
    scales = np.array([1, 0.5, 4])
    name = stack(DAYS.strftime("%F"), scales)
    expected = np.where(COUNTS < 5, COUNTS, np.nan) * scales[:, None, None]
    assert_array_equal(jl.read_grid(name, missing=[5]).values, expected)
    part = jl.read_grid(name, missing=[5], select={"time": 2}, chunks=2)
    assert_array_equal(part.values, expected[2])
    with warnings.catch_warnings(action="ignore"), rioxarray.open_rasterio(name) as source:
        jl.write_grid("b.tif", source)
    assert_array_equal(jl.read_grid("b.tif", 3, missing=[5]).values, expected[2])


def test_a_band_goes_before_a_cube_and_no_band_is_left_out_unasked():
    name = stack(["NDVI", "NDVI_2020_01_01", "NDVI_2020_01_02"])
    assert jl.read_grid(name, "NDVI").shape == (5, 4)
    with pytest.raises(ValueError, match="holds 3 fields"):
        jl.read_grid(stack(["T_2020-01-01_06h", "T_2020-01-02_06h", "T_2020-01-02_18h"]))


def test_a_single_date_or_band_reads_back_as_a_map():
    jl.write_grid("a.tif", CUBE[:1])
    with rasterio.open("a.tif") as raster:
        assert raster.descriptions == ("rain 2024-02-28",)
    jl.write_grid("a.csv", CUBE[0].drop_vars("time").sortby("lat").expand_dims(band=[1]))
    assert_array_equal(jl.read_grid("a.tif").values, CUBE[0])
    assert_allclose(jl.read_grid("a.csv").values, CUBE[0, ::-1])
