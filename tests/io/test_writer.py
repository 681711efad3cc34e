"""Files that are written, as rasterio, xarray and rioxarray read them."""

import os

import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
VALUES = np.where(np.arange(30).reshape(6, 5) == 7, np.nan, 1000 + ref.noise(6, 5))
NORTH_UP = rasterio.Affine(89.994067349451157, 0, 288776.25000080315, 0, -30.1, 9120760.750028737)
TRANSFORMS = [NORTH_UP, rasterio.Affine(-3, 0, 10, 0, 2, 20), rasterio.Affine(3, 1, 10, 1, -3, 20)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raster(transform=NORTH_UP, crs="EPSG:32725"):
    with rasterio.open("in.tif", "w", "GTiff", 5, 6, 1, crs, transform, "float64", np.nan) as file:
        file.write(VALUES, 1)
        file.units, file.descriptions = ["m"], ["height"]
    return "in.tif"


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("through", ["in.tif", "a.nc", "a.zarr"])
def test_a_filled_raster_lies_exactly_on_its_input(transform, through):
    grid = jl.read_grid(raster(transform))
    jl.write_grid(through, grid)
    jl.write_grid("out.tif", jl.krige(jl.models.white_noise(2)(sigma=2), jl.read_grid(through)))
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (transform, 32725)
        assert (file.descriptions, file.units) == (("height", "height_std"), ("m", "m"))
        mean, std = file.read()
    gap = np.isnan(VALUES)
    assert_array_equal(mean[~gap], VALUES[~gap])
    assert_allclose(mean[gap], np.nanmean(VALUES))
    assert_allclose(std, np.where(gap, 2 * (30 / 29) ** 0.5, 0))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_rioxarray_finds_the_projection(name):
    jl.write_grid(name, jl.read_grid(raster()))
    with (
        xr.open_dataset(name, decode_coords="all") as dataset,
        rioxarray.open_rasterio("in.tif") as source,
    ):
        assert dataset["height"].rio.crs.to_epsg() == 32725
        assert_allclose(dataset.rio.transform(), NORTH_UP)
        assert_allclose(dataset["y"], source["y"], rtol=1e-15)


def test_a_part_of_a_raster_keeps_its_place():
    with rioxarray.open_rasterio(raster()) as source:
        part = source[0, 1::2, 2:].load()
    for x in part, jl.read_grid("in.tif", select={"y": slice(1, None, 2), "x": slice(2, None)}):
        jl.write_grid("out.tif", x)
        with rasterio.open("out.tif") as file:
            assert_array_equal(file.read(1), VALUES[1::2, 2:])
            assert_allclose(file.xy(1, 1), rasterio.transform.xy(NORTH_UP, 3, 3), rtol=1e-13)


def test_a_map_from_elsewhere_is_turned_north_up():
    x = xr.DataArray(VALUES, {"lon": [357.0, 358, 359, 0, 1, 2], "lat": 0.5 * np.arange(5)})
    jl.write_grid("out.tif", x)
    with rasterio.open("out.tif") as file:
        assert (file.crs.to_epsg(), file.res, file.xy(0, 0)) == (4326, (1, 0.5), (-3, 2))
        assert_array_equal(file.read(1), VALUES.T[::-1])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "time",
    [
        {"units": "hours since 1900-01-01", "calendar": "standard"},
        {"units": "days since 0850-01-01", "calendar": "360_day"},
        {"units": "months since 1960-01-01"},
    ],
)
def test_a_cube_keeps_its_coordinates_units_and_calendar(name, time):
    coords = {
        "time": ("time", np.int32([58, 59, 60]), time),
        "lat": ("lat", np.float32([10.1, 10.0]), {"units": "degrees_north"}),
        "lon": ("lon", [0.1, 1.1, 358.1, 359.1], {"units": "degrees_east"}),
        "height": 2.0,
    }
    cube = xr.DataArray(ref.noise(3, 2, 4), coords, ("time", "lat", "lon"), "tas", {"units": "K"})
    cube.to_netcdf("in.nc")
    jl.write_grid(name, jl.read_grid("in.nc"))
    with xr.open_dataset(name, decode_times=False) as dataset:
        xr.testing.assert_identical(dataset["tas"], cube)
        assert [dataset[key].dtype for key in coords] == [cube[key].dtype for key in coords]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.npz", "a.nc", "a.zarr"])
def test_what_is_written_reads_back(name):
    days = pd.date_range("2020-02-26", periods=6, name="date")
    jl.write_grid(name, xr.DataArray(VALUES, {"date": days, "x": 2.5 * np.arange(5)}, name="t_ha"))
    grid = jl.read_grid(name)
    assert_array_equal(grid.values, VALUES)
    assert_array_equal(grid.coordinates[0], days)
    assert (grid.axes, grid.spacing, grid.name) == (("date", "x"), (1, 2.5), "t_ha")


def test_names_that_netcdf_forbids():
    jl.write_grid("a.nc", pd.Series([1.0, 2], name="yield (t/ha)"))
    assert jl.read_grid("a.nc").name == "yield (t_ha)"


def test_refusals_and_failures_leave_what_was_there(monkeypatch):
    os.mkdir("mine.zarr")
    for name, x, message in [
        ("a.png", VALUES, "must end in"),
        ("a.tif", ref.noise(2, 3, 4, 2), "holds one map"),
        ("mine.zarr", VALUES, "is no Zarr store"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.write_grid(name, x)

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    for name, method in ("a.zarr", "to_zarr"), ("a.nc", "dump_to_store"):
        jl.write_grid(name, 0 * VALUES)
        jl.write_grid(name, VALUES)
        monkeypatch.setattr(xr.Dataset, method, fail)
        with pytest.raises(OSError, match=f"No space.*{name}"):
            jl.write_grid(name, 2 * VALUES)
        assert_array_equal(jl.read_grid(name).values, VALUES)
    assert sorted(os.listdir()) == ["a.nc", "a.zarr", "mine.zarr"]


@pytest.mark.parametrize("transform", [NORTH_UP, TRANSFORMS[2]])
@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_a_cut_or_turned_map_does_not_keep_a_stale_transform(transform, name):
    jl.write_grid("whole.nc", jl.read_grid(raster(transform)))
    whole = jl.read_grid("whole.nc").to_xarray()
    cut = jl.read_grid("whole.nc", select=dict.fromkeys(whole.dims, slice(2, None)))
    for x in cut, whole[2:, 2:], whole[::-2, 1:], whole[3:4], whole.T:
        jl.write_grid(name, x)
        grid = jl.read_grid(name)
        if grid.ndim == 2 and grid.metadata.transform:
            y, x = grid.metadata.transform.centres(*np.argwhere(grid.values == VALUES[3, 4])[0])
            assert_allclose([x, y], rasterio.transform.xy(transform, 3, 4), rtol=1e-12)
        else:
            assert name == "out.nc" and x is not cut


def test_a_rotated_pole_is_not_taken_for_the_true_one():
    coords = {
        name: (name, np.arange(n), {"units": "degrees"}) for name, n in (("rlat", 6), ("rlon", 5))
    }
    jl.write_grid("out.tif", xr.DataArray(VALUES, coords))
    assert jl.read_grid("out.tif").crs is None


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
def test_plain_formats_keep_each_value_at_its_coordinates(name):
    square = xr.DataArray(VALUES[2:5, :3], {"lon": [10.0, 11, 12], "lat": [50.0, 51, 52]}, name="v")
    jl.write_grid(name, square)
    assert_array_equal(jl.read_grid(name).to_xarray().transpose("lon", "lat"), square)
    jl.write_grid(name, pd.Series(VALUES[0], 3 + np.arange(5) / 2))
    assert_array_equal(jl.read_grid(name).coordinates[0], 3 + np.arange(5) / 2)
