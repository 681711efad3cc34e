"""A fitted trend, and the tables that it gives."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.significance import HypothesisTest, f_tail
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.adjustment import Adjustment, FStatistic, f_statistic, student_freedom
from jaxlattice.trends.covariates import Term, term_places
from jaxlattice.trends.tables import estimate_table, index_of_pairs, of_differences, require_one_fit

if TYPE_CHECKING:
    import pandas as pd

# Beyond this, the expansions behind an F test are rough.
_MOST_DISTORTION = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trend:
    """A fitted trend, with standard errors that allow for the dependence.

    Polynomials are in the cell index, counted from the centre of the field. A factor's
    coefficients are the differences from its first level.

    Standard errors take the fitted covariance as known. After REML with a fixed or a random factor,
    the tables' intervals and p-values allow for its error, by the method of Kenward and Roger
    (1997). Otherwise, with named covariates, they are Student's on the observed cells less the
    trend's terms.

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
    adjustment: Adjustment | None = None

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of the coefficients, with errors, intervals and p-values."""
        import pandas as pd

        index = pd.Index(self.names, name="term")
        return _table(self, index, np.eye(len(self.names)), level)

    def means(self, factor: str, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of a factor's adjusted means, with errors and intervals.

        Each is the trend at one level, with the covariates at their means over the observed cells
        and the levels of any other factor weighted equally.
        """
        import pandas as pd

        index = pd.Index(_factor(self, factor)[0], name=factor)
        return _table(self, index, mean_weights(self, factor), level).drop(columns="p_value")

    def contrasts(self, factor: str, level: float = 0.95) -> "pd.DataFrame":
        """Return a pandas table of the first adjusted mean less the second, for every pair.

        The intervals and p-values are for one pair at a time, not for all at once.
        """
        count = len(_factor(self, factor)[0])
        return mean_differences(self, factor, *np.triu_indices(count, 1), level)

    def test(self, factor: str) -> HypothesisTest:
        """Return the F test of the null that a factor's levels do not differ.

        It is adjusted for all the other terms, whatever their order.
        """
        columns = _factor(self, factor)[1]
        if np.ndim(self.coefficients) != 1:
            raise ValueError("this is a batch of fits; test them inside jax.vmap")
        (statistic, freedom, distortion), p_value = _f_test(self, columns.start, columns.stop)
        notes: tuple[str, ...] = (
            () if self.adjustment else ("the covariance of the cells is taken as known",)
        )
        if not is_traced(distortion) and distortion > _MOST_DISTORTION:
            notes = (
                "the trend leaves so few cells to estimate the dependence from that the p-value "
                "may be too small; take a simpler model, or make the factor random",
            )
        count = columns.stop - columns.start
        return HypothesisTest(statistic, p_value, count, f"F test of {factor}", notes, freedom)


@local_jit(static_argnums=(1, 2), is_brief=lambda *_: True)
def _f_test(trend: Trend, start: int, stop: int) -> tuple[FStatistic, Array]:
    block = lambda matrix: matrix[..., start:stop, start:stop]
    if adjustment := trend.adjustment:
        slopes, inflation = jax.tree.map(block, (adjustment.slopes, adjustment.inflation))
        adjustment = Adjustment(slopes, adjustment.weights, inflation)
    found = f_statistic(trend.coefficients[start:stop], block(trend.cov), adjustment)
    if adjustment is None and trend.freedom is not None:
        found = found._replace(freedom=trend.freedom)
    return found, f_tail(found.value, stop - start, found.freedom)


def _factor(trend: Trend, factor: str) -> tuple[list[Hashable], slice]:
    """Return a factor's levels, and the places of its coefficients."""
    for term, columns in term_places(trend.terms):
        if term.levels and term.name == factor:
            return list(term.levels), columns
    raise ValueError(
        f"the trend has no factor {factor!r}; it has {', '.join(factors_of(trend)) or 'none'}. "
        "A factor is text or categorical values, as in trend={'variety': labels}"
    )


def of_factors(trend: Trend) -> np.ndarray:
    """Return which coefficients depend on a factor's baseline: its own, and then the constant."""
    flags = np.zeros(len(trend.names), bool)
    for term, columns in term_places(trend.terms):
        flags[columns] = term.levels is not None
    flags[:1] = flags.any()
    return flags


def overall_weights(trend: Trend) -> np.ndarray:
    """Return the weights of the coefficients in the mean over the levels of all factors."""
    require_one_fit(trend.coefficients)
    weights = np.eye(1, len(trend.names))[0]
    if trend.centres is not None:
        weights[1:] = trend.centres
    for term, columns in term_places(trend.terms):
        if term.levels:
            weights[columns] = 1 / len(term.levels)
    return weights


def mean_weights(trend: Trend, factor: str) -> np.ndarray:
    """Return, for each level, the weights of the coefficients in its adjusted mean."""
    levels, columns = _factor(trend, factor)
    weights = np.tile(overall_weights(trend), (len(levels), 1))
    weights[:, columns] = np.eye(len(levels))[:, 1:]
    return weights


def effect_weights(trend: Trend, factor: str) -> np.ndarray:
    """Return the weights in each level's departure from the mean over the levels."""
    return mean_weights(trend, factor) - overall_weights(trend)


def mean_differences(
    trend: Trend, factor: str, first: np.ndarray, second: np.ndarray, level: float = 0.95
) -> "pd.DataFrame":
    """Return a table of the differences between the means of the levels in these places."""
    index = index_of_pairs(_factor(trend, factor)[0], first, second)
    weights = mean_weights(trend, factor)
    # What the levels share cancels, and would only add its rounding.
    return _table(trend, index, weights - weights[0], level, (first, second))


def _table(
    trend: Trend,
    index: "pd.Index",
    weights: np.ndarray,
    level: float,
    pairs: tuple[np.ndarray, np.ndarray] | None = None,
) -> "pd.DataFrame":
    """Return a table of these combinations of the coefficients, or of `pairs` of them."""
    require_one_fit(trend.coefficients)

    def variances(cov: Array) -> np.ndarray:
        combined = weights @ np.asarray(cov) @ weights.T
        return of_differences(combined, *pairs) if pairs else np.diagonal(combined, 0, -2, -1)

    values, own = weights @ np.asarray(trend.coefficients), variances(trend.cov)
    values = values[pairs[0]] - values[pairs[1]] if pairs else values
    if trend.adjustment is None:
        freedom = np.inf if trend.freedom is None else float(trend.freedom)
        return estimate_table(index, values, own, level, freedom)
    slopes, of_estimates, inflation = trend.adjustment
    freedoms = student_freedom(own, variances(slopes), np.asarray(of_estimates))
    added = 0.0 if inflation is None else variances(inflation)
    return estimate_table(index, values, own, level, freedoms, added)


def factors_of(trend: Trend) -> dict[str, list[Hashable]]:
    """Return the levels of each factor in a trend."""
    return {term.name: list(term.levels) for term in trend.terms if term.levels}
