"""Chunked masks, and the holes in them that are connected across tiles."""

import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from jaxlattice.filling.holes import Holes, Rule
from jaxlattice.kriging.arguments import as_flags
from jaxlattice.labels.alignment import align
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.aliases import MaskLike
from jaxlattice.lattice.field import with_shape
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.chunks import each_block, tile_cells
from jaxlattice.tiles.tiling import Cut, Job, Runner, Tiling, choose_tiling

if TYPE_CHECKING:
    import dask.array as da


class TiledMasks(NamedTuple):
    """The `Masks` of a chunked field."""

    runner: Runner

    def take(self, cells: MaskLike, labels: Placed | None, shape: Shape, name: str) -> "da.Array":
        flags = with_shape(self.runner.chunked(align(cells, labels, name)), shape, name)
        # A map that is repeated for all times comes in chunks that span them.
        flags = flags.rechunk(choose_tiling(shape, tile_cells(), grain=flags.chunksize).sides)
        return each_block(functools.partial(as_flags, name), flags, bool)

    def keep(self, flags: "da.Array") -> "da.Array":
        return self.runner.keep(flags)

    def choose_holes(self, flags: "da.Array", rule: Rule) -> "da.Array":
        tiling = choose_tiling(flags.shape, tile_cells(), grain=flags.chunksize)
        job = Job("finding holes", _border, [flags], tiling.cuts())
        verdicts = _join_and_judge(self.runner.collect(job), tiling, rule)
        job = job._replace(work=functools.partial(_chosen, tiling, rule), shared=[verdicts])
        return self.keep(self.runner.lazily(job, tiling, bool))


class _Border(NamedTuple):
    """The holes that touch a tile's faces.

    Attributes:
        holes: their numbers in the tile.
        sizes: their cells in the tile.
        faces: for each axis its two faces, whose cells index `holes`, or hold −1.
    """

    holes: np.ndarray
    sizes: np.ndarray
    faces: list[np.ndarray]


class _Verdict(NamedTuple):
    """The numbers of the holes that touch a tile's faces, and whether each is chosen."""

    holes: np.ndarray
    is_chosen: np.ndarray


# By the place of the tile among the tiles.
_Verdicts = dict[tuple[int, ...], _Verdict]


def _border(cut: Cut, parts: list[np.ndarray]) -> _Border:
    holes = Holes.of(parts[0])
    faces = holes.faces()
    touching = np.setdiff1d(np.concatenate([pair.ravel() for pair in faces]), 0)
    places = np.full(len(holes.sizes), -1, np.int32)
    places[touching] = np.arange(len(touching))
    return _Border(touching, holes.sizes[touching], [places[pair] for pair in faces])


def _join_and_judge(borders: list[_Border], tiling: Tiling, rule: Rule) -> _Verdicts:
    """Join the holes that meet at the tiles' faces, and apply the rule to the joined ones."""
    ends = np.cumsum([len(border.holes) for border in borders])
    places = list(np.ndindex(*tiling.counts))
    tiles = dict(zip(places, borders, strict=True))
    firsts = {place: end - len(tiles[place].holes) for place, end in zip(places, ends, strict=True)}
    at_edge, links = np.zeros(ends[-1], bool), [np.zeros((2, 0), int)]
    for place, axis in itertools.product(places, np.flatnonzero(np.array(tiling.shape) > 1)):
        low, high = tiles[place].faces[axis]
        after = tuple(index + (other == axis) for other, index in enumerate(place))
        if place[axis] == 0:
            at_edge[firsts[place] + low[low >= 0]] = True
        if after not in tiles:
            at_edge[firsts[place] + high[high >= 0]] = True
        else:
            facing = tiles[after].faces[axis][0]
            meet = (high >= 0) & (facing >= 0)
            pairs = [firsts[place] + high[meet], firsts[after] + facing[meet]]
            links.append(np.unique(pairs, axis=1))
    edges = np.concatenate(links, 1)
    graph = scipy.sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (ends[-1],) * 2)
    _, joined = scipy.sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(joined, np.concatenate([border.sizes for border in borders]))
    is_chosen = rule(sizes, np.bincount(joined, at_edge) > 0)[joined]
    by_tile = zip(places, np.split(is_chosen, ends[:-1]), strict=True)
    return {place: _Verdict(tiles[place].holes, chosen) for place, chosen in by_tile}


def _chosen(
    tiling: Tiling, rule: Rule, cut: Cut, parts: list[np.ndarray], verdicts: _Verdicts
) -> np.ndarray:
    holes = Holes.of(parts[0])
    is_chosen = rule(holes.sizes, np.zeros(len(holes.sizes), bool))
    verdict = verdicts[tuple((cut.core.low // tiling.sides).tolist())]
    is_chosen[verdict.holes] = verdict.is_chosen
    return parts[0] & is_chosen[holes.numbers]
