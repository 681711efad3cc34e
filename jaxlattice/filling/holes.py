"""Which gaps to fill."""

import functools
from typing import Any

import numpy as np

from jaxlattice.filling.components import choose_holes
from jaxlattice.filling.outliers import sampled_steps
from jaxlattice.labels.alignment import align
from jaxlattice.labels.grid import Grid, time_axes
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.boxes import middle_box
from jaxlattice.lattice.field import require_same_shape
from jaxlattice.lattice.options import as_integer
from jaxlattice.numerics.chunks import each_block, tile_cells
from jaxlattice.tiles.jobs import Runner
from jaxlattice.tiles.tiling import choose_tiling


def take_cells(
    cells: Any,
    labels: Placed | None,
    shape: tuple[int, ...],
    name: str,
    runner: Runner | None = None,
) -> np.ndarray:
    """Check an argument that is True at some of a field's cells. A cell that it lacks is not."""
    flags = align(cells, labels, name)
    flags = runner.chunked(flags) if runner else np.asanyarray(flags)
    require_same_shape(flags.shape, shape, name)
    if runner:
        # A map that is repeated for all times comes in chunks that span them.
        flags = flags.rechunk(choose_tiling(shape, tile_cells(), grain=flags.chunksize).sides)
    return each_block(functools.partial(_as_flags, name), flags, bool)


def _as_flags(name: str, cells: np.ndarray) -> np.ndarray:
    flags = np.ma.filled(cells, False)
    if flags.dtype != bool and not (np.isin(flags, (0, 1)) | (flags != flags)).all():
        raise TypeError(f"{name} must be True or False in each cell, not {flags.dtype}")
    return flags == 1


def cube_time_axis(grid: Grid) -> int | None:
    """Return a cube's first or last axis: the one with dates, or the one less like the middle."""
    axes = [axis for axis, side in enumerate(grid.shape) if side > 1]
    if len(axes) != 3:
        return None
    if named := [axis for axis in time_axes(grid) if axis in axes]:
        return None if named[0] == axes[1] else named[0]
    tiles = (cut.core for cut in choose_tiling(grid.shape, tile_cells()).cuts())
    for box in middle_box(grid.shape, tile_cells()), *tiles:
        values = np.asarray(grid.values[box.slices])
        if np.isfinite(values).mean() > 0.01:
            break
    first, middle, last = (
        np.log(np.append(sampled_steps(values, axis), 1e-300).mean()) for axis in axes
    )
    return axes[-1] if abs(last - middle) > abs(first - middle) else axes[0]


def choose_gaps(
    grid: Grid, where: Any, labels: Placed | None, runner: Runner | None = None
) -> np.ndarray:
    """Return the gaps that a `where=` argument picks. A chunked grid needs a `runner`."""
    gaps, keep = np.isnan(grid.values), runner.keep if runner else np.asarray
    if where is None:
        return gaps
    if np.ndim(where):
        return keep(gaps & take_cells(where, labels, gaps.shape, "where", runner))
    if not isinstance(where, str):
        most = as_integer(where, "where, as the cells of the largest hole,", 1)
    elif where != "inner":
        raise ValueError(f"where must be 'inner', a number of cells or a mask, not {where!r}")
    gaps = keep(gaps)
    never = keep(_never_seen(grid, gaps))
    if isinstance(where, str):
        return keep(gaps & ~choose_holes(never, _reaches_an_edge, runner))
    # What is never seen joins no passing gap.
    is_small = functools.partial(_is_small, most)
    lasting, passing = (choose_holes(gaps & own, is_small, runner) for own in (never, ~never))
    return keep(lasting | passing)


def _never_seen(grid: Grid, gaps: np.ndarray) -> np.ndarray:
    """Return the places in a cube that are missing at all times; in any other field, the gaps.

    Three axes with no dates make a cube only if there are such places.
    """
    if (time_axis := cube_time_axis(grid)) is None:
        return gaps
    never: Any = gaps.all(time_axis, keepdims=True)
    return never if time_axes(grid) or never.any() else gaps


def _reaches_an_edge(sizes: np.ndarray, at_edge: np.ndarray) -> np.ndarray:
    return at_edge


def _is_small(most: int, sizes: np.ndarray, at_edge: np.ndarray) -> np.ndarray:
    return sizes <= most
