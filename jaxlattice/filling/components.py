"""Choosing among the connected holes of a mask, in memory or across tiles."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlattice.numerics.chunks import tile_cells
from jaxlattice.tiles.jobs import Job, Runner
from jaxlattice.tiles.tiling import Cut, Tiling, choose_tiling

# From holes' numbers of cells, and whether they reach an edge, to whether they are chosen.
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Border(NamedTuple):
    """The holes at a tile's faces. Each axis has two faces, which index them, or hold −1."""

    holes: np.ndarray
    sizes: np.ndarray
    faces: list[np.ndarray]


def _label(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels = scipy.ndimage.label(flags)[0]
    return labels, np.bincount(labels.ravel())


def _faces(labels: np.ndarray) -> list[np.ndarray]:
    return [labels.take([0, -1], axis).swapaxes(0, axis) for axis in range(labels.ndim)]


def choose_holes(flags: Any, rule: Rule, runner: Runner | None = None) -> Any:
    """Return the flagged cells whose hole the rule picks. An axis of one cell has no edge."""
    if runner is None:
        labels, sizes = _label(flags)
        at_edge = np.zeros(len(sizes), bool)
        for faces in itertools.compress(_faces(labels), np.array(flags.shape) > 1):
            at_edge[faces] = True
        return flags & rule(sizes, at_edge)[labels]
    tiling = choose_tiling(flags.shape, tile_cells(), grain=flags.chunksize)
    job = Job("finding holes", _border, [flags], tiling.cuts())
    verdicts = _judge(runner.collect(job), tiling, rule)
    job = job._replace(work=functools.partial(_chosen, tiling, rule), shared=[verdicts])
    return runner.keep(runner.lazily(job, tiling, bool))


def _border(cut: Cut, parts: list[np.ndarray]) -> _Border:
    labels, sizes = _label(parts[0])
    faces = _faces(labels)
    holes = np.setdiff1d(np.concatenate([pair.ravel() for pair in faces]), 0)
    places = np.full(len(sizes), -1, np.int32)
    places[holes] = np.arange(len(holes))
    return _Border(holes, sizes[holes], [places[pair] for pair in faces])


def _judge(
    borders: list[_Border], tiling: Tiling, rule: Rule
) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
    """Join the holes that meet at the faces. Return each tile's, and whether they are chosen."""
    ends = np.cumsum([len(border.holes) for border in borders])
    places = list(np.ndindex(*tiling.counts))
    tiles = dict(zip(places, borders, strict=True))
    firsts = {place: end - len(tiles[place].holes) for place, end in zip(places, ends, strict=True)}
    at_edge, links = np.zeros(ends[-1], bool), [np.zeros((2, 0), int)]
    for place, axis in itertools.product(places, np.flatnonzero(np.array(tiling.shape) > 1)):
        low, high = tiles[place].faces[axis]
        after = tuple(index + (other == axis) for other, index in enumerate(place))
        for face in [low] * (place[axis] == 0) + [high] * (after not in tiles):
            at_edge[firsts[place] + face[face >= 0]] = True
        if after in tiles:
            facing = tiles[after].faces[axis][0]
            meet = (high >= 0) & (facing >= 0)
            pairs = [firsts[place] + high[meet], firsts[after] + facing[meet]]
            links.append(np.unique(pairs, axis=1))
    joined = np.concatenate(links, 1)
    graph = scipy.sparse.coo_array((np.ones(joined.shape[1]), tuple(joined)), (ends[-1],) * 2)
    wholes = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(wholes, np.concatenate([border.sizes for border in borders]))
    chosen = np.split(rule(sizes, np.bincount(wholes, at_edge) > 0)[wholes], ends[:-1])
    return {place: (tiles[place].holes, own) for place, own in zip(places, chosen, strict=True)}


def _chosen(
    tiling: Tiling, rule: Rule, cut: Cut, parts: list[np.ndarray], verdicts: Any
) -> np.ndarray:
    labels, sizes = _label(parts[0])
    chosen = rule(sizes, np.zeros(len(sizes), bool))
    holes, verdict = verdicts[tuple((cut.core.low // tiling.sides).tolist())]
    chosen[holes] = verdict
    return parts[0] & chosen[labels]
