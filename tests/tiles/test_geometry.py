"""What tiles find of a mask is what the whole mask gives. None of this compiles."""

import dask.array as da
import numpy as np
import pytest
import reference as ref
from chunking import ragged, tiles_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import ndimage

from jaxlattice.filling.holes import choose_gaps
from jaxlattice.filling.outliers import wild_cells
from jaxlattice.gaussian.groups import group_cells
from jaxlattice.gaussian.ordering import Window
from jaxlattice.kriging.patches.layout import PatchLayout, PatchSizes, gap_depths, thinned_level
from jaxlattice.labels.alignment import as_grid
from jaxlattice.lattice.boxes import Box
from jaxlattice.tiles import pattern_counts, thinned
from jaxlattice.tiles.field import Recipe, TiledField
from jaxlattice.tiles.filling import wild_cells_in_tiles
from jaxlattice.tiles.holes import TiledMasks
from jaxlattice.tiles.intake import dask_runner
from jaxlattice.tiles.tiling import choose_tiling


def tiled(x):
    return TiledField(dask_runner(), (ragged(x),), Recipe(x.shape, True))


@settings(max_examples=15)
@given(st.sampled_from([(200,), (31, 26), (1, 30, 21)]), st.integers(0, 99), st.integers(1, 40))
def test_holes_are_joined_across_tiles(shape, seed, most):
    gaps = ref.noise(*shape, seed=seed) > 0
    grid = as_grid(ragged(np.where(gaps, np.nan, 1.0), seed), lazy=True)
    with tiles_of(60):
        small, inner = (
            choose_gaps(grid, w, None, TiledMasks(dask_runner())) for w in (most, "inner")
        )
    holes = ndimage.label(gaps)[0]
    assert_array_equal(small, gaps & (np.bincount(holes.ravel()) <= most)[holes])
    assert_array_equal(inner, gaps & ndimage.binary_fill_holes(~gaps.squeeze()).reshape(shape))


@pytest.mark.parametrize("where", ["inner", 3])
def test_a_cubes_sea_is_the_same_in_tiles(where):
    x = np.where(ref.noise(8, 20, 17) > 1, np.nan, ref.noise(8, 20, 17, seed=1).cumsum(0))
    x[:, ~ref.blobs((20, 17), 1)] = np.nan
    with tiles_of(500):
        found = choose_gaps(as_grid(ragged(x), lazy=True), where, None, TiledMasks(dask_runner()))
        assert_array_equal(found, choose_gaps(as_grid(x), where, None))
    assert 0 < found.sum() < np.isnan(x).sum()


@pytest.mark.parametrize(
    ("shape", "most"),
    [((9000,), np.inf), ((130, 101), np.inf), ((130, 101), 300), ((30, 21, 26), 200)],
)
def test_counting_by_tiles_keeps_the_patterns_that_a_field_in_memory_does(shape, most):
    mask, window = ref.blobs(shape, 3, 0.2), Window(shape, 6)
    with tiles_of(2**11):
        stages = list(pattern_counts.stages(tiled(np.where(mask, 1.0, np.nan)), window))
        counted = pattern_counts.count_patterns(stages, window, None, True)
    assert np.prod(stages[0].tiling.counts) > 3
    assert len(stages) > 1 or len(shape) == 1
    sizes = group_cells(window, None, mask, width=8, most=most).sizes
    assert sorted(pattern_counts.choose_patterns(counted, 8, most).sizes) == sorted(
        sizes[sizes > 0]
    )
    assert (sizes.sum() == mask.sum()) == (most == np.inf)


@pytest.mark.parametrize("shape", [(3000,), (201, 170), (20, 161, 24)])
def test_a_window_finds_the_neighbours_that_the_whole_field_does(shape):
    observed, sizes = (
        ref.blobs(shape, 30 / len(shape) ** 1.5, 0.5),
        PatchSizes(4, 1, 1, 40, 2),
    )
    # From the far side of this sea the few candidates call for a second search.
    observed[shape[0] // 3 :] = False
    with tiles_of(1):
        whole, compared = PatchLayout(observed, ~observed, sizes), 0
        level, margin = thinned_level(shape), thinned.halo(sizes, 40, shape)
        keys = thinned.window_keys(observed, gap_depths(~observed), Box.of(shape), shape, level)
        coarse = thinned.coarse_levels(keys[-1], shape, level)
        cuts = choose_tiling(shape, observed.size // 8, margin, margin, align=4).cuts()
        for core, window in cuts:
            window = window.widened(0, shape)
            seen = observed[window.slices]
            own = thinned.window_layout(seen, ~seen, window, shape, coarse, sizes)
            boxes = own.boxes(core)
            for box in boxes[:: len(boxes) // 10 + 1]:
                found, expected = own.patch(box), whole.patch(box)
                assert_array_equal(found.neighbours, expected.neighbours)
                assert_array_equal(found.targets, expected.targets)
                compared += (window.depths(found.neighbours) < 0).any()
    assert len(cuts) > 3
    assert compared


def test_wild_cells_are_found_on_the_faces_of_tiles_too():
    x = ref.dependent_field(64, 48)
    x[32, 24], x[31, 5], x[0, 47] = 300, -200, 100
    with tiles_of(2**10):
        count, cells = wild_cells_in_tiles(tiled(x))
    assert (count, cells.T.tolist()) == (3, [[32, 24], [31, 5], [0, 47]])
    assert_array_equal(cells, wild_cells(x).wildest)


def test_a_map_that_holds_for_all_times_is_not_copied_for_each():
    elevation = np.broadcast_to(ref.noise(30, 20), (10**7, 30, 20))
    chunked = dask_runner().chunked(elevation)
    assert isinstance(chunked, da.Array)
    assert_array_equal(chunked[-1], elevation[0])
