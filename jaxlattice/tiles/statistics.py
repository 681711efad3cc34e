"""The statistics of a field in tiles. Each of them is a pass over the tiles."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
from jax import Array

from jaxlattice.gaussian.ordering import Window
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.tracing import LOOSE, STATIC, register_with_loose_fields
from jaxlattice.quasi_likelihood.problem import WhittleProblem
from jaxlattice.spectral.neighbourhoods import LagMoments
from jaxlattice.spectral.pairs import PairSums
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.statistics.signatures import Signature
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.first_pass import FirstPass, make_first_pass
from jaxlattice.tiles.neighbourhoods import TiledNeighbourhoods
from jaxlattice.tiles.pairs import affordable_lags, sum_over_pairs
from jaxlattice.tiles.vecchia import sum_patterns
from jaxlattice.tiles.whittle import LagProblem, LagSums, trend_errors
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import Detrended, Sample, make_trend
from jaxlattice.trends.result import Trend


@register_with_loose_fields
@dataclasses.dataclass(frozen=True, eq=False)
class TileStatistics(FieldStatistics):
    """Compiled code sees only what the first pass has left. The tiles stay on the host."""

    is_in_memory = False
    detrended: Detrended
    design: Design
    block: Sample
    cells: int
    sides: Shape = dataclasses.field(metadata=STATIC)
    labels: Placed | None = dataclasses.field(default=None, metadata=LOOSE)
    signature: Signature | None = dataclasses.field(default=None, metadata=LOOSE)
    _first_pass: FirstPass | None = dataclasses.field(default=None, metadata=LOOSE)

    @classmethod
    def of(cls, field: TiledField, gaps: bool) -> Self:
        found = make_first_pass(field, gaps)
        arrays = found.proxy, found.design, found.sample, found.cells
        return cls(*arrays, field.shape, field.labels, Signature(*found.extremes), found)

    @property
    def first_pass(self) -> FirstPass:
        assert self._first_pass is not None, "compiled code cannot reach the tiles"
        return self._first_pass

    @property
    def shape(self) -> Shape:
        return self.sides

    @property
    def count(self) -> int:
        return self.cells

    @property
    def has_gaps(self) -> bool:
        return self.first_pass.has_gaps

    @property
    def sample(self) -> Sample:
        return self.block

    def trend(self, coefficients: Array, cov: Array) -> Trend:
        if not self.design.terms:
            return make_trend(self.design, self.shape, None, coefficients, cov)
        found = make_trend(self.design, self.detrended.shape, None, coefficients, cov)
        return dataclasses.replace(found, freedom=self.nobs - len(found.names))

    def affordable_lags(self, max_lag: Lag) -> Lag:
        return affordable_lags(max_lag)

    def lagged_products(self, max_lag: Lag) -> PairSums:
        return sum_over_pairs(self.first_pass, max_lag)[0]

    def squared_differences(self, max_lag: Lag) -> PairSums:
        return sum_over_pairs(self.first_pass, max_lag, differences=True)[0]

    def lag_moments(self, lags: tuple[Lag, ...]) -> LagMoments:
        return TiledNeighbourhoods(self.first_pass, lags)

    def complete_cells(self, lags: tuple[Lag, ...]) -> int:
        return TiledNeighbourhoods(self.first_pass, lags).complete_cells()

    def vecchia_plan(
        self, window: Window, ranking: Array | None, torus: Shape, most: float, padded: bool
    ) -> VecchiaPlan:
        return sum_patterns(self.first_pass, window, ranking, torus, most)

    def whittle_problem(self, max_lag: Lag, is_cut: bool) -> Callable[[Model], WhittleProblem]:
        return jax.tree_util.Partial(LagProblem, sums=LagSums.of(self.first_pass, max_lag, is_cut))

    def trend_errors(self, spectrum: Spectrum, max_lag: Lag) -> tuple[Array, Array] | None:
        return trend_errors(self.first_pass, spectrum, max_lag) if self.terms > 1 else None
