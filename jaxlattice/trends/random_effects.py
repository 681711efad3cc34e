"""Fitted random effects, and the tables that they give."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxlattice.numerics.tracing import STATIC
from jaxlattice.trends.covariates import Term
from jaxlattice.trends.tables import (
    estimate_table,
    require_one_fit,
)

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RandomEffects:
    """The random factors of a fit, as `Fit.random` has them. It is a pytree of dicts by name.

    Attributes:
        variances: each factor's variance, in the data's units squared. It may be exactly zero.
        stderr: their standard errors. That of a variance of zero is NaN.
        blups: the best linear unbiased prediction of each level's effect, in the order of
            `effects`.
        cov: the covariance matrix of those predictions' errors.
    """

    variances: dict[str, Array]
    stderr: dict[str, Array]
    blups: dict[str, Array]
    cov: dict[str, Array]
    # The covariances of the errors of the trend's coefficients with those of the BLUPs.
    with_trend: dict[str, Array]
    # What the errors of the estimated parameters add to `cov`.
    inflations: dict[str, Array]
    heritabilities: dict[str, Array]
    terms: tuple[Term, ...] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict. Restore the user's order.
        for field in "variances", "stderr", "blups", "cov":
            if isinstance(values := getattr(self, field), dict):
                object.__setattr__(self, field, {name: values[name] for name in self.names})

    def __repr__(self) -> str:
        return f"RandomEffects({', '.join(self.names)})"

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each factor."""
        return tuple(term.name for term in self.terms)

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas table of the variances and their standard errors."""
        import pandas as pd

        require_one_fit(self.blups[self.names[0]])
        rows = np.array([(self.variances[name], self.stderr[name]) for name in self.names])
        return pd.DataFrame(rows, pd.Index(self.names, name="factor"), ["variance", "stderr"])

    def effects(self, name: str, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of a factor's BLUPs, with their errors of prediction.

        They solve Henderson's equations at the estimated variances. Each is a departure from the
        trend, and its error allows for the trend's. The intervals are normal, and are widened for
        the errors of the estimated variances and correlations.
        """
        import pandas as pd

        index = pd.Index(levels_of(self, name), name=name)
        require_one_fit(self.blups[name])
        blups, variances = np.asarray(self.blups[name]), np.diagonal(self.cov[name])
        added = np.diagonal(self.inflations[name])
        return estimate_table(index, blups, variances, level, np.inf, added).drop(columns="p_value")

    def heritability(self, name: str) -> Array:
        """Return the generalised heritability of Cullis, Smith and Coombes (2006).

            H² = 1 − v̄ / (2σ²),

        where σ² is the factor's variance, and v̄ is the variance of the error in the difference of
        two BLUPs, averaged over all pairs of levels. It is zero if σ² is.
        """
        levels_of(self, name)
        return self.heritabilities[name]


def levels_of(random: RandomEffects, name: str) -> list[Hashable]:
    if name not in random.names:
        raise ValueError(f"there is no random factor {name!r}; there are {', '.join(random.names)}")
    return list(random.terms[random.names.index(name)].levels or ())
