"""Gupta's (2018) autoregressive spectral estimate, and the choice of its order."""

import bisect
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, MaskLike, OrderLike, PyTree, TrendLike
from jaxlattice.lattice.half_planes import Box, HalfPlane, require_lags, take_half_plane, take_order
from jaxlattice.lattice.options import Lag, Shape, as_flag, as_integer, per_long_axis
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.numerics.text import Text, align
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.numerics.unstable import eval_context
from jaxlattice.spectral.autoregression import Autoregression, moving_average_weights
from jaxlattice.spectral.neighbourhoods import Neighbourhoods, solve_moments
from jaxlattice.statistics.intake import take_statistics
from jaxlattice.statistics.interface import FieldStatistics, compiled_in_memory
from jaxlattice.tiles.intake import accepts_tiles

if TYPE_CHECKING:
    import pandas as pd

MAX_LAGS = 4096
_PENALTIES = ("lags", "covariances", "average")
CRITERIA = tuple(f"{form}_{penalty}" for form in ("fpe", "bic") for penalty in _PENALTIES)


@accepts_tiles
def ar_spectrum(
    x: FieldLike,
    *,
    order: OrderLike | None = None,
    half_plane: str | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
) -> Autoregression:
    """Estimate a spectrum without a model, by regressing each cell on its past in a half-plane.

    The least squares run over the cells whose lags are all observed, so there is no edge bias and
    gaps are allowed.

    Args:
        order: the largest lag: one integer, or for each axis an integer or `(lower, upper)`, for
            the lags from −lower to upper. None takes the choice of `select_ar_order`.
        half_plane: the axes from slowest to fastest, each with its direction. The default in two
            dimensions is `"+0+1"`: the past is the rows above, and the cells to the left.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        trend: what least squares removes first, as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> ar_spectrum(jax.random.normal(jax.random.key(0), (20, 15)), order=1).lags
    ((0, 1), (1, -1), (1, 0), (1, 1))
    """
    if order is not None:
        data = take_statistics(x, trend, gaps=True, mask=mask)
        if isinstance(order, int | np.integer):
            order = per_long_axis(order, data.shape, "order")
        plane = take_half_plane(half_plane, len(data.shape))
        box = take_order(order, len(data.shape))
    elif is_traced((x, mask, [*trend.values()] if isinstance(trend, Mapping) else trend)):
        raise ValueError("under jit, vmap or grad the order cannot come from the data; give order=")
    else:
        with eval_context():
            data = take_statistics(x, trend, gaps=True, mask=mask)
            plane = take_half_plane(half_plane, len(data.shape))
            box = _cube(int(_select(data, plane, None, "fpe_covariances", True).order), data.shape)
    estimate, status = _estimate(data, plane, _feasible_lags(plane, box, data.shape))
    _raise_in_plain_call(estimate, status)
    return estimate


class PaddedFit(NamedTuple):
    """An autoregression whose surplus lags have zero coefficients, and their covariance."""

    spectrum: Autoregression
    cov: Array
    status: Array


def padded_ar_spectrum(data: FieldStatistics, top: int, extra: int) -> PaddedFit:
    """Fit `extra` orders more than `select_ar_order` chooses, up to `top`, in compiled code.

    The field must be in memory. The innovation variance allows for the degrees of freedom.
    """
    plane, (values, mask, _) = take_half_plane(None, len(data.shape)), data.sample
    lags = _feasible_lags(plane, _cube(top, data.shape), data.shape)
    order = _compare(data, plane, top, "fpe_covariances", True)[0].order + extra
    needed = np.abs(lags).max(1) <= order
    # With a margin of gaps, a low order keeps the cells near the edges.
    margins = np.transpose([np.abs(lags).max(0)] * 2)
    observed = jnp.pad(jnp.ones(data.shape, bool) if mask is None else mask, margins)
    cells = Neighbourhoods(jnp.pad(values, margins), observed, lags, needed)
    used = jnp.append(True, needed)
    moments = jnp.where(jnp.outer(used, used), cells.moments(), jnp.eye(len(used)))
    coefficients, inverse, variance, status = _regress(moments, cells.count + (~needed).sum())
    variance *= cells.count / (cells.count - needed.sum())
    cov = jnp.where(jnp.outer(needed, needed), variance * inverse / cells.count, 0)
    variance *= data.nobs / (data.nobs - data.terms) * data.unit**2
    weights = moving_average_weights(lags, coefficients)
    return PaddedFit(Autoregression(lags, plane, coefficients, variance, weights), cov, status)


def _cube(order: int, shape: Shape) -> Box:
    """Return the same order on every axis that has more than two cells."""
    return tuple((order * (side > 2),) * 2 for side in shape)


def _inner_cells(lags: tuple[Lag, ...], shape: Shape) -> int:
    return math.prod(np.maximum(shape - np.ptp([(0,) * len(shape), *lags], axis=0), 0).tolist())


def _feasible_lags(plane: HalfPlane, box: Box, shape: Shape) -> tuple[Lag, ...]:
    if math.prod(lower + upper + 1 for lower, upper in box) > 2 * MAX_LAGS + 1:
        raise ValueError(f"the order is too high: it has more than {MAX_LAGS:,} lags")
    lags = require_lags(plane, box)
    if (cells := _inner_cells(lags, shape)) <= len(lags):
        raise ValueError(
            f"the order is too high for a field of shape {shape}: it has {len(lags)} lags, and "
            f"only {cells} cells have all of them in the field"
        )
    return lags


def _raise_in_plain_call(result: PyTree, status: Array) -> None:
    if is_traced((result, status)) or (cause := Status(int(status))) == Status.OK:
        return
    if cause in (Status.TOO_FEW_CELLS, Status.NOT_IDENTIFIED):
        raise ValueError(
            "the order is too high for the data: too few cells have all their lags observed, or "
            "the lags predict each other exactly"
        )
    raise ValueError(cause.message)


def _regress(moments: Array, count: Array) -> tuple[Array, Array, Array, Array]:
    """Return the coefficients, the inverse moments, the residual variance and a status."""
    coefficients, inverse, variance, positive = solve_moments(moments)
    exact = ~(variance > 16 * jnp.finfo(variance.dtype).eps * moments[0, 0])
    status = first_failure(
        failed_if(count < len(moments), Status.TOO_FEW_CELLS),
        failed_if(~positive | exact, Status.NOT_IDENTIFIED),
    )
    return coefficients, inverse, variance, status


@compiled_in_memory(1, 2)
def _estimate(
    data: FieldStatistics, plane: HalfPlane, lags: tuple[Lag, ...]
) -> tuple[Autoregression, Array]:
    cells = data.lag_moments(lags)
    coefficients, inverse, variance, status = _regress(cells.moments(), cells.count)
    status = first_failure(data.status, status)
    valid = jnp.where(status == 0, 1, jnp.nan)
    coefficients, scaled = coefficients * valid, variance * valid * data.unit**2
    estimate = Autoregression(
        lags,
        plane,
        coefficients,
        scaled,
        moving_average_weights(lags, coefficients),
        jnp.sqrt(variance * jnp.diagonal(inverse) / cells.count) * valid,
        scaled * jnp.sqrt((cells.cumulant(coefficients) + 2) / cells.count),
        cells.count,
    )
    return estimate, status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OrderSelection:
    """What `select_ar_order` returns.

    Attributes:
        order: the order at which `criterion` is least.
        table: columns by name, with one row for each order from 1 up.
        criterion: the name of the column that chose the order.
    """

    order: Array
    table: dict[str, Array]
    criterion: str = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        return f"OrderSelection(order={self.order} by {self.criterion})"

    def _columns(self) -> dict[str, np.ndarray]:
        names = ("order", "lags", "covariances", "innovation_variance", *CRITERIA)
        return {name: np.asarray(self.table[name]) for name in names}

    def to_frame(self) -> "pd.DataFrame":
        """Return the table for pandas."""
        import pandas as pd

        return pd.DataFrame(self._columns()).set_index("order")

    def summary(self) -> Text:
        """Return the table as text."""
        columns = self._columns()
        rows = [[f"{value:.5g}" for value in row] for row in zip(*columns.values(), strict=True)]
        lines = align([list(columns), *rows], labels=0)
        return Text("\n".join([*lines, f"{self.criterion} chooses order {self.order}."]))


def select_ar_order(
    x: FieldLike,
    *,
    max_order: int | None = None,
    criterion: str = "fpe_covariances",
    common_sample: bool = True,
    half_plane: str | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
) -> OrderSelection:
    """Compare the orders 1 to `max_order` of `ar_spectrum` by FPE and BIC.

    FPE is σ² (N + k) / (N − k) and BIC is log σ² + k log N / N. The penalty k is the number of
    `lags`, the number of distinct `covariances` behind them, or the `average` of the two: Gupta
    (2018), equations (5.8) to (5.10). A `criterion` is a form and a penalty, such as `"bic_lags"`.

    Args:
        max_order: by default, as high as leaves eight complete cells for each lag.
        common_sample: True fits every order to the N cells that the highest can use, which keeps
            the noise of differing samples out of the comparison. False gives each order all the
            cells it can use and takes for N the observed cells, as the paper does.

    `half_plane`, `mask` and `trend` are as in `ar_spectrum`.
    """
    data = take_statistics(x, trend, gaps=True, mask=mask)
    if criterion not in CRITERIA:
        raise ValueError(
            f"unknown criterion {criterion!r}; it must be one of {', '.join(CRITERIA)}"
        )
    plane = take_half_plane(half_plane, len(data.shape))
    return _select(data, plane, max_order, criterion, as_flag(common_sample, "common_sample"))


def _select(
    data: FieldStatistics,
    plane: HalfPlane,
    max_order: int | None,
    criterion: str,
    common: bool,
) -> OrderSelection:
    top = (
        default_max_order(data, plane)
        if max_order is None
        else as_integer(max_order, "max_order", 1)
    )
    _feasible_lags(plane, _cube(top, data.shape), data.shape)
    selection, status = _compare(data, plane, top, criterion, common)
    _raise_in_plain_call(selection, status)
    return selection


def default_max_order(data: FieldStatistics, plane: HalfPlane, most_on_map: int = 200) -> int:
    most_lags = 10 * math.log10(data.size) if len(data.shape) == 1 else most_on_map
    top = 1
    while 0 < len(plane.lags(_cube(top + 1, data.shape))) <= most_lags:
        top += 1

    def is_too_high(order: int) -> bool:
        lags = plane.lags(_cube(order, data.shape))
        cells = _inner_cells(lags, data.shape)
        if cells and data.has_gaps and (complete := data.complete_cells(lags)) is not None:
            cells = complete
        return cells < max(8 * len(lags), 0 if data.has_gaps else data.size / 2)

    if top == 1 or not is_too_high(top):
        return top
    return 1 + bisect.bisect_left(range(2, top), True, key=is_too_high)


@compiled_in_memory(1, 2, 3, 4)
def _compare(
    data: FieldStatistics, plane: HalfPlane, top: int, criterion: str, common: bool
) -> tuple[OrderSelection, Array]:
    sets = [plane.lags(_cube(order, data.shape)) for order in range(1, top + 1)]
    if common:
        cells = data.lag_moments(sets[-1])
        moments, count = cells.moments(), cells.count
        used = np.array([[True, *(lag in lags for lag in sets[-1])] for lags in map(set, sets)])

        def nested(used: Array) -> tuple[Array, Array]:
            return _regress(jnp.where(jnp.outer(used, used), moments, jnp.eye(len(used))), count)[
                2:
            ]

        variances, statuses = jax.lax.map(nested, used)
    else:
        samples = [data.lag_moments(lags) for lags in sets]
        fits = [_regress(cells.moments(), cells.count)[2:] for cells in samples]
        variances, statuses, count = *map(jnp.stack, zip(*fits, strict=True)), data.nobs
    status = first_failure(data.status, statuses[0])
    variances = jnp.where((statuses == 0) & (status == 0), variances * data.unit**2, jnp.nan)
    lags = np.array([len(lags) for lags in sets])
    spans = [np.ptp([(0,) * len(data.shape), *lags], axis=0) for lags in sets]
    covariances = (np.prod(2 * np.array(spans) + 1, axis=1) + 1) // 2
    table = {
        "order": np.arange(1, top + 1),
        "lags": lags,
        "covariances": covariances,
        "innovation_variance": variances,
    }
    for name, k in zip(_PENALTIES, (lags, covariances, (lags + covariances) / 2), strict=True):
        k = jnp.asarray(k, float)
        table[f"fpe_{name}"] = jnp.where(count > k, variances * (count + k) / (count - k), jnp.inf)
        table[f"bic_{name}"] = jnp.log(variances) + k * jnp.log(count) / count
    best = 1 + jnp.argmin(jnp.nan_to_num(table[criterion], nan=jnp.inf))
    return OrderSelection(jnp.where(status == 0, best, 0), table, criterion), status
