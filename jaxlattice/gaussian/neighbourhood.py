"""What Vecchia's likelihood settles before its search: the neighbours, and the cells' groups."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.groups import Groups, coarse_groups, group_cells, single_cells
from jaxlattice.gaussian.ordering import Window, choose_window, is_series
from jaxlattice.gaussian.patterns import rank_by_correlation
from jaxlattice.gaussian.vecchia import VecchiaGaussian, listed_covariances, row_width
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import Shape
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.optimize.parameters import Profile
from jaxlattice.tiles.first_pass import AnyField, TileStatistics
from jaxlattice.tiles.vecchia import SummedNeighbourhood, sum_patterns
from jaxlattice.trends.design import Design, Detrended, detrend

# The patterns times their lengths that a fit keeps. It bounds the memory.
MOST_WEIGHTS = 31 * 2**18
# The patterns that a field in tiles keeps, even if all are asked for.
_MOST_TILED = 2**20


def default_neighbours(shape: Shape) -> int:
    """Return more where cells are few, patterns are few, or more cells are near."""
    if is_series(shape):
        return 60
    if sum(side > 1 for side in shape) > 2:
        return 45
    return 40 if math.prod(shape) <= 10_000 else 30


def needs_pilot(model: Model, shape: Shape) -> bool:
    """Return whether the nearest cells may not be the best. A series has no coarse levels."""
    return not model.family.isotropic or is_series(shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """`sampled` says that some observed cells are in no group."""

    ranking: Array | None
    groups: Groups
    window: Window = dataclasses.field(metadata=STATIC)
    torus: Shape = dataclasses.field(metadata=STATIC)
    sampled: bool = dataclasses.field(metadata=STATIC)

    @property
    def sizes(self) -> Array:
        """The number of cells that have each pattern."""
        return self.groups.sizes

    def prepare(self, field: Any, design: Design) -> tuple[Detrended, VecchiaGaussian]:
        data = detrend(field, design)
        return data, VecchiaGaussian.of(data, self.ranking, self.groups, self.window, self.torus)

    def coarse(self) -> "Neighbourhood":
        """Return the plan for only the cells whose indices are all even."""
        return dataclasses.replace(self, groups=coarse_groups(self.groups, self.window.shape))


Plan = Neighbourhood | SummedNeighbourhood


def is_heavy(model: Model, field: AnyField, design: Design, plan: Plan, *_: Any, **__: Any) -> bool:
    """Return whether a call's factorisations take longer than compiling them."""
    return len(plan.sizes) * (plan.window.neighbours + 1) ** 3 > 2.4e8


def plan_neighbours(
    model: Model,
    field: AnyField,
    design: Design,
    pilot: Params,
    count: int,
    torus: Shape,
    most_patterns: float = math.inf,
) -> Plan:
    """Rank the candidates by the pilot fit, and group the cells as far as the mask is known."""
    shape = field.shape
    mask: Any = field.mask if isinstance(field, Field) else None
    share = 1.0 if is_traced(mask) else field.count / field.size
    window = choose_window(shape, count, share, model.family.lags(), bool(model.family.poles))
    ranking = None
    if needs_pilot(model, shape):
        ranking = _rank(*lax.stop_gradient((model, pilot)), window, torus)
    if isinstance(field, TileStatistics):
        return sum_patterns(field, window, ranking, torus, min(most_patterns, _MOST_TILED))
    if is_traced(mask):
        return Neighbourhood(ranking, single_cells(mask), window, torus, sampled=False)
    known = ranking is not None and not is_traced(ranking)
    groups = group_cells(
        window,
        np.asarray(ranking) if known else None,
        mask,
        width=row_width(window, len(design.names(shape))),
        most=most_patterns,
        any_ranking=is_traced(ranking),
    )
    return Neighbourhood(ranking, groups, window, torus, bool(groups.sizes.sum() < field.count))


@local_jit(static_argnums=(2, 3))
def _rank(model: Model, pilot: Params, window: Window, torus: Shape) -> Array:
    profile = Profile(model, jnp.ones(()))
    spectrum = profile.spectrum(profile.profile_layout.pack(pilot))
    covariances = listed_covariances(spectrum, window.candidates.lags, torus)
    return rank_by_correlation(window, covariances / covariances[0])
