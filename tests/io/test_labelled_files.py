"""Coordinates, selections and large tables, as files hold them."""

import tracemalloc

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
from jaxlattice.io import blocks, tables

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
DAYS = pd.date_range("2019-12-20", periods=80)
CUBE = xr.DataArray(
    ref.noise(80, 3, 5, 36),
    {
        "time": DAYS,
        "level": [200, 500, 850],
        "lat": [40.0, 30, 20, 10, 0],
        "lon": 10.0 * np.arange(36),
    },
    name="v",
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def read(content, *value, **options):
        if isinstance(content, str):
            path.write_text(content)
        elif isinstance(content, pd.DataFrame):
            content.to_csv(path, index=False)
        else:
            content.to_netcdf(path)
        return jl.read_grid(path, *value, **options)

    return read


def write_bands(path, bands, names=(), **options):
    count, height, width = np.shape(bands)
    shift = rasterio.Affine(30, 0, 1000, 0, -30, 500)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, None, shift, bands.dtype, **options
    ) as file:
        file.write(bands)
        file.descriptions = names or file.descriptions
    return path


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d",
        "%y%m%d",
        "%Y%j",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d %b %Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y-%m-%d 00:00:00+01:00",
    ],
)
def test_spellings_of_days(read, form):
    days = pd.date_range("2020-01-20", periods=60)
    grid = read(pd.DataFrame({"date": days.strftime(form), "v": ref.noise(60)}).drop(30))
    assert_array_equal(grid.coordinates[0], days)
    assert (grid.spacing, np.flatnonzero(np.isnan(grid.values))) == ((1,), [30])


@pytest.mark.parametrize("form", ["%Y%m", "%Y-%m", "%YM%m", "%b %Y", "%d/%m/%Y", "%m/%d/%Y"])
def test_spellings_of_months(read, form):
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    grid = read(pd.DataFrame({"when": months.strftime(form), "v": ref.noise(30)}).drop(11))
    assert_array_equal(grid.coordinates[0].astype("M8[D]"), months)


def test_clocks(read):
    hours = pd.date_range("2020-10-24 20:00", periods=12, freq="h", tz="Europe/Berlin")
    for times in hours, pd.date_range("2020-01-01", periods=12, freq="125us", tz="UTC"):
        grid = read(pd.DataFrame({"time": times, "v": ref.noise(12)}).drop(4))
        assert_array_equal(grid.coordinates[0], times.tz_convert(None))
        assert_allclose(grid.spacing, (times[1] - times[0]) / pd.Timedelta(days=1))
    days = pd.date_range("2020-03-25", periods=9, tz="Europe/Berlin")
    assert_array_equal(
        read(pd.DataFrame({"t": days, "v": ref.noise(9)})).coordinates[0], days.tz_localize(None)
    )
    with pytest.raises(ValueError, match="'02/01/2020' may have its day or its month first"):
        read("date,v\n01/01/2020,1.5\n02/01/2020,2\n03/01/2020,4\n")
    with pytest.raises(ValueError, match="line 3: '2020-02-30' .* not a date such as 2024-01-31$"):
        read("date,v\n2020-02-29,1.5\n2020-02-30,2\n")
    assert read("northing,v\n200012,1.5\n200101,2\n200102,4\n", layout="long").shape == (91,)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_calendars(read, calendar):
    attrs = {"units": "days since 2000-02-25", "calendar": calendar}
    grid = read(
        xr.DataArray(ref.noise(20), {"time": ("time", np.r_[0:10, 15:25] / 2, attrs)}, name="v")
    )
    days = {"standard": "2000-03-01", "noleap": "2000-03-02", "360_day": "2000-02-30"}
    assert (grid.shape, grid.spacing, str(grid.coordinates[0][10])[:10]) == (
        (25,),
        (0.5,),
        days[calendar],
    )


@pytest.mark.parametrize(
    "lon", [np.r_[355:360, 0:5], np.r_[175:180, -180:-175], np.r_[180:360:20, 0:180:20]]
)
def test_longitudes_that_wrap(read, lon):
    x = xr.DataArray(ref.noise(3, len(lon)), {"lat": [1, 2, 3], "lon": lon}, name="v")
    regional = [x.sortby("lon"), x.to_dataframe().reset_index()] * (len(lon) == 10)
    for content in x, *regional:
        grid = read(content)
        assert_array_equal(grid.values, x)
        assert_allclose(np.diff(grid.coordinates[1]), grid.spacing[1])
    assert_array_equal(read(x.isel(lon=slice(None, None, -1))).values, x[:, ::-1])
    assert_array_equal(read(x.drop_isel(lon=5)).to_xarray()["lon"], lon)


def test_nearly_even_and_curvilinear_axes_read_with_a_notice(read):
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    composites = [
        day for year in (2019, 2020) for day in pd.date_range(str(year), periods=46, freq="8D")
    ]
    for name, labels in ("lat", gaussian), ("time", composites):
        with pytest.warns(RuntimeWarning, match=f"'{name}' is only nearly even"):
            grid = read(xr.DataArray(ref.noise(len(labels)), {name: labels}, name="v"))
        assert_array_equal(grid.coordinates[0], pd.Index(labels))
    j, i = np.indices((4, 5))
    curved = xr.Dataset({"lat": (("j", "i"), j + 0.1 * i**2), "lon": (("j", "i"), i - 0.2 * j)})
    with pytest.warns(RuntimeWarning, match="curvilinear"):
        assert (
            read(curved.set_coords(["lat", "lon"]).assign(v=(("j", "i"), ref.noise(4, 5)))).name
            == "v"
        )
    assert read(curved.assign(v=(("j", "i"), ref.noise(4, 5)))).name == "v"


def test_groups(tmp_path):
    plane = CUBE[0, 0].reset_coords(drop=True)
    plane.to_dataset().drop_vars("v").to_netcdf(tmp_path / "a.nc")
    plane.drop_vars(["lat", "lon"]).to_netcdf(tmp_path / "a.nc", "a", group="science/grids")
    for value in None, "v", "science/grids/v":
        xr.testing.assert_equal(jl.read_grid(tmp_path / "a.nc", value).to_xarray(), plane)


def test_no_name_alone_chooses_a_variable_or_an_axis(read):
    with pytest.raises(ValueError, match=r"2 fields \(depth, error\)"):
        read(xr.Dataset({name: (("y", "x"), ref.noise(4, 5)) for name in ("depth", "error")}))
    rng = np.random.default_rng(0)
    series = pd.DataFrame(
        {"date": DAYS, "year": DAYS.year, "level": rng.integers(50, 70, 80), "v": ref.noise(80)}
    )
    assert read(series, "v").axes == read(series.drop(columns="level")).axes == ("date",)
    with pytest.raises(ValueError, match="line 82 is a duplicate"):
        read(pd.concat([series, series[:1].assign(level=71)]), "v")
    plane = CUBE[0, 0, :, :4].to_dataframe().reset_index().assign(z=rng.integers(50, 70, 20))
    assert read(plane, "v").axes == ("lat", "lon")
    assert read(CUBE[:3, 0, :, :4].to_dataframe().reset_index(), "v").axes == ("time", "lat", "lon")


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_an_alpha_band_marks_gaps(tmp_path, dtype):
    inside = np.arange(12).reshape(3, 4) > 2
    path = write_bands(tmp_path / "a.tif", np.array([7 * inside, 255 * inside], dtype), alpha="YES")
    assert_array_equal(jl.read_grid(path).values, np.where(inside, 7, np.nan))


def test_bands_of_one_name_and_codes_in_float32(tmp_path):
    bands = np.float32([[[1, 2, 3]], [[4, -999.9, 6]]])
    path = write_bands(tmp_path / "a.tif", bands, ["NDVI"] * 2)
    assert_array_equal(jl.read_grid(path, 2, missing=[-999.9]).values, [[4, np.nan, 6]])
    for value, message in (None, "2 fields"), ("NDVI", "give its number"), (2, "-999.9 looks like"):
        with pytest.raises(ValueError, match=message):
            jl.read_grid(path, value)


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.int16([-5, 100])},
        {"valid_max": np.float32(300)},
        {"missing_value": np.int16([7, 200])},
        {"_Unsigned": "true", "valid_max": np.int16(150)},
    ],
)
def test_packed_values(tmp_path, attrs):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("t", 4)
        packed = file.createVariable("v", "i2", "t")
        packed.set_auto_maskandscale(False)
        packed.setncatts(attrs | {"scale_factor": np.float32(0.5), "add_offset": np.float32(250)})
        packed[:3] = [1, 200, 80]
    assert_array_equal(jl.read_grid(tmp_path / "a.nc").values, [250.5, np.nan, 290, np.nan])


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(
    ("select", "wanted"),
    [
        ({"level": 1, "time": -1}, lambda x: x[-1, 1]),
        ({"level": 1, "time": 0, "lon": slice(-20, 20, 2)}, lambda x: x[0, 1][:, [34, 0, 2]]),
        ({"level": 500, "time": "2020-01-31"}, lambda x: x[42, 1]),
        ({"Level": 850.0, "time": "2020-02", "lat": 21.5}, lambda x: x[43:72, 2, 2]),
        ({"level": 0, "time": slice(2, 9, 3), "lon": -20.0}, lambda x: x[2:9:3, 0, :, 34]),
        (
            {"level": 0, "time": slice("2019", DAYS[13]), "lat": (10.0, 30.0)},
            lambda x: x[:14, 0, 1:4],
        ),
        (
            {"level": 0, "time": 20200101, "lon": slice(-20.0, 10.0)},
            lambda x: x[12, 0][:, [34, 35, 0, 1]],
        ),
    ],
)
def test_selections(read, as_table, select, wanted):
    grid = read(CUBE.to_dataframe().reset_index() if as_table else CUBE, select=select)
    wanted = wanted(CUBE)
    assert_array_equal(
        grid.values, wanted.sortby("lat") if as_table and "lat" in wanted.dims else wanted
    )
    assert grid.to_xarray()["level"] == wanted["level"]


def test_selections_that_are_doubtful_or_wrong(read):
    plane = CUBE[0, 0].reset_coords(drop=True)
    with pytest.warns(RuntimeWarning, match="gives the coordinate 200; .* write 20.0"):
        assert_array_equal(read(plane, select={"lon": 20}).values, plane[:, 20])
    for select, message in [
        ({"lat": 70.0}, r"one index below 5, a coordinate \(40, 30"),
        ({"depth": 0}, "no axis 'depth'"),
        ({"lat": 1, "lon": 1}, "leaves one cell"),
        ({"lat": [1, 2]}, "an index, a coordinate or a slice"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(plane, select=select)


def test_one_field_of_a_table_that_holds_several(read):
    fields = ref.noise(3, 4, 5)
    k, row, col = np.indices(fields.shape).reshape(3, -1)
    table = pd.DataFrame(
        {
            "site": np.array(["A", "B", "C"])[k],
            "rep": k + 1,
            "row": row,
            "col": col,
            "v": fields.ravel(),
        }
    )
    for select in {"site": "B"}, {"rep": 2}:
        assert_array_equal(read(table, "v", select=select).values, fields[1])
    with pytest.raises(ValueError, match="duplicate .* select="):
        read(table, "v")


def test_a_selection_is_made_before_reading(tmp_path):
    with netCDF4.Dataset(tmp_path / "year.nc", "w") as file:
        for name, side in ("time", 40_000), ("y", 100), ("x", 120):
            file.createDimension(name, side)
        file.createVariable("v", "f4", ("time", "y", "x"), chunksizes=(1, 100, 120))[77] = 2.5
    with pytest.raises(ValueError, match="limit is .* select="):
        jl.read_grid(tmp_path / "year.nc")
    tracemalloc.start()
    grid = jl.read_grid(tmp_path / "year.nc", select={"time": 77})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(grid.values, np.full((100, 120), 2.5))
    assert peak < 30 * grid.values.nbytes


ODDITIES = {
    "a comment": lambda line, mark: f"#{line}\n{line}",
    "an empty line": lambda line, mark: f"\n{line}",
    "an empty row": lambda line, mark: f"{mark * 3}\n{line}",
    "a missing word": lambda line, mark: line.rpartition(mark)[0] + mark + "n.a.",
    "a short line": lambda line, mark: line.rpartition(mark)[0],
    "a long line": lambda line, mark: line + mark + "5",
    "a slip": lambda line, mark: line + "x",
    "an infinity": lambda line, mark: line.rpartition(mark)[0] + mark + "inf",
    "a code": lambda line, mark: line.rpartition(mark)[0] + mark + "-9999",
    "a duplicate": lambda line, mark: f"{line}\n{line}",
    "a note": lambda line, mark: f"{line}\nSource: the farm",
}


@pytest.mark.parametrize("oddity", ODDITIES)
@given(place=st.sampled_from([40, 95, 170, -1]), mark=st.sampled_from(",;\t "))
def test_blocks_read_as_cells_do(read, oddity, place, mark):
    row, col = np.indices((20, 12)).reshape(2, -1)
    table = pd.DataFrame({"site": "A", "date": DAYS[row], "x": col, "v": ref.noise(240).round(5)})
    lines = table.to_csv(index=False, sep=mark, decimal="," if mark == ";" else ".").splitlines()
    lines[place] = ODDITIES[oddity](lines[place], mark)

    def outcome():
        try:
            return read("\n".join(lines)).values
        except ValueError as error:
            return str(error)

    by_cells, regular = outcome(), []
    with pytest.MonkeyPatch.context() as patch:
        for module, name, size in (
            (blocks, "SMALL", 200),
            (tables, "SMALL", 200),
            (blocks, "_LARGE", 1500),
        ):
            patch.setattr(module, name, size)
        spy = lambda *a: regular.append(blocks.read_regular(*a)) or regular[-1]
        patch.setattr(tables, "read_regular", spy)
        assert_array_equal(outcome(), by_cells)
    assert any(regular) or isinstance(by_cells, str)
