"""A fitted trend, and the tables that it gives."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxlattice.lattice.options import as_number
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.covariates import Term

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trend:
    """A fitted trend, with standard errors that allow for the dependence.

    Polynomials are in the cell index, counted from the centre of the field. A factor's
    coefficients are the differences from its first level. With named covariates, the tables'
    intervals and p-values are Student's, on the observed cells less the trend's terms.

    Attributes:
        names: the name of each term, with `"const"` first.
        coefficients: their estimates, in the data's units.
        stderr: their standard errors.
        cov: their covariance matrix.
    """

    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    coefficients: Array
    stderr: Array
    cov: Array
    # For named covariates: their terms, each column's mean, and the degrees of freedom.
    terms: tuple[Term, ...] = dataclasses.field(default=(), metadata=STATIC)
    centres: Array | None = None
    freedom: Array | None = None

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of the coefficients, with errors, intervals and p-values."""
        import pandas as pd

        index = pd.Index(self.names, name="term")
        return self._table(index, *self._combined(np.eye(len(self.names))), level)

    def means(self, factor: str, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of a factor's adjusted means, with errors and intervals.

        Each is the trend at one level, with the covariates at their means over the observed cells
        and the levels of any other factor weighted equally.
        """
        import pandas as pd

        levels, weights = self._levels(factor)
        table = self._table(pd.Index(levels, name=factor), *self._combined(weights), level)
        return table.drop(columns="p_value")

    def contrasts(self, factor: str, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of the first adjusted mean less the second, for every pair.

        The intervals and p-values are for one pair at a time, not for all at once.
        """
        import pandas as pd

        levels, weights = self._levels(factor)
        # What the levels share cancels, and would only add its rounding.
        means, cov = self._combined(weights - weights[0])
        i, j = np.triu_indices(len(levels), 1)
        index = pd.MultiIndex([levels, levels], [i, j], names=["first", "second"])
        return self._table(index, means[i] - means[j], cov[i, i] + cov[j, j] - 2 * cov[i, j], level)

    def _combined(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._require_one()
        return weights @ np.asarray(self.coefficients), weights @ np.asarray(self.cov) @ weights.T

    def _require_one(self) -> None:
        if is_traced(self) or np.ndim(self.coefficients) != 1:
            raise ValueError(
                "a table takes one finished fit; call it outside jit, and pick one fit of a batch "
                "with jax.tree.map(lambda leaf: leaf[i], fits)"
            )

    def _levels(self, factor: str) -> tuple[list[Hashable], np.ndarray]:
        """Return a factor's levels, and for each the weights of the coefficients in its mean."""
        factors = factors_of(self)
        if factor not in factors:
            raise ValueError(
                f"the trend has no factor {factor!r}; it has {', '.join(factors) or 'none'}. "
                "A factor is text or categorical values, as in trend={'variety': labels}"
            )
        self._require_one()
        count, start = len(factors[factor]), 1
        weights = np.tile(np.r_[1.0, np.asarray(self.centres)], (count, 1))
        for term in self.terms:
            stop = start + len(term.names)
            if term.levels:
                is_compared = term.name == factor
                weights[:, start:stop] = (
                    np.eye(count)[:, 1:] if is_compared else 1 / len(term.levels)
                )
            start = stop
        return factors[factor], weights

    def _table(self, index: Any, values: np.ndarray, cov: np.ndarray, level: float) -> Any:
        import pandas as pd
        from scipy import special

        freedom = np.inf if self.freedom is None else float(self.freedom)
        errors = np.sqrt(np.maximum(np.diagonal(cov) if cov.ndim == 2 else cov, 0))
        reach = special.stdtrit(freedom, (1 + as_number(level, "level", 0, 1)) / 2) * errors
        with np.errstate(all="ignore"):
            tails = 2 * special.stdtr(freedom, -np.abs(values / errors))
        columns = {"estimate": values, "stderr": errors, "lower": values - reach}
        return pd.DataFrame(columns | {"upper": values + reach, "p_value": tails}, index)


def factors_of(trend: Trend) -> dict[str, list[Hashable]]:
    """Return the levels of each factor in a trend."""
    return {term.name: list(term.levels) for term in trend.terms if term.levels}
