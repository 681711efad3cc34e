import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import arma

AR = arma(ar=[(0, 1), (1, 0)])(ar=[0.4, 0.3], sigma=2)


@given(
    st.lists(st.integers(0, 50), max_size=40).map(lambda drawn: [3, *drawn]),
    st.sampled_from([np.float32, float]),
)
def test_binning_does_not_depend_on_rounding(hundredths, dtype):
    latitudes = (3417 - np.array(hundredths)) / 100
    grid = jl.grid_points(
        latitudes.astype(dtype), hundredths, spacing=0.03, bounds=[(34.17, 33.75)]
    )
    cells = pd.Series(hundredths).groupby(np.array(hundredths) // 3)
    assert_allclose(grid.values, cells.mean().reindex(range(14)))
    assert_allclose(grid.counts, cells.size().reindex(range(14), fill_value=0))


def test_grid_points_takes_tables_and_refuses_bad_ones():
    table = pd.DataFrame({"y": [0.0, 1, 1], "x": [5.0, 5, 9]})
    grid = jl.grid_points(table, [1, 2, 3], shape=2)
    assert_allclose(grid, [[1, np.nan], [2, 3]])
    assert_allclose(grid.coordinates, [[0.25, 0.75], [6, 8]])
    assert grid.axes == ("y", "x")
    for options, message in [
        ({}, "either shape= or spacing="),
        ({"spacing": 1e-9}, "limit is"),
        ({"shape": 2, "bounds": [(5, 9), (0, 1)]}, "no point"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.grid_points(table, [1, 2, 3], **options)
