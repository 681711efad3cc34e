import io
import pickle
import sys

import case_studies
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

VALUES = np.array([[1.5, -2.25, 1300.5], [4.0, np.nan, 6.125]])
LONG = "row,col,größe\n1,1,1.5\n1,2,-2.25\n1,3,1300.5\n2,1,4\n2,2,\n2,3,6.125\n"
GERMAN = LONG.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.txt"

    def read(content, *value, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jl.read_grid(path, *value, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        LONG,
        *(LONG.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        LONG.replace("\n", "\r"),
        LONG.replace(",", "\t"),
        LONG.replace("2,2,", "2,2,NA").replace(",", "   "),
        LONG.replace("2,2,\n", ""),
        LONG.replace("2,2,", "2,2,#N/A").replace("-", "−"),
        LONG.replace("row,col", "ROW , Col"),
        LONG.replace("\n", ",\n") + ",,,\n\n",
        LONG.replace("1300.5", '"1,300.5"'),
        LONG.replace("größe\n", "größe\n,,(kg)\n\n"),
        "Trial of 1911\n\n# plots\n" + LONG + "Source: the farm\n",
        "Year,1911,\n" + LONG,
        GERMAN.replace("1300", "1.300"),
        "sep=;\n" + GERMAN,
        pd.read_csv(io.StringIO(LONG)).iloc[::-1, ::-1].to_csv(),
    ],
)
def test_a_long_table_as_people_save_it(read, content):
    for grid in read(content), read(content, "GRÖSSE"):
        assert_array_equal(grid.values, VALUES)
        assert_array_equal(grid.coordinates[1], [1, 2, 3])


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2.25,1300.5\n4,,6.125\n",
        " 1.5e0 -2.25 1300.5\n 4 nan 6.125\n",
        "1,5;-2,25;1300,5\n4;NA;6,125\n",
        ",10,20,30\n5,1.5,-2.25,1300.5\n4,4,,6.125\n",
        "y\\x,10,20,30\n5,1.5,-2.25,1300.5\n4,4,,6.125\n",
        "V1,V2,V3\n1.5,-2.25,1300.5\n4,,6.125\n",
        '"V1" "V2" "V3"\n"1" 1.5 -2.25 1300.5\n"2" 4 NA 6.125\n',
        "row,c1,c2,c3\na,1.5,-2.25,1300.5\nb,4,,6.125\n",
        "1 1 1.5\n1 2 -2.25\n1 3 1300.5\n2 1 4\n2 2 NA\n2 3 6.125\n",
    ],
)
def test_matrices_and_tables_with_no_header(read, content):
    assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_a_single_letter_shows_the_encoding(read, encoding):
    for name in "T (°C)", "µg", "año", "Blüte", "d’été", "€", "m²", "nedbør":
        assert read(f"t,{name}\n1,2\n2,5\n3,4\n\x1a".encode(encoding)).name == name
    lines = "".join(f"{t},{t % 7}\n" for t in range(30_000))
    late = read(f"t,v\n{lines}30000,1\u00a0300\n30001,–\n".encode(encoding))
    assert_array_equal(late.values[-3:], [29_999 % 7, 1300, np.nan])


def test_other_code_pages_and_what_is_no_text(read):
    content = "t,урожай\n1,2\n2,5\n3,4\n".encode("cp1251")
    assert_array_equal(read(content).values, [2, 5, 4])
    assert read(content, encoding="cp1251").name == "урожай"
    for encoding, message in ("utf-8", "not a table of text in utf-8"), ("x", "unknown encoding"):
        with pytest.raises(ValueError, match=message):
            read(content, encoding=encoding)
    with pytest.raises(ValueError, match="not a table of text"):
        read(bytes(range(256)))


def test_series(read):
    for content in (
        "v\n1.5\nNA\n3\n",
        'v\n1,5\n""\n3\n',
        "1.5\nnan\n3",
        "year,v\n2001,3\n1999,1.5\n2000,\n",
    ):
        assert_array_equal(read(content).values, [1.5, np.nan, 3])
    monthly = read("date,v\n2020-01-31,1\n2020-02-29,2\n2020-04-30,4\n")
    assert_array_equal(monthly.values, [1, 2, np.nan, 4])
    assert str(monthly.coordinates[0][2]).startswith("2020-03")


@given(st.floats(-180, 180), st.floats(0.02, 3), st.integers(0, 100))
def test_rounded_coordinates_in_any_order(read, start, step, seed):
    x = ref.noise(6, 9)
    rows, cols = np.indices(x.shape)
    table = pd.DataFrame(
        {
            "lon": (start + step * cols).ravel().round(3),
            "lat": (50 - rows / 3).ravel().round(2),
            "t2m": x.ravel(),
        }
    )
    grid = read(table[cols.ravel() != 4].sample(frac=1, random_state=seed).to_csv(index=False))
    assert_allclose(grid.values, np.where(cols == 4, np.nan, x)[::-1])
    assert_allclose(grid.spacing, [1 / 3, step], atol=3e-3)
    assert grid.axes == ("lat", "lon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("row,col,a,b\n1,1,2,3\n1,2,4,5\n", r"2 columns of numbers \(a, b\)"),
        (LONG + "1,2,7\n", "line 8 is a duplicate of the cell on line 3"),
        (LONG.replace("1.5", "about 1.5"), "line 2: 'about 1.5'"),
        (LONG.replace("2,1,4", "2,1"), "line 5 has 2 cells"),
        (LONG.replace("2,1,4", ",1,4"), "line 5: the coordinate 'row' is missing"),
        (LONG.replace("2,2,", "2,2,-9999"), r"line 6: -9999 .*missing=\[-9999\]"),
        ("row;col;v\n1;1;1,234\n1;2;5,678\n", "line 2: '1,234' may have a decimal mark"),
        (GERMAN.replace("6,125", "6.1"), "line 7: '6.1'"),
        ("1,5\n2,25\n3,75\n", "one number or two"),
        ("v\n1\n\n2\n", "line 3 is empty"),
        ("v\n#DIV/0!\n1\n2\n", "line 2: '#DIV/0!'"),
        ("x,y,v\n0.11,0.52,1\n0.37,0.13,2\n0.93,0.77,3\n", "grid_points"),
        ("row,col,v\n1,1,1\n2,2,2\n90000,90000,3\n", "grid_points"),
        ("", "no table"),
        (pickle.dumps([1.0]), "pickle"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_what_is_ambiguous_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert_array_equal(read(LONG.replace("2,2,", "2,2,-9999"), missing=[-9999]).values, VALUES)
    assert read(LONG.replace("2,2,", "2,2,-9999"), missing=[]).values[1, 1] == -9999
    assert_array_equal(read(LONG, axes=["col", "row"]).values, VALUES.T)
    assert_array_equal(read("1,5\n2,25\n", decimal=",").values, [1.5, 2.25])
    assert read("1 2 3 4\n5 9 2 7\n", layout="plain").shape == (2, 4)
    with pytest.raises(ValueError, match="limit is 268,435,456"):
        read("row,col,v\n1,1,1\n2,2,2\n90000,90000,3\n", layout="long")


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def test_workbooks(read, monkeypatch):
    content = saved(
        pd.read_csv(io.StringIO(LONG)).to_excel,
        index=False,
        startrow=2,
        startcol=1,
        engine="openpyxl",
    )
    assert_array_equal(read(content).values, VALUES)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install '.\[io\]'"):
        read(content)


def test_numpy_files(read):
    assert_array_equal(read(saved(np.save, VALUES)).values, VALUES)
    grid = read(saved(np.savez, lon=[1, 2, 3], lat=[8.5, 8], train=VALUES))
    assert (grid.axes, grid.spacing, grid.coordinates[0].tolist()) == (
        ("lat", "lon"),
        (0.5, 1),
        [8.5, 8],
    )
    assert_array_equal(grid.values, VALUES)
    with pytest.raises(ValueError, match=r"2 fields \(a, b\)"):
        read(saved(np.savez, a=VALUES, b=VALUES))
    with pytest.raises(ValueError, match="no pickle"):
        read(saved(np.save, np.array([{}, 1])))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with pytest.raises(ValueError, match="limit is"):
        read(saved(np.lib.format.write_array_header_1_0, header))


def test_netcdf_with_scale_offset_and_fill(tmp_path):
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        for name, points in ("time", [0]), ("lat", [9.5, 9]), ("lon", [1, 2, 3]):
            file.createDimension(name, len(points))
            file.createVariable(name, "f4", (name,))[:] = points
        packed = file.createVariable("t", "i2", ("time", "lat", "lon"), fill_value=-32000)
        packed.setncatts({"scale_factor": 0.125, "add_offset": 10.0})
        packed.set_auto_maskandscale(False)
        packed[0] = np.nan_to_num((VALUES - 10) * 8, nan=-32000).astype("i2")
    grid = jl.read_grid(tmp_path / "packed.nc")
    assert_array_equal(grid.values, VALUES)
    assert_array_equal(grid.coordinates[0], [9.5, 9])


def test_geotiff_and_ascii(tmp_path, read):
    shape = {
        "height": 2,
        "width": 3,
        "count": 1,
        "transform": rasterio.Affine(30, 0, 1000, 0, -30, 500),
    }
    with rasterio.open(
        tmp_path / "dem.tif", "w", "GTiff", dtype="int16", nodata=-1, **shape
    ) as file:
        file.write(np.nan_to_num((VALUES - 10) * 8, nan=-1).astype("int16"), 1)
        file.scales, file.offsets = [0.125], [10]
    text = "ncols 3\nnrows 2\nxllcorner 1000\nyllcorner 440\ncellsize 30\nNODATA_value -9999\n"
    text += "1.5 -2.25 1300.5\n4 -9999 6.125\n"
    for grid in jl.read_grid(tmp_path / "dem.tif"), read(text):
        assert_array_equal(grid.values, VALUES)
        assert_array_equal(np.concatenate(grid.coordinates), [485, 455, 1015, 1045, 1075])
    with pytest.raises(ValueError, match="line 8: 'x'"):
        read(text.replace("6.125", "x"))


def test_real_files():
    rain = jl.read_grid(ref.data_file("bcsd_obs_1999.nc"), "pr")
    with xr.open_dataset(ref.data_file("bcsd_obs_1999.nc")) as dataset:
        assert_array_equal(rain.values, dataset["pr"])
    wheat = jl.read_grid(ref.data_file("mercer_wheat.csv"), "grain")
    assert_allclose(jl.periodogram(wheat)[1, 2], 0.0607096, atol=1e-7)
    assert np.isnan(jl.read_grid(ref.data_file("hutchinson_cotton.csv")).values).sum() == 52


def test_the_grids_of_the_case_studies():
    ref.data_file("elect80.csv")
    turnout, prices = case_studies.turnout_grid(), case_studies.los_angeles_grid()
    assert (turnout.counts.sum(), prices.counts.sum(), prices.shape) == (1539, 5259, (14, 23))
    assert turnout.counts.min() > 0
    empty = [[1, 23], [4, 21], [6, 23], [7, 22], [8, 20], [8, 21], [8, 22], [9, 23]]
    assert (np.argwhere(np.isnan(prices.values)) + 1).tolist() == empty
