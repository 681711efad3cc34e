"""Plans for Vecchia's likelihood: which cells share a pattern, before any data are summed."""

import abc
import dataclasses

from jax import Array

from jaxlattice.gaussian.groups import Groups, coarse_groups
from jaxlattice.gaussian.tables import WindowTables
from jaxlattice.gaussian.vecchia import VecchiaGaussian
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.tracing import LOOSE, STATIC, register_with_loose_fields
from jaxlattice.trends.least_squares import Detrended


class VecchiaPlan(abc.ABC):
    """The cells in groups that share a pattern of neighbours. It is a pytree."""

    tables: WindowTables
    torus: Shape
    # Whether some observed cells are in no group. Compiled code does not know.
    sampled: bool

    @property
    def neighbours(self) -> int:
        return self.tables.neighbours

    @property
    def is_heavy(self) -> bool:
        """Whether a call's factorisations take longer than compiling them."""
        return len(self.sizes) * (self.neighbours + 1) ** 3 > 2.4e8

    @property
    def is_padded(self) -> bool:
        """Whether the plan is for the `flattened` field, and serves fields of many shapes."""
        return self.tables.window is None

    @property
    @abc.abstractmethod
    def sizes(self) -> Array:
        """The number of cells that have each pattern."""

    @abc.abstractmethod
    def prepare(self, data: Detrended) -> VecchiaGaussian:
        """Return the likelihood's data, with the Gram matrix of each common pattern."""

    @abc.abstractmethod
    def on_torus(self, torus: Shape) -> "VecchiaPlan":
        """Return the plan whose covariances are computed on another torus."""

    @abc.abstractmethod
    def coarse(self) -> "VecchiaPlan":
        """Return the plan for only the cells whose indices are all even."""


@register_with_loose_fields
@dataclasses.dataclass(frozen=True)
class GroupedCells(VecchiaPlan):
    """The plan for a field in memory. Compiled code sums it, so the sums have derivatives."""

    ranking: Array | None
    groups: Groups
    tables: WindowTables
    torus: Shape = dataclasses.field(metadata=STATIC)
    sampled: bool = dataclasses.field(default=False, metadata=LOOSE)

    @property
    def sizes(self) -> Array:
        return self.groups.sizes

    def prepare(self, data: Detrended) -> VecchiaGaussian:
        return VecchiaGaussian.of(data, self.ranking, self.groups, self.tables, self.torus)

    def on_torus(self, torus: Shape) -> "GroupedCells":
        return dataclasses.replace(self, torus=torus)

    def coarse(self) -> "GroupedCells":
        return dataclasses.replace(
            self, groups=coarse_groups(self.groups, tuple(self.tables.sides))
        )
