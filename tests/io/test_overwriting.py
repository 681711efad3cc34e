"""What an output replaces, and that all it says of its values is true."""

import csv
import os
import threading
from pathlib import Path

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
VALUES = ref.noise(7, 4)
RAIN = xr.DataArray(VALUES, {"lat": np.arange(7.0), "lon": np.arange(4.0)}, name="rain")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLATTICE_CACHE", "")


def predicted(x):
    """Return a prediction that lies above the data."""
    source = jl.read_grid(x) if isinstance(x, str) else jl.fill(x).source
    return jl.Prediction(source.values + 0.5, np.ones(source.shape), np.int32(0), source)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("other", ["wind", "rain_std", "group", "notes.txt"])
def test_a_store_that_holds_more_is_refused_and_left_whole(other, zarr_format, capsys):
    options = {"zarr_format": zarr_format, "consolidated": False}
    RAIN.to_zarr("a.zarr", **options)
    if other == "notes.txt":
        Path("a.zarr/notes.txt").write_text("mine")
    else:
        RAIN.rename(other).to_zarr("a.zarr", mode="a", group=other * (other == "group"), **options)
    before = contents("a.zarr")
    with pytest.raises(ValueError, match=rf"would erase .*\({other}\)"):
        jl.write_grid("a.zarr", RAIN)
    assert contents("a.zarr") == before
    if other == "wind":
        RAIN.to_netcdf("in.nc")
        assert main(["fill", "in.nc", "-o", "a.zarr"]) == 1
        assert "(wind)" in capsys.readouterr().err
        assert contents("a.zarr") == before


def test_a_variable_replaces_itself_with_its_coordinates_and_errors():
    jl.write_grid("a.zarr", predicted(RAIN.assign_coords(height=2.0)))
    jl.write_grid("a.zarr", RAIN[:3].rename(lat="y"))
    assert_array_equal(jl.read_grid("a.zarr").values, VALUES[:3])
    assert {*xr.open_zarr("a.zarr").variables} == {"rain", "y", "lon"}


@pytest.mark.parametrize("exists", [True, False])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr", ".npz", ".tsv"])
def test_a_link_is_written_through(suffix, exists):
    os.mkdir("elsewhere")
    link, target = Path(f"latest{suffix}"), Path(f"elsewhere/real{suffix}")
    if exists:
        jl.write_grid(target, 0 * VALUES)
    link.symlink_to(target)
    jl.write_grid(link, VALUES)
    assert link.is_symlink()
    assert_allclose(jl.read_grid(target).values, VALUES)
    assert os.listdir("elsewhere") == [target.name]


def test_a_pipe_is_never_replaced():
    heard = []
    for name in "a.csv", "a.nc":
        os.mkfifo(name)
    reader = threading.Thread(target=lambda: heard.extend(Path("a.csv").read_text().split()))
    reader.start()
    jl.write_grid("a.csv", [1.5, 2.5])
    reader.join()
    assert heard == ["axis0,value", "0,1.5", "1,2.5"]
    with pytest.raises(ValueError, match="not a pipe"):
        jl.write_grid("a.nc", VALUES)
    assert Path("a.csv").is_fifo() and Path("a.nc").is_fifo()


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("overviews", ["TIFF_USE_OVR", "USE_RRD"])
def test_the_side_files_of_an_earlier_raster_go_and_no_others(overviews, is_chunked):
    new, place = 3 + ref.noise(40, 24), rasterio.Affine(2, 0, 0, 0, -2, 0)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, **{overviews: True}):
        with rasterio.open("a.tif", "w", "GTiff", 24, 40, 1, None, place, "float32") as old:
            old.write(np.zeros((40, 24)), 1)
        with rasterio.open("a.tif", "r+") as old:
            old.build_overviews([2])
            old.write_mask(np.eye(40, 24, dtype=bool))
    scale = '<PAMDataset><PAMRasterBand band="1"><Scale>10</Scale></PAMRasterBand></PAMDataset>'
    Path("a.tif.aux.xml").write_text(scale)
    assert len(os.listdir()) >= 4
    Path("a.tif.txt").write_text("mine")
    jl.write_grid("a.tif", da.from_array(new, 16) if is_chunked else new)
    assert sorted(os.listdir()) == ["a.tif", "a.tif.txt"]
    assert_array_equal(jl.read_grid("a.tif").values, new)
    Path("a.aux").write_text(r"\relax % a.tif")
    jl.write_grid("a.tif", new)
    assert Path("a.aux").exists()


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("chunks", [None, 3])
def test_a_range_in_packed_units_is_not_written(name, chunks):
    packed = RAIN.assign_attrs(valid_min=np.int16(-3000), valid_max=np.int16(3000), units="Pa")
    packed = packed.copy(data=1e5 + VALUES)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1e5, "_FillValue": -32768}
    packed.to_netcdf("in.nc", encoding={"rain": packing})
    with xr.open_dataarray("in.nc", chunks=chunks) as source:
        jl.write_grid(name, source)
    assert_allclose(jl.read_grid(name).values, 1e5 + VALUES, atol=0.006)
    with xr.open_dataarray(name) as written:
        assert written.attrs == {"units": "Pa"}


def test_only_attributes_that_still_hold_are_written():
    always = {"long_name": "class", "valid_min": 0.0}
    of_the_data = {"valid_max": 2.0, "flag_values": [0, 1, 2], "flag_meanings": "a b c"}
    never = {"actual_range": [0, 9], "cell_measures": "area: size", "STATISTICS_MEAN": 7}
    x = RAIN.copy(data=np.arange(28.0).reshape(7, 4) % 3).assign_attrs(always | of_the_data | never)
    x["lat"].attrs = {"units": "degrees_north", "climatology": "limits", "valid_range": [0, 3]}
    for result, expected in (x, always | of_the_data), (predicted(x), always):
        jl.write_grid("a.nc", result)
        with netCDF4.Dataset("a.nc") as file:
            assert {*file["rain"].ncattrs()} == {*expected, "_FillValue"}
            assert file["lat"].ncattrs() == ["units"]
            assert not np.ma.is_masked(file["rain"][:])


def test_the_declared_version_of_cf_has_the_types_in_the_file():
    jl.write_grid("a.nc", pd.Series([1.0, 2.0], pd.Index([2**40, 2**40 + 1], name="step")))
    with netCDF4.Dataset("a.nc") as file:
        assert (file["step"].dtype, file.Conventions) == (np.int64, "CF-1.9")


TEXT = st.text('ab=+@ \r\n\t;,"\x0b\x85\u2028', min_size=1, max_size=6)


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".tsv", "\t")])
@given(labels=st.lists(TEXT, min_size=2, max_size=4, unique=True), name=TEXT)
def test_a_label_stays_one_cell_of_text(suffix, separator, labels, name):
    labels = [*labels, "x\r@SUM(A1)"]
    jl.write_grid(f"a{suffix}", pd.Series(1.0, pd.Index(labels, name="site"), name=name))
    with open(f"a{suffix}", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file, delimiter=separator)
    assert [row[1:] for row in rows] == [["1.0"]] * len(labels)
    cells = [header[1], *(row[0] for row in rows)]
    assert [cell.removeprefix("'") for cell in cells] == [name, *labels]
    assert not any(cell.lstrip().startswith(("=", "+", "@")) for cell in cells)


def test_a_coordinate_that_would_be_lost_and_a_note_beside_a_lone_array_are_kept():
    RAIN.to_dataset().assign_coords(height=("station", [3.0, 4])).to_zarr("a.zarr", zarr_format=2)
    with pytest.raises(ValueError, match=r"\(height\)"):
        jl.write_grid("a.zarr", RAIN)
    da.from_array(VALUES, 3).to_zarr("b.zarr")
    jl.write_grid("b.zarr", RAIN)
    da.from_array(VALUES, 3).to_zarr("c.zarr")
    Path("c.zarr/README").write_text("mine")
    with pytest.raises(ValueError, match=r"\(README\)"):
        jl.write_grid("c.zarr", RAIN)


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
def test_chunks_are_not_read_from_a_file_that_is_now_packed_otherwise(name):
    jl.write_grid(name, xr.DataArray(VALUES, attrs={"scale_factor": 0.5}))
    lazy = jl.read_grid(name, chunks=3)
    jl.write_grid(name, lazy)
    assert_array_equal(jl.read_grid(name).values, VALUES / 2)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        lazy.values.compute()


def test_unsigned_bytes_keep_their_values():
    stored = np.uint8([[200, 3], [255, 128]]).view(np.int8)
    jl.write_grid(
        "a.nc", xr.DataArray(stored, attrs={"_Unsigned": "true", "_FillValue": np.int8(-1)})
    )
    assert_array_equal(jl.read_grid("a.nc").values, [[200, 3], [np.nan, 128]])
