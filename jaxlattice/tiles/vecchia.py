"""The pass over a field in tiles that leaves all that Vecchia's likelihood needs of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.gaussian.groups import RUN, capacity
from jaxlattice.gaussian.ordering import Window
from jaxlattice.gaussian.patterns import ABSENT, Patterns, find_patterns
from jaxlattice.gaussian.vecchia import VecchiaGaussian, cell_rows, row_width, run_grams
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender, TileStatistics
from jaxlattice.tiles.pattern_counts import Choice, Sorter, choose_patterns, stages, take_census
from jaxlattice.tiles.tiling import Cut

# Compiled code gets batches of one size, so that no tile compiles anew. This is their entries.
_BATCH = 2**19
# The most cells that are summed in the working precision. All further sums are in float64.
_LONG_RUN = 512


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SummedNeighbourhood:
    """A `Neighbourhood` whose sums are made already. `levels` has each pattern's."""

    gaussian: VecchiaGaussian
    levels: Array
    sampled: bool = dataclasses.field(metadata=STATIC)

    @property
    def window(self) -> Window:
        return self.gaussian.window

    @property
    def sizes(self) -> Array:
        return self.gaussian.sizes

    def prepare(self, field: Any, design: Any) -> tuple[TileStatistics, VecchiaGaussian]:
        return field, self.gaussian

    def coarse(self) -> "SummedNeighbourhood":
        own, kept = self.gaussian, self.levels > 0
        gaussian = dataclasses.replace(
            own,
            sizes=own.sizes * kept,
            count=(own.sizes * kept).sum(),
            grams=own.grams * kept[own.gram_patterns, None, None],
            loose=jnp.where(kept[own.loose_patterns], own.loose, -1),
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
    digest: TileStatistics, window: Window, ranking: Array | None, torus: Shape, most: float
) -> SummedNeighbourhood:
    """Count the patterns in one pass, and sum the chosen ones in another."""
    first_pass, width = digest.first_pass, row_width(window, len(digest.weights))
    order = None if ranking is None else np.asarray(ranking)
    listed = list(stages(first_pass.field, window))
    choice = choose_patterns(take_census(listed, window, order, digest.has_gaps), width, most)

    slots = capacity(choice.common, 16) if choice.common else 0
    grams, count = np.zeros((slots, width, width)), capacity(len(choice.sizes))
    length = window.neighbours + 1
    # The census may have counted a rare pattern short, so its sizes are not used.
    sizes, numbers = np.zeros(count), np.full((count, length), ABSENT, np.int32)
    numbers[:, -1] = 0
    rests: list[_Loose] = []
    for field, level, kinds, tiling in listed:
        shared = Sorter(window, order, level, kinds), choice, first_pass.detrender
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
    own_kinds = np.asarray(padded(choice.kinds, count))
    steps = np.broadcast_to(np.arange(length, dtype=np.int32), numbers.shape)
    gaussian = VecchiaGaussian(
        jnp.asarray(columns.reshape(len(columns), -1)),
        Patterns(*map(jnp.asarray, (numbers, steps, window.candidates.starts[own_kinds]))),
        jnp.asarray(sizes),
        jnp.asarray(grams),
        jnp.arange(slots),
        padded(np.arange(used, dtype=np.int32) * length + 1, room) - 1,
        padded(loose_patterns, room),
        jnp.asarray(sizes.sum()),
        len(digest.weights) > 0,
        window,
        torus,
        float(eps),
    )
    levels = jnp.asarray(window.candidates.levels[own_kinds])
    return SummedNeighbourhood(gaussian, levels, bool(sizes.sum() < digest.count))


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


def _chosen_groups(mask: np.ndarray, cut: Cut, sorter: Sorter, choice: Choice) -> _Groups:
    found = [
        (choice.find(kind, groups.keys), groups.sizes, groups.cells)
        for kind, groups in sorter.groups(mask, cut)
    ]
    patterns, sizes, cells = map(np.concatenate, zip(*found, strict=True))
    kept = np.argsort(patterns)[(patterns < 0).sum() :]
    return _Groups(patterns[kept], (np.cumsum(sizes) - sizes)[kept], sizes[kept], cells)


def _sum_tile(
    tile: Tile, sorter: Sorter, choice: Choice, detrender: Detrender
) -> tuple[_Totals, _Loose]:
    values, mask = detrender.residuals(tile)
    patterns, firsts, sizes, cells = _chosen_groups(mask, Cut(*tile[:2]), sorter, choice)
    others = np.where(mask, detrender.columns(tile.columns), 0).astype(values.dtype)
    columns = jnp.asarray(np.concatenate([values[None], others]).reshape(1 + len(others), -1))
    window, length = sorter.window, sorter.window.neighbours + 1
    width = len(columns) * length + 1

    find = functools.partial(_patterns, window, sorter.level, sorter.ranking, jnp.asarray(mask))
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


def _batches(fn: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Yield slices of the arrays, with `fn` of each. The last is padded for the call."""
    for start in range(0, len(arrays[0]), size):
        parts = [array[start : start + size].astype(np.int32) for array in arrays]
        count = len(parts[0])
        if count < size:
            parts = [np.resize(part, (size, *part.shape[1:])) for part in parts]
        found = jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n], fn(*parts))
        yield slice(start, start + count), found


@functools.partial(jax.jit, static_argnums=(0, 1))
def _patterns(
    window: Window, level: int, ranking: Array | None, mask: Array, cells: Array, kinds: Array
) -> tuple[Array, Array]:
    found = find_patterns(window, ranking, mask, cells, kinds, level)
    return found.numbers, found.steps


_grams, _rows = jax.jit(run_grams), jax.jit(cell_rows)
