"""The result of a test, and the tails of the laws to which statistics are referred."""

import dataclasses
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaincc

from jaxlattice.numerics.precision import by_precision
from jaxlattice.numerics.text import Text
from jaxlattice.numerics.tracing import LOOSE, STATIC, is_traced, register_with_loose_fields


@register_with_loose_fields
@dataclasses.dataclass(frozen=True, eq=False)
class HypothesisTest:
    """What `wald_test`, `likelihood_ratio_test` and `Trend.test` return. It is a pytree.

    Attributes:
        statistic: the test statistic.
        p_value: the chance of a statistic at least as large if the null is true.
        df: the number of restrictions.
        method: the test, in words.
        denominator_df: the second degrees of freedom of an F test, and None for any other.
    """

    statistic: Array
    p_value: Array
    df: int = dataclasses.field(metadata=STATIC)
    method: str = dataclasses.field(metadata=STATIC)
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata=LOOSE)
    denominator_df: Array | None = None

    def summary(self) -> Text:
        """Return the statistic and the p-value in words."""
        if is_traced(self) or np.ndim(self.statistic):
            raise ValueError("summary() takes one finished test, outside jit and not a batch")
        df = self.df if self.denominator_df is None else f"{self.df} and {self.denominator_df:.1f}"
        result = f"statistic {self.statistic:.3f}, df {df}, p-value {self.p_value:.3g}"
        notes = [textwrap.fill(f"Note: {note}.", 80) for note in self.notes]
        return Text("\n".join([f"{self.method}: {result}", *notes]))


def chi2_tail(statistic: Array, df: int) -> Array:
    """Return P(χ² ≥ statistic). With no degrees of freedom, χ² is zero."""
    return gammaincc(df / 2, statistic / 2) if df else (statistic <= 0).astype(float)


def f_tail(statistic: Array, df: int, denominator_df: Array) -> Array:
    """Return P(F ≥ statistic)."""
    # With so many degrees of freedom the beta function loses more digits than χ² is off.
    most = by_precision(1e4, 1e7)
    second = jnp.minimum(denominator_df, most)
    tail = _incomplete_beta(second / 2, df / 2, second / (second + df * statistic))
    return jnp.where(denominator_df > most, chi2_tail(df * statistic, df), tail)


@jax.custom_jvp
def _incomplete_beta(a: Array, b: float, x: Array) -> Array:
    return betainc(a, b, x)


@_incomplete_beta.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, x), (a_dot, _, x_dot) = primals, tangents
    value, through_x = jax.jvp(lambda x: betainc(a, b, x), (x,), (x_dot,))
    # JAX has no derivative in the shape, so this is a central difference.
    step = by_precision(1e-2, 1e-5) * a
    slope = (betainc(a + step, b, x) - betainc(a - step, b, x)) / (2 * step)
    return value, through_x + slope * a_dot
