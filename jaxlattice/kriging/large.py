"""`krige` for a large field: by patches, with a check that they lose little."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.gaussian.ordering import is_series
from jaxlattice.kriging.patchwise import (
    Canvas,
    Coefficients,
    Equations,
    HostField,
    Site,
    paint,
    solve,
)
from jaxlattice.kriging.result import Prediction
from jaxlattice.kriging.rims import LONGEST_SEASON, Patch, Rims, Sizes, thinned_level, usual_sizes
from jaxlattice.kriging.sampled_trend import estimate_trend
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import PerAxis, Shape
from jaxlattice.lattice.status import Status
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.progress import counted
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.tiles.thinned import block_counts
from jaxlattice.trends.design import Design

# By how much the standard deviations may exceed those from many more cells, in root mean square.
_MOST_EXCESS = 0.025
_CHECKED_PATCHES, _MOST_NEIGHBOURS = 6, 1024


def sizes_for(tables: Tables) -> tuple[Sizes, bool]:
    """Return the patches' sizes, and whether they reach the lags on which a cell leans."""
    season = max(tables.seasons())
    if is_series(tables.shape):
        return usual_sizes(tables.shape, season), season <= LONGEST_SEASON
    return usual_sizes(tables.shape), season <= 4


class Kriger(NamedTuple):
    """Predicts a patch, less its `nugget`, by the first spectrum."""

    trend: Coefficients
    nugget: float
    neighbours: int

    def predict(
        self, data: HostField, tables: Tables, patch: Patch
    ) -> tuple[np.ndarray, np.ndarray]:
        found = solve(0, Equations.of(data, tables, patch), self.trend, nugget=self.nugget)
        return found.mean, found.variance


def probe_blocks(counts: np.ndarray, shape: Shape) -> list[Box]:
    """Return where to check: the block with the most wanted cells, and a few all over the field.

    `counts` are the wanted cells in the blocks of the thinned copy.
    """
    totals, level = np.cumsum(counts), thinned_level(shape)
    shares = (np.arange(_CHECKED_PATCHES - 1) + 0.5) / (_CHECKED_PATCHES - 1)
    picks = np.unique([np.argmax(counts), *np.searchsorted(totals, shares * totals[-1])])
    corners = np.transpose(np.unravel_index(picks, counts.shape)) << level
    return [Box(low, np.minimum(low + 2**level, shape)) for low in corners]


def widest_check(sizes: Sizes) -> int:
    """Return the most neighbours that `settle` may ask for."""
    return 3 * max(sizes.neighbours, _MOST_NEIGHBOURS)


def settle(
    kriger: Kriger, rougher: Coefficients, tables: Tables, sites: list[Site], blocks: list[Box]
) -> tuple[Kriger, bool]:
    """Double the neighbours until many more would gain little. Return too whether they do."""
    boxes = [
        max(rims.boxes(block), key=lambda box, rims=rims: rims.wanted[box.slices].sum())  # type: ignore[misc]
        for (_, rims), block in zip(sites, blocks, strict=True)
    ]

    def variances(kriger: Kriger) -> np.ndarray:
        found = []
        for (data, rims), box in zip(sites, boxes, strict=True):
            patch = rims.patch(box, kriger.neighbours)._replace(targets=box.cells(rims.wanted))
            found.append(kriger.predict(data, tables, patch)[1])
        return np.concatenate(found)

    close = lambda these, those: np.mean((np.sqrt(these / those) - 1) ** 2) < _MOST_EXCESS**2
    while True:
        found = variances(kriger)
        if close(found, variances(kriger._replace(neighbours=3 * kriger.neighbours))):
            return kriger, bool(close(variances(kriger._replace(trend=rougher)), found))
        if 2 * kriger.neighbours > _MOST_NEIGHBOURS:
            return kriger, False
        kriger = kriger._replace(neighbours=2 * kriger.neighbours)


class Patchwise:
    """The kriging of one field's `wanted` cells. `is_accurate` tells before the work is done."""

    @one_blas_thread()
    def __init__(
        self,
        spectrum: Spectrum,
        field: Field,
        design: Design,
        wanted: np.ndarray,
        include_nugget: bool,
        padding: PerAxis | None,
    ) -> None:
        data, self.tables = HostField.of(field, design), Tables([spectrum], field.shape, padding)
        trend, rougher = estimate_trend(data, self.tables)
        sizes, reaches = sizes_for(self.tables)
        wanted = wanted if design.known is None else wanted & np.asarray(design.known)
        self.site = Site(data, Rims(data.observed, wanted, sizes))
        nugget = 0.0 if include_nugget else float(spectrum.nugget())
        self.kriger, self.is_accurate = Kriger(trend, nugget, sizes.neighbours), not wanted.any()
        if reaches and wanted.any():
            blocks = probe_blocks(
                block_counts(wanted, 2 ** thinned_level(field.shape)), field.shape
            )
            self.kriger, self.is_accurate = settle(
                self.kriger, rougher, self.tables, [self.site] * len(blocks), blocks
            )

    @one_blas_thread()
    def predict(self) -> Prediction:
        data, rims = self.site
        canvas = Canvas(Box.of(data.values.shape))
        paint(self.site, counted(rims.boxes(), "krige", "patch"), self.kriger, self.tables, canvas)
        mean, variance = canvas.finish()
        np.copyto(mean, data.values, where=~rims.wanted)
        mean += data.offset
        left = ~data.observed & ~rims.wanted
        mean[left] = variance[left] = np.nan
        status = Status.OK if self.is_accurate else Status.APPROXIMATE
        return Prediction(jnp.asarray(mean), jnp.asarray(variance), jnp.int32(status.value))
