"""Tables of estimates with their errors, intervals and p-values."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxlattice.lattice.options import as_number
from jaxlattice.numerics.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


def require_one_fit(vector: Array) -> None:
    """Refuse a fit's vector if it is traced, or is that of a batch."""
    if is_traced(vector) or np.ndim(vector) != 1:
        raise ValueError(
            "a table takes one finished fit; call it outside jit, and pick one fit of a batch "
            "with jax.tree.map(lambda leaf: leaf[i], fits)"
        )


def of_differences(cov: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the variances of the differences between these entries, for each matrix in `cov`."""
    return cov[..., first, first] + cov[..., second, second] - 2 * cov[..., first, second]


def index_of_pairs(levels: Sequence[Hashable], first: np.ndarray, second: np.ndarray) -> "pd.Index":
    import pandas as pd

    return pd.MultiIndex([levels, levels], [first, second], names=["first", "second"])


def estimate_table(
    index: "pd.Index",
    values: np.ndarray,
    variances: np.ndarray,
    level: float,
    freedom: np.ndarray | float,
    inflation: np.ndarray | float = 0.0,
) -> "pd.DataFrame":
    """Return a table whose intervals and p-values are Student's, with the variances inflated."""
    import pandas as pd
    from scipy import special

    errors, widened = np.sqrt(np.maximum([variances, variances + np.maximum(inflation, 0)], 0))
    reach = special.stdtrit(freedom, (1 + as_number(level, "level", 0, 1)) / 2) * widened
    with np.errstate(all="ignore"):
        tails = 2 * special.stdtr(freedom, -np.abs(values / widened))
    columns = {"estimate": values, "stderr": errors, "lower": values - reach}
    return pd.DataFrame(columns | {"upper": values + reach, "p_value": tails}, index)
