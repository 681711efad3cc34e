"""Labelled fields, masks and covariates. The right value is that of bare arrays."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.labels.alignment import as_grid
from jaxlattice.trends.design import take_field_and_trend

X, Z = ref.noise(2, 6, 6)
Y_AND_X = {"y": 50.0 - 10 * np.arange(6), "x": 0.1 * np.arange(6)}
MAP = xr.DataArray(X, Y_AND_X, name="v")
DAYS = pd.date_range("2020-02-25", periods=12)
KEPT = np.array([0, 1, 2, 4, 5, 6, 7, 10, 11])
ROWS, COLS = np.indices((5, 4)).reshape(2, -1)
LONG = pd.DataFrame({"row": ROWS + 1, "col": COLS + 1, "grain": ref.noise(20)})


def with_gaps(values):
    whole = np.full((12, *np.shape(values)[1:]), np.nan)
    whole[KEPT] = values
    return whole


def same_input(labelled, bare):
    """Assert that two triples (x, mask, trend) reach the compiled code alike."""
    taken = [take_field_and_trend(x, t, gaps=True, mask=m) for x, m, t in (labelled, bare)]
    for ours, theirs in zip(*map(jax.tree.leaves, taken), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.date,
        DAYS.strftime("%d %b %Y"),
        DAYS.strftime("%Y%m%d").astype(int).rename("date"),
        pd.date_range("2020-03-24", periods=12, tz="Europe/Berlin"),
        pd.date_range("2020-10-24 20:00", periods=12, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020-01-01", periods=12, freq="250us"),
        pd.date_range("2020-01-31", periods=12, freq="ME"),
        pd.period_range("2019Q3", periods=12, freq="Q"),
        pd.timedelta_range(0, periods=12, freq="10ms"),
        xr.date_range("2001-02-25", periods=12, calendar="360_day", use_cftime=True),
        pd.Index(range(1990, 2002), name="year"),
        pd.Index(np.float32(100 - 0.1 * np.arange(12))),
    ],
    ids=lambda index: str(index[1]),
)
def test_skipped_labels_are_gaps(index):
    series = pd.Series(
        ref.noise(9), np.asarray(index)[KEPT] if not hasattr(index, "take") else index.take(KEPT)
    )
    assert_array_equal(as_grid(series).values, with_gaps(series))


def test_labels_follow_a_skipping_series_through_a_fit_and_a_prediction():
    series, ar1 = pd.Series(ref.noise(9), DAYS[KEPT], name="flow"), jl.models.arma(ar=[1])
    filled = jl.krige(ar1(ar=[0.5], sigma=1), series, trend="none").to_xarray()
    assert_array_equal(filled["time"], DAYS)
    assert_allclose(filled["flow"][3], 0.4 * (series.iloc[2] + series.iloc[3]), rtol=1e-6)
    assert_allclose(filled["flow_std"][3], 0.8**0.5, rtol=0.02)
    with pytest.raises(ValueError, match=r"The labels skip 3 of them.*to_numpy"):
        jl.whittle(ar1, series)


def test_labels_that_are_no_coordinates_leave_the_order_alone():
    values = ref.noise(6)
    for index in (
        [3, 0, 5, 1, 9, 2],
        [0, 1, 2, 0, 1, 2],
        list("fedxyz"),
        pd.bdate_range("2024-01-03", periods=6),
        pd.MultiIndex.from_product([[2020, 2021], [1, 2, 3]], names=["year", "month"]),
    ):
        assert_array_equal(as_grid(pd.Series(values, index)).values, values)
    with pytest.warns(RuntimeWarning, match="skips 1 label"):
        assert as_grid(pd.Series(values).drop(2)).shape == (6,)
    with pytest.warns(RuntimeWarning, match="no lattice.*consecutive"):
        assert_array_equal(
            as_grid(pd.Series(values, [0.0, 0.13, 0.5, 0.71, 1.9, 2.0])).values, values
        )
    with pytest.raises(ValueError, match="duplicate"):
        as_grid(pd.Series(values, DAYS[[0, 1, 1, 2, 3, 4]]))


@given(st.permutations(range(6)), st.permutations(range(6)), st.booleans())
def test_masks_and_covariates_align_by_name_and_coordinate(rows, cols, turned):
    scramble = lambda array: array.isel(y=list(rows), x=list(cols)).transpose(
        *"yx"[:: 1 - 2 * turned]
    )
    mask, covariate = scramble(MAP > -1), scramble(MAP.copy(data=Z))
    bare = X, X > -1, Z[..., None]
    same_input((MAP, mask, {"z": covariate}), bare)
    same_input((MAP, mask, covariate.expand_dims(term=["z"])), bare)
    same_input((as_grid(MAP), mask, xr.Dataset({"z": covariate})), bare)


def test_a_covariate_may_be_larger_coarser_in_digits_or_lack_an_axis():
    wider = MAP.copy(data=Z).reindex(y=60.0 - 10 * np.arange(9), fill_value=7)
    wider = wider.assign_coords(x=np.float32(wider.x)).rename(y="northing", x="easting")
    same_input((MAP, None, {"z": wider}), (X, None, Z[..., None]))
    same_input((MAP, None, {"z": MAP.y}), (X, None, np.repeat(Y_AND_X["y"], 6).reshape(6, 6, 1)))
    east = xr.DataArray(X[0], {"lon": np.arange(-3, 3)})
    globe = xr.DataArray(np.arange(360.0), {"lon": np.arange(360)})
    same_input((east, None, {"z": globe}), (X[0], None, np.c_[[357, 358, 359, 0, 1, 2]]))


def test_bare_arrays_move_with_a_field_that_skips_or_is_out_of_order():
    values, z = ref.noise(2, 9)
    order, bare = (
        [4, 0, 8, 1, 2, 3, 7, 6, 5],
        (with_gaps(values), with_gaps(z) > -1, with_gaps(z[:, None])),
    )
    series = pd.Series(values, DAYS[KEPT]).iloc[order]
    same_input((series, z[order] > -1, z[order, None]), bare)
    same_input((series, bare[1], pd.DataFrame({"z": z}, DAYS[KEPT])), bare)
    same_input((series, pd.Series(z[order] > -1), {"z": pd.Series(z[order])}), bare)
    traced = jax.jit(
        lambda mask: take_field_and_trend(series, "none", gaps=True, mask=mask)[0].mask
    )
    assert_array_equal(traced(z[order] > -1), bare[1])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (MAP.rename(y="depth"), r"dimensions \(depth, x\) and the field has \(y, x\)"),
        (MAP.assign_coords(y=MAP.y + 5), "shares no coordinate"),
        (MAP.isel(y=slice(1, None)), "6 observed cell|no value in 6"),
        (xr.DataArray(X[:5], dims=("y", "x")), "5 cells along 'y'"),
    ],
)
def test_what_does_not_align_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        jl.hac_covariance(MAP, {"z": other})
    with pytest.raises(ValueError, match=message):
        jl.hac_covariance(MAP, mask=other > -1)


def test_a_labelled_taper_is_aligned_too():
    assert_allclose(jl.periodogram(MAP, taper=abs(MAP).T), jl.periodogram(X, taper=abs(X)))


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata"])
@pytest.mark.parametrize("code", [-999.9, 1e20, -3.40282e38])
def test_declared_fill_values_are_gaps_in_the_datas_precision(key, code):
    stored = np.float32([1, np.finfo(np.float32).min if code < -1e38 else code, 3])
    assert_array_equal(as_grid(xr.DataArray(stored, attrs={key: code})).values, [1, np.nan, 3])


def test_a_long_table_is_pivoted():
    lines = LONG.sample(frac=1, random_state=0).drop(7)
    field = np.where(np.arange(20) == 7, np.nan, LONG["grain"]).reshape(5, 4)
    indexed = lines.set_index(["row", "col"])
    for x in lines, lines[["grain", "col", "row"]], indexed, indexed["grain"]:
        assert_array_equal(as_grid(x).values, field)
    for names in ["range", "pass", "grain"], [0, 1, 2]:
        assert_array_equal(as_grid(LONG.set_axis(names, axis=1)).values.ravel(), LONG["grain"])
    z = pd.Series(ref.noise(2, 20)[1])
    for covariate in z, z[lines.index].to_numpy(), LONG.assign(grain=z):
        same_input((lines, None, {"z": covariate}), (field, None, z.to_numpy().reshape(5, 4, 1)))
    assert as_grid(pd.DataFrame({"date": DAYS[KEPT], "flow": ref.noise(9)})).shape == (12,)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.assign(straw=ref.noise(20)), r"2 columns of numbers \(grain, straw\).*set_index"),
        (pd.concat([LONG, LONG]), "duplicate"),
        (pd.DataFrame(ref.noise(30, 3), columns=["lon", "lat", "v"]), "grid_points"),
        (LONG.assign(straw=1.0).set_index(["row", "col"]), "2 columns; pass one"),
    ],
)
def test_a_long_table_is_never_a_matrix(table, message):
    with pytest.raises(ValueError, match=message):
        jl.whittle(jl.models.white_noise(2), table)


@pytest.mark.parametrize("columns", [None, ["x", "y", "z"], ["AAPL", "MSFT", "IBM"], [5, 10, 15]])
def test_a_wide_table_stays_a_matrix(columns):
    counts = np.random.default_rng(0).poisson(3, (40, 3))
    table = pd.DataFrame(counts, pd.date_range("2020", periods=40), columns)
    assert_array_equal(as_grid(table).values, counts)


def test_fits_of_differently_labelled_fields_stack():
    fits = [jl.whittle(jl.models.white_noise(2), x) for x in (MAP, MAP.rename(y="t"), X)]
    assert "Axes:             t, x" in fits[1].summary()
    assert_allclose(
        jax.tree.map(lambda *leaves: np.stack(leaves), *fits).params["sigma"], X.std(ddof=1)
    )


def test_a_summary_gives_lengths_in_the_fields_units():
    y, x = 40.0 * np.arange(14), 10.0 * np.arange(11)
    coords = {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})}
    field = xr.DataArray(ref.dependent_field(14, 11), coords)
    in_cells = jl.fit(jl.models.exponential(2).fix(length=0.5), field)
    text = " ".join(in_cells.summary().split())
    assert "length is: 20 m along y, 5 m along x" in text
    assert "4 times as long as they are wide" in text
    assert "spacing=(2, 0.5)" in text
    text = jl.fit(jl.models.exponential(2, spacing=(2, 0.5)).fix(length=0.5), field).summary()
    assert "10 m along y, x" in text
    assert "Warning" not in text


def test_labels_of_other_kinds_keep_their_order():
    values = ref.noise(12)
    for index in (
        pd.MultiIndex.from_product([["a"], range(12)], names=["site", "t"]),
        pd.Index(1_700_000_000_000_000 + 100 * np.arange(12)),
        pd.Index(
            [day.tz_localize("UTC").tz_convert(f"Etc/GMT-{k % 2}") for k, day in enumerate(DAYS)]
        ),
    ):
        assert_array_equal(as_grid(pd.Series(values, index)).values, values)
    for index, message in [
        (pd.Index(np.roll(range(1, 13), 3), name="month"), "neither rises nor falls"),
        (pd.Index(np.repeat([2020, 2021], 6), name="year"), "neither rises nor falls"),
        (pd.CategoricalIndex([*range(11), None]), "missing or infinite"),
        ([f"{month:02}/01/2020" for month in range(1, 13)], "day or its month first"),
    ]:
        with pytest.warns(RuntimeWarning, match=message):
            assert_array_equal(as_grid(pd.Series(values, index)).values, values)


def test_time_zones_align_by_the_instant():
    hours = pd.Series(ref.noise(240), pd.date_range("2020", periods=240, freq="h", tz="Asia/Tokyo"))
    days = pd.Series(X[0], hours.index[24:150:24])
    for covariate in hours, hours.tz_convert("UTC"), hours[days.index].tz_convert("UTC"):
        same_input((days, None, {"z": covariate}), (X[0], None, hours.to_numpy()[24:150:24, None]))


def test_doubtful_alignments_are_not_silent():
    with pytest.warns(RuntimeWarning, match="by position"):
        jl.hac_covariance(pd.Series(X[0], range(2, 8)), {"z": pd.Series(Z[0])})
    with pytest.raises(ValueError, match="only at y = 40"):
        jl.hac_covariance(MAP, {"z": MAP[1]})
