"""What is left in each plot of a trial: the spatial trend, the residuals and the outliers."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlattice.gaussian.exact import places_of
from jaxlattice.inference.result import Fit
from jaxlattice.labels.dates import format_label
from jaxlattice.labels.grid import Grid, own_labels
from jaxlattice.lattice.field import Field
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.trends.design import Design
from jaxlattice.trends.layout import TrialFactor
from jaxlattice.trends.overlaps import trend_columns
from jaxlattice.trends.result import effect_weights

# A plot is named if its standardised residual is further than this from zero.
OUTLYING = 3.0


class Outlier(NamedTuple):
    """A plot by its index and its coordinates, with its level of the ranked factor."""

    cell: tuple[int, ...]
    place: dict[str, str]
    level: Hashable
    residual: float


class Plots(NamedTuple):
    """The spatial trend and the standardised residuals, and the outliers from the furthest."""

    surface: np.ndarray
    residuals: np.ndarray
    outliers: list[Outlier]


@local_jit(is_brief=lambda *_: True)
def _covariances(fit: Fit) -> Array:
    table = field_covariances(fit.spectrum, fit.shape, torus_around(fit.shape))
    return table.ravel()[places_of(fit.shape, None)]


def read_plots(
    fit: Fit,
    field: Field,
    design: Design,
    factors: list[TrialFactor],
    entries: TrialFactor,
    groups: Collection[str],
) -> Plots | None:
    """Return what the field shows once the treatments are taken off.

    With P the precision less the trend's part, a plot's residual is (Py)ᵢ / √Pᵢᵢ: the error of
    predicting it from all the others, over its standard deviation. The surface is its value less
    the treatments' effects, and less the part of its own error that its neighbours do not predict.
    """
    from scipy import linalg

    used = np.ones(field.size, bool) if field.mask is None else np.ravel(field.mask)
    values = float(field.offset) + float(field.unit) * np.ravel(field.values)[used].astype(float)
    own = np.asarray(_covariances(fit), float)[np.ix_(used, used)]
    whole, treatments = own.copy(), np.zeros(len(values))
    for factor in factors:
        codes = np.asarray(factor.codes).ravel()[used]
        if fit.random is not None and factor.is_random:
            blups = np.asarray(fit.random.blups[factor.name])
            shared = (codes[:, None] == codes) & (codes >= 0) & (codes < len(blups))
            whole += float(fit.random.variances[factor.name]) * shared
            effects = np.pad(blups, (0, factor.fixed + 1))
        else:
            effects = effect_weights(fit.trend, factor.name) @ np.asarray(fit.trend.coefficients)
        if factor.is_treatment or factor is entries or factor.name in groups:
            treatments += effects[codes]
    whiten = lambda matrix: linalg.lapack.dtrtri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    try:
        whitener = whiten(whole)
        of_own = whitener if fit.random is None else whiten(own)
    except (linalg.LinAlgError, ValueError):
        return None
    basis = linalg.orth(whitener @ trend_columns(design, fit.shape)[used])
    left = whitener - basis @ (basis.T @ whitener)
    pulls, precisions = left.T @ (left @ values), (left**2).sum(0)
    # The trend fits the only plot of a fixed level exactly.
    is_free = precisions > 1e-10 * (whitener**2).sum(0)
    surface, residuals = np.full((2, *fit.shape), np.nan)
    surface.ravel()[used] = values - treatments - pulls / (of_own**2).sum(0)
    residuals.ravel()[used] = pulls / np.sqrt(np.where(is_free, precisions, np.nan))
    assert field.labels is not None
    return Plots(surface, residuals, _outliers(residuals, field.labels.grid, entries))


def _outliers(residuals: np.ndarray, grid: Grid, entries: TrialFactor) -> list[Outlier]:
    labels = [own_labels(grid, axis) for axis in range(grid.ndim)]
    outliers = []
    for index in map(tuple, np.argwhere(np.abs(residuals) > OUTLYING).tolist()):
        place = {
            name: str(i) if known is None else format_label(known[i])
            for name, known, i in zip(grid.axes, labels, index, strict=True)
        }
        level = [*entries.levels, "no label"][np.asarray(entries.codes)[index]]
        outliers.append(Outlier(index, place, level, float(residuals[index])))
    return sorted(outliers, key=lambda outlier: -abs(outlier.residual))
