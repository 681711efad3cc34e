import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from jaxlattice.filling.holes import choose_gaps, cube_time_axis
from jaxlattice.filling.outliers import describe_wild, wild_cells
from jaxlattice.kriging.cross_validation import folds_like_gaps
from jaxlattice.labels.alignment import as_grid, take_labels

MAP = np.array([list(row) for row in ["ss.....", "s..aa..", ".b.aa..", ".......", "....e.."]])


def chosen(gaps, where):
    """In three dimensions the values change most along the first axis, which makes it time."""
    values = np.indices(gaps.shape).sum(0) + 9 * np.indices(gaps.shape)[0]
    return choose_gaps(as_grid(np.where(gaps, np.nan, values)), where, None)


@pytest.mark.parametrize(
    ("where", "letters"),
    [(None, "sabe"), ("inner", "ab"), (1, "be"), (3, "sbe"), (np.isin(MAP, list("a.")), "a")],
)
def test_where_picks_holes(where, letters):
    assert (chosen(MAP != ".", where) == np.isin(MAP, list(letters))).all()


def test_in_a_cube_clouds_at_the_coast_are_filled_and_the_sea_is_not():
    sea = np.broadcast_to(MAP == "s", (4, 5, 7))
    gaps = sea | (MAP == "b")
    gaps[0, 0, 2] = gaps[3] = True
    assert (chosen(gaps, "inner") == gaps & ~sea).all()
    assert np.argwhere(chosen(gaps, 3)).tolist() == [[0, 0, 2]]


def test_in_a_volume_a_corner_is_not_inner():
    gaps = np.zeros((7, 6, 8), bool)
    gaps[:2, :2, :2] = gaps[4, 3, 3] = True
    assert np.argwhere(chosen(gaps, "inner")).tolist() == [[4, 3, 3]]


def test_a_gap_beyond_the_data_is_tried_as_a_forecast():
    gaps = np.zeros((40, 5), bool)
    gaps[:6] = True
    for hidden, left in list(folds_like_gaps(gaps, ~gaps, 4))[1::2]:
        rows = np.flatnonzero(hidden.any(1))
        assert len(rows) == 6
        assert np.flatnonzero(left.any(1)).tolist() == list(range(rows[-1] + 1, 40))


def test_a_labelled_mask_goes_by_its_labels():
    x = xr.DataArray(np.where(MAP == ".", 1, np.nan), {"y": np.arange(5), "x": np.arange(7)})
    where = (x.copy(data=MAP == "a")).T.isel(x=slice(None, 1, -1))
    assert (choose_gaps(as_grid(x), where, take_labels(x)) == (MAP == "a")).all()


@pytest.mark.parametrize(
    "where", ["outer", 0, 2.5, True, np.ones((7, 5), bool), MAP.T.size * np.ones((5, 7))]
)
def test_bad_choices_of_gaps(where):
    with pytest.raises((ValueError, TypeError), match="where"):
        chosen(MAP != ".", where)


def test_time_is_the_axis_with_dates_or_the_odd_one():
    maps = ndimage.gaussian_filter(ref.noise(6, 9, 8), (0, 2, 2))
    assert [cube_time_axis(as_grid(x)) for x in (maps, maps.T, maps[None], maps[0])] == [
        0,
        2,
        1,
        None,
    ]
    dated = xr.DataArray(maps, {"when": pd.date_range("2020", periods=8)}, ("y", "x", "when"))
    assert cube_time_axis(as_grid(dated)) == 2


@given(st.sampled_from([(400,), (61, 48), (9, 14, 11)]), st.floats(0.1, 4), st.floats(0.01, 0.95))
def test_hidden_cells_are_observed_and_leave_most(shape, width, missing):
    observed = ref.blobs(shape, width, missing)
    folds = list(folds_like_gaps(~observed, observed, 3))
    assert 0 < folds[0].hidden.sum() <= observed.sum() / 3
    for hidden, left in folds:
        assert observed[hidden | left].all()
        assert (hidden.any(), left.any(), (hidden & left).any()) == (True, True, False)


def test_hidden_cells_have_the_shape_of_the_gaps():
    gaps = np.zeros((200, 170), bool)
    gaps[30:33, 50:61] = True
    holes = ndimage.find_objects(ndimage.label(next(folds_like_gaps(gaps, ~gaps, 1)).hidden)[0])
    assert len(holes) > 50
    assert np.median([gaps[hole].shape for hole in holes], 0).tolist() == [3, 11]


@pytest.mark.parametrize("shape", [(900,), (41, 38), (9, 14, 11)])
def test_wild_cells_are_found_and_cliffs_and_heavy_tails_are_not(shape):
    x = ndimage.gaussian_filter(ref.noise(*shape), 2) + 5 * (np.indices(shape)[0] > 4)
    x[~ref.blobs(shape, 1, 0.1)] = np.nan
    assert not wild_cells(x).total
    assert not wild_cells(ref.noise(*shape) ** 2).total
    cells = np.argwhere(ndimage.binary_erosion(np.isfinite(x)))[[40, 170]]
    x[tuple(cells.T)] += [-90, 45]
    assert wild_cells(x).wildest.T.tolist() == cells.tolist()


def test_a_block_of_missing_codes_is_located_by_its_labels():
    x = xr.DataArray(ref.noise(30, 20), {"y": 10.0 * np.arange(30), "x": np.arange(20)})
    x[4:7, 2:5] = -9999
    text = describe_wild(as_grid(x), wild_cells(x.values))
    assert "9 wild cell(s)" in text
    assert "-9999 at index (4, 2) (y = 40" in text
