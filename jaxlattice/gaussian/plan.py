"""What Vecchia's likelihood settles before its search: the neighbours, and the cells' groups."""

import abc
import dataclasses

import jax
from jax import Array

from jaxlattice.gaussian.groups import Groups, coarse_groups
from jaxlattice.gaussian.ordering import Window
from jaxlattice.gaussian.vecchia import VecchiaGaussian
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.trends.least_squares import Detrended


class VecchiaPlan(abc.ABC):
    """The cells in groups that share a pattern of neighbours. It is a pytree."""

    window: Window
    # Whether some observed cells are in no group.
    sampled: bool

    @property
    @abc.abstractmethod
    def sizes(self) -> Array:
        """The number of cells that have each pattern."""

    @abc.abstractmethod
    def prepare(self, data: Detrended) -> VecchiaGaussian:
        """Return the likelihood's data, with the Gram matrix of each common pattern."""

    @abc.abstractmethod
    def coarse(self) -> "VecchiaPlan":
        """Return the plan for only the cells whose indices are all even."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupedCells(VecchiaPlan):
    """The plan for a field in memory. Compiled code sums it, so the sums have derivatives."""

    ranking: Array | None
    groups: Groups
    window: Window = dataclasses.field(metadata=STATIC)
    torus: Shape = dataclasses.field(metadata=STATIC)
    sampled: bool = dataclasses.field(metadata=STATIC)

    @property
    def sizes(self) -> Array:
        return self.groups.sizes

    def prepare(self, data: Detrended) -> VecchiaGaussian:
        return VecchiaGaussian.of(data, self.ranking, self.groups, self.window, self.torus)

    def coarse(self) -> "GroupedCells":
        return dataclasses.replace(self, groups=coarse_groups(self.groups, self.window.shape))
