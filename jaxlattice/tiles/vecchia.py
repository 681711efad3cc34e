"""The pass over a field in tiles that leaves all that Vecchia's likelihood needs of it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.gaussian.groups import RUN, capacity
from jaxlattice.gaussian.ordering import Window
from jaxlattice.gaussian.patterns import ABSENT, Patterns, find_patterns
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.tables import WindowTables, window_tables
from jaxlattice.gaussian.vecchia import (
    VecchiaGaussian,
    cell_rows,
    row_width,
    run_grams,
)
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.program_cache import BoundedJit
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender, FirstPass
from jaxlattice.tiles.pattern_counts import (
    CellGrouper,
    ChosenPatterns,
    choose_patterns,
    count_patterns,
    stages,
)
from jaxlattice.tiles.tiling import Cut
from jaxlattice.trends.least_squares import Detrended

# Compiled code gets batches of one size, so that no tile compiles anew. This is their entries.
_BATCH = 2**19
# The most cells that are summed in the working precision. All further sums are in float64.
_LONG_RUN = 512
# The patterns that are kept, even if all are asked for.
_MOST_PATTERNS = 2**20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SummedPatterns(VecchiaPlan):
    """A plan whose Gram matrices are summed already. `levels` has the level of each pattern."""

    gaussian: VecchiaGaussian
    levels: Array
    tables: WindowTables
    sampled: bool = dataclasses.field(metadata=STATIC)

    @property
    def sizes(self) -> Array:
        return self.gaussian.sizes

    @property
    def torus(self) -> Shape:  # type: ignore[override]
        return self.gaussian.torus

    def prepare(self, data: Detrended) -> VecchiaGaussian:
        return self.gaussian

    def on_torus(self, torus: Shape) -> "SummedPatterns":
        return dataclasses.replace(self, gaussian=dataclasses.replace(self.gaussian, torus=torus))

    def coarse(self) -> "SummedPatterns":
        whole, kept = self.gaussian, self.levels > 0
        gaussian = dataclasses.replace(
            whole,
            sizes=whole.sizes * kept,
            count=(whole.sizes * kept).sum(),
            grams=whole.grams * kept[whole.gram_patterns, None, None],
            loose=jnp.where(kept[whole.loose_patterns], whole.loose, -1),
        )
        return dataclasses.replace(self, gaussian=gaussian)


class _Totals(NamedTuple):
    """The `patterns` that were met, rising, with their numbers of cells and their `neighbours`.

    The first few are the common ones, and have `grams`.
    """

    patterns: np.ndarray
    sizes: np.ndarray
    neighbours: np.ndarray
    grams: np.ndarray


class _Loose(NamedTuple):
    rows: np.ndarray
    patterns: np.ndarray


def sum_patterns(
    first_pass: FirstPass, window: Window, ranking: Array | None, torus: Shape, most: float
) -> SummedPatterns:
    """Count the patterns in one pass, and sum the chosen ones in another."""
    terms, most = len(first_pass.proxy.weights), min(most, _MOST_PATTERNS)
    width = row_width(window, terms)
    order = None if ranking is None else np.asarray(ranking)
    listed = list(stages(first_pass.field, window))
    choice = choose_patterns(
        count_patterns(listed, window, order, first_pass.has_gaps), width, most
    )

    slots = capacity(choice.common, 16) if choice.common else 0
    grams, count = np.zeros((slots, width, width)), capacity(len(choice.sizes))
    length = window.neighbours + 1
    # The first pass may have counted a rare pattern short, so its sizes are not used.
    sizes, numbers = np.zeros(count), np.full((count, length), ABSENT, np.int32)
    numbers[:, -1] = 0
    rests: list[_Loose] = []
    for field, level, kinds, tiling in listed:
        shared = CellGrouper(window, order, level, kinds), choice, first_pass.detrender
        job = field.job(f"{window.neighbours} neighbours", _sum_tile, tiling.cuts(), *shared)
        total, parts = field.runner.reduce_and_collect(job, _merge)
        sizes[total.patterns], numbers[total.patterns] = total.sizes, total.neighbours
        grams[total.patterns[: len(total.grams)]] = total.grams
        rests += parts

    eps = np.finfo(rests[0].rows.dtype).eps
    loose_patterns = np.concatenate([rest.patterns for rest in rests])
    used, room = len(loose_patterns), capacity(len(loose_patterns))
    # The loose rows lie end to end, as a field in which every pattern's steps are 0, 1, 2, ...
    columns = np.zeros((width // length, room, length), rests[0].rows.dtype)
    np.concatenate([rest.rows for rest in rests], 1, columns[:, :used])
    del rests, parts
    padded = lambda values, size: jnp.asarray(np.pad(values, (0, size - len(values))))
    kinds_by_pattern = np.asarray(padded(choice.kinds, count))
    steps = np.broadcast_to(np.arange(length, dtype=np.int32), numbers.shape)
    gaussian = VecchiaGaussian(
        jnp.asarray(columns.reshape(len(columns), -1)),
        Patterns(*map(jnp.asarray, (numbers, steps, window.candidates.starts[kinds_by_pattern]))),
        jnp.asarray(sizes),
        jnp.asarray(grams),
        jnp.arange(slots),
        padded(np.arange(used, dtype=np.int32) * length + 1, room) - 1,
        padded(loose_patterns, room),
        jnp.asarray(sizes.sum()),
        window_tables(window),
        terms > 0,
        torus,
        float(eps),
    )
    levels = jnp.asarray(window.candidates.levels[kinds_by_pattern])
    return SummedPatterns(gaussian, levels, gaussian.tables, bool(sizes.sum() < first_pass.cells))


def _merge(first: _Totals, second: _Totals) -> _Totals:
    patterns = np.union1d(first.patterns, second.patterns)
    common = np.union1d(*(part.patterns[: len(part.grams)] for part in (first, second)))
    sizes = np.zeros(len(patterns), np.int64)
    neighbours = np.empty((len(patterns), first.neighbours.shape[1]), np.int32)
    grams = np.zeros((len(common), *first.grams.shape[1:]))
    for part in first, second:
        places = np.searchsorted(patterns, part.patterns)
        sizes[places] += part.sizes
        neighbours[places] = part.neighbours
        grams[places[: len(part.grams)]] += part.grams
    return _Totals(patterns, sizes, neighbours, grams)


class _Groups(NamedTuple):
    """The chosen patterns in a tile, and where the cells of each begin among `cells`."""

    patterns: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    cells: np.ndarray


def _chosen_groups(
    mask: np.ndarray, cut: Cut, grouper: CellGrouper, choice: ChosenPatterns
) -> _Groups:
    found = [
        (choice.find(kind, groups.keys), groups.sizes, groups.cells)
        for kind, groups in grouper.groups(mask, cut)
    ]
    patterns, sizes, cells = map(np.concatenate, zip(*found, strict=True))
    kept = np.argsort(patterns)[(patterns < 0).sum() :]
    return _Groups(patterns[kept], (np.cumsum(sizes) - sizes)[kept], sizes[kept], cells)


def _sum_tile(
    tile: Tile, grouper: CellGrouper, choice: ChosenPatterns, detrender: Detrender
) -> tuple[_Totals, _Loose]:
    values, mask = detrender.residuals(tile)
    patterns, firsts, sizes, cells = _chosen_groups(mask, Cut(*tile[:2]), grouper, choice)
    others = np.where(mask, detrender.columns(tile.columns), 0).astype(values.dtype)
    columns = jnp.asarray(np.concatenate([values[None], others]).reshape(1 + len(others), -1))
    window, length = grouper.window, grouper.window.neighbours + 1
    width = len(columns) * length + 1

    find = functools.partial(_patterns, window, grouper.level, grouper.ranking, jnp.asarray(mask))
    neighbours, steps = (np.zeros((len(patterns), length), np.int32) for _ in range(2))
    for part, found in _batches(find, 1024, cells[firsts], choice.kinds[patterns]):
        neighbours[part], steps[part] = found

    is_common = patterns < choice.common
    grams = np.zeros((is_common.sum(), width, width))
    in_long = sizes // _LONG_RUN * _LONG_RUN
    for run, starts, counts in (
        (_LONG_RUN, firsts, in_long),
        (RUN, firsts + in_long, sizes - in_long),
    ):
        runs, owners = _runs(cells, starts, counts * is_common, run)
        batch = max(_BATCH // (width * max(run, width)), 1)
        for part, sums in _batches(functools.partial(_grams, columns), batch, runs, steps[owners]):
            for owner, gram in zip(owners[part], sums, strict=True):
                grams[owner] += gram

    loose, owners = _runs(cells, firsts, sizes * ~is_common, 1)
    rows = np.zeros((len(columns), len(loose), length), values.dtype)
    read = functools.partial(_rows, columns)
    for part, found in _batches(read, max(_BATCH // width, 1), loose[:, 0], steps[owners]):
        rows[:, part] = found[:, :-1].reshape(len(found), -1, length).swapaxes(0, 1)
    return _Totals(patterns, sizes, neighbours, grams), _Loose(rows, patterns[owners])


def _runs(
    cells: np.ndarray, starts: np.ndarray, counts: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut stretches of `cells` into runs, padded with −1. Return them, and each one's stretch."""
    each = -(-counts // length)
    owners = np.repeat(np.arange(len(counts)), each)
    begins = (np.arange(len(owners)) - (np.cumsum(each) - each)[owners]) * length
    places = (starts[owners] + begins).astype(np.int32)[:, None] + np.arange(length, dtype=np.int32)
    runs = cells.take(places, mode="clip")
    runs[places >= (starts + counts)[owners, None]] = -1
    return runs, owners


def _batches(fn: Callable[..., Any], size: int, *arrays: np.ndarray) -> Iterator[tuple[slice, Any]]:
    """Yield slices of the arrays, with `fn` of each. The last is padded for the call."""
    for start in range(0, len(arrays[0]), size):
        parts = [array[start : start + size].astype(np.int32) for array in arrays]
        count = len(parts[0])
        if count < size:
            parts = [np.resize(part, (size, *part.shape[1:])) for part in parts]
        found = jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n], fn(*parts))
        yield slice(start, start + count), found


@functools.partial(BoundedJit, static_argnums=(0, 1))
def _patterns(
    window: Window, level: int, ranking: Array | None, mask: Array, cells: Array, kinds: Array
) -> tuple[Array, Array]:
    found = find_patterns(window_tables(window), ranking, mask, cells, kinds, level)
    return found.numbers, found.steps


_grams, _rows = BoundedJit(run_grams), BoundedJit(cell_rows)
