"""`krige` for a large field: by patches, with a check that they lose little."""

import jax.numpy as jnp
import numpy as np

from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import PerAxis
from jaxlattice.lattice.status import Status
from jaxlattice.lattice.trends import Design
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.neighbours.ordering import is_series
from jaxlattice.neighbours.rims import LONGEST_SEASON, Box, Rims, Sizes, usual_sizes
from jaxlattice.numerics.progress import counted
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.prediction.patchwise import (
    Canvas,
    Coefficients,
    Equations,
    HostField,
    Solution,
    estimate_trend,
    solve,
)
from jaxlattice.prediction.result import Prediction
from jaxlattice.prediction.tables import Tables

# By how much the standard deviations may exceed those from many more cells, in root mean square.
_MOST_EXCESS = 0.025
_CHECKED_PATCHES, _MOST_NEIGHBOURS = 6, 1024


def sizes_for(tables: Tables) -> tuple[Sizes, bool]:
    """Return the patches' sizes, and whether they reach the lags on which a cell leans."""
    season = max(tables.seasons())
    if is_series(tables.shape):
        return usual_sizes(tables.shape, season), season <= LONGEST_SEASON
    return usual_sizes(tables.shape), season <= 4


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
        self.data, self.known = HostField.of(field, design), design.known
        self.tables = Tables([spectrum], field.shape, padding)
        self.nugget = 0.0 if include_nugget else float(spectrum.nugget())
        self.trend, rougher_trend = estimate_trend(self.data, self.tables)
        sizes, reaches = sizes_for(self.tables)
        self.rims = Rims(self.data.observed, wanted, sizes)
        self.boxes, self.neighbours = self.rims.boxes(), sizes.neighbours
        self.is_accurate = not self.boxes or (reaches and self._settle_neighbours(rougher_trend))

    def _solve(self, equations: Equations, trend: Coefficients) -> Solution:
        return solve(self.tables.flat[0], equations, trend, nugget=self.nugget)

    def _variances(self, boxes: list[Box], neighbours: int, trend: Coefficients) -> np.ndarray:
        found = []
        for box in boxes:
            patch = self.rims.patch(box, neighbours)._replace(targets=box.cells(self.rims.wanted))
            found.append(self._solve(Equations.of(self.data, self.tables, patch), trend).variance)
        return np.concatenate(found)

    def _settle_neighbours(self, rougher_trend: Coefficients) -> bool:
        """Double the neighbours until many more would gain little. Return whether they do."""
        by_size = sorted(self.boxes, key=lambda box: -self.rims.wanted[box.slices].sum())
        boxes = by_size[:: -(-len(by_size) // _CHECKED_PATCHES)]
        close = lambda these, those: np.mean((np.sqrt(these / those) - 1) ** 2) < _MOST_EXCESS**2
        while True:
            found = self._variances(boxes, self.neighbours, self.trend)
            if close(found, self._variances(boxes, 3 * self.neighbours, self.trend)):
                return close(self._variances(boxes, self.neighbours, rougher_trend), found)
            if 2 * self.neighbours > _MOST_NEIGHBOURS:
                return False
            self.neighbours *= 2

    @one_blas_thread()
    def predict(self) -> Prediction:
        data, canvas = self.data, Canvas(self.data.values.shape)
        for box in counted(self.boxes, "krige", "patch"):
            patch = self.rims.patch(box, self.neighbours)
            found = self._solve(Equations.of(data, self.tables, patch), self.trend)
            canvas.add(patch, found.mean, found.variance)
        mean, variance = canvas.finish()
        np.copyto(mean, data.values, where=~self.rims.wanted)
        mean += data.offset
        left = ~data.observed & ~self.rims.wanted
        if self.known is not None:
            left |= ~np.asarray(self.known)
        mean[left] = variance[left] = np.nan
        status = Status.OK if self.is_accurate else Status.APPROXIMATE
        return Prediction(jnp.asarray(mean), jnp.asarray(variance), jnp.int32(status.value))
