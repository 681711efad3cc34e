"""Pictures of fits and studies."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import orth

from jaxlattice.gaussian.one_step import box_sides, one_step_errors
from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import retake_field
from jaxlattice.labels.alignment import as_grid
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.boxes import middle_box
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import whole_spectrum
from jaxlattice.lattice.lags import longest_lags, resize_lags
from jaxlattice.lattice.tapers import apply_taper
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.torus import torus_around
from jaxlattice.montecarlo.scores import has_params, nodes, path_name, quantities
from jaxlattice.montecarlo.study import Study, design_shape
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.plot.canvas import AxesLike, escape_math, panels, set_title
from jaxlattice.plot.fields import describe_values, draw
from jaxlattice.plot.spectra import label_frequencies, radial_means
from jaxlattice.spectral.expectation import (
    expected_periodogram,
    regression_effect,
    window_correlation,
)
from jaxlattice.spectral.periodograms import half_periodogram
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import detrend

# The residuals of a larger field are those of its middle.
_MOST_RESIDUALS = 2**17


def diagnostics(
    fit: Fit,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike | None = None,
    ax: AxesLike | None = None,
) -> AxesLike:
    """Draw four panels: the field, its periodogram against the fit, their ratios, and residuals.

    The periodogram is compared with its expectation, so edges, gaps and covariates are allowed for.
    Under the right model the ratios are exponential. The last panel has the correlations of the
    standardised one-step errors along each axis, less what estimating the trend puts into them, and
    those should be zero. `trend` is the fit's own, but covariates have to be given again.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}")
    field, design = retake_field(fit, x, mask, trend)
    power, expected = jax.device_get(_ordinates(fit, field, design))
    grid = field.labels.grid if field.labels else as_grid(x)
    axes, ratio = panels(ax, 2, 2), power / expected
    observed = grid.values if field.mask is None else np.where(field.mask, grid.values, np.nan)
    draw(axes[0], grid, observed, describe_values(grid) or "field")

    bins = min(max(field.shape) // 2, 60)
    axes[1].semilogy(*radial_means(power, bins), ".", label="periodogram")
    axes[1].semilogy(*radial_means(expected, bins), label="expected under the fit")
    label_frequencies(axes[1], "length of the frequency (radians per cell)")
    set_title(axes[1], fit.model.name)
    axes[1].legend()

    # Each ratio stands twice, with its mirror image. The largest are drawn one by one.
    falling = np.sort(ratio.ravel()[1:])[::-2]
    ranks = np.unique(np.geomspace(1, len(falling), 200).round().astype(int))
    axes[2].plot(-np.log((ranks - 0.5) / len(falling)), falling[ranks - 1], ".")
    axes[2].axline((0, 0), slope=1, color="C1")
    axes[2].set(xlabel="exponential quantile", ylabel="periodogram / expected")
    set_title(axes[2], "ratios")

    whitened, used = jax.device_get(_whitened(fit, field, design))
    is_regular = np.isfinite(whitened).all()
    for axis, along_axis in enumerate(_correlations(whitened, used) if is_regular else []):
        lags = np.arange(1, len(along_axis) + 1)
        axes[3].plot(lags, along_axis, ".-", label=escape_math(grid.axes[axis]))
    noise = 1.96 / np.sqrt(max(used.sum(), 1))
    axes[3].axhspan(-noise, noise, color="0.9", zorder=0)
    axes[3].set(xlabel="lag", ylabel="correlation")
    set_title(axes[3], "residuals" if is_regular else "no residuals: the covariance is singular")
    axes[3].locator_params("x", integer=True)
    if is_regular:
        axes[3].legend()
    return axes.reshape(2, 2)


@local_jit()
def _ordinates(fit: Fit, field: Field, design: Design) -> tuple[jax.Array, ...]:
    """Return the periodogram of the residuals, and its expectation under the fit."""
    data = detrend(field, design)
    window = data.window
    power = half_periodogram(apply_taper(data.values, window)) * field.unit**2
    covariances = field_covariances(fit.spectrum, field.shape, torus_around(field.shape))
    expected = expected_periodogram(covariances, window_correlation(window, field.shape))
    if design.covariates:
        regressors = data.observed(data.regressors)
        expected += regression_effect(covariances, regressors, data.observed, data.nobs)
        # Where the trend takes all, such as a block's frequency, nothing is left to compare.
        left = expected > 1e-6 * jnp.median(expected)
        power, expected = (jnp.where(left, a, jnp.median(expected)) for a in (power, expected))
    return tuple(whole_spectrum(half, field.shape) for half in (power, expected))


@local_jit()
def _whitened(fit: Fit, field: Field, design: Design) -> tuple[jax.Array, jax.Array]:
    """Return the one-step errors of the field and of each regressor, and where they exist."""
    data, box = detrend(field, design), middle_box(field.shape, _MOST_RESIDUALS)
    columns = jnp.concatenate([data.values[None], data.observed(data.regressors)])
    mask = None if field.mask is None else field.mask[box.slices]
    covariances = field_covariances(fit.spectrum, box.shape, torus_around(field.shape))
    covariances = resize_lags(covariances, longest_lags(box_sides(box.shape))) / field.unit**2
    whitened = one_step_errors(covariances, columns[(slice(None), *box.slices)], mask)
    return whitened, jnp.ones(box.shape, bool) if mask is None else mask


def _correlations(whitened: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """Return the residuals' correlations along each axis, from lag one."""
    errors, regressors = np.split(whitened.reshape(len(whitened), -1).astype(float), [1])
    basis = orth(regressors.T, 1e-6).T if len(regressors) else regressors
    errors -= errors @ basis.T @ basis

    def along(axis: int, lag: int, stacked: np.ndarray) -> float:
        lines = np.moveaxis(stacked.reshape(-1, *used.shape), axis + 1, 0)
        return (lines[lag:] * lines[:-lag]).sum(dtype=float)

    # A lag may have no pair, and a perfect fit has no residuals.
    with np.errstate(all="ignore"):
        errors /= np.sqrt((errors**2).sum() / (used.sum() - len(basis)))
        # Residuals have the covariance I − Q′Q, so the products of the basis Q are added back.
        stacked = np.concatenate([errors, basis])
        return [
            np.array([along(axis, lag, stacked) / along(axis, lag, used) for lag in lags])
            for axis, side in enumerate(used.shape)
            for lags in [range(1, min(side // 2, 20) + 1)]
        ]


def study(study: Study, *, ax: AxesLike | None = None) -> AxesLike:
    """Draw each parameter's sampling distribution for every estimator, with the truth as a line."""
    if not isinstance(study, Study):
        raise TypeError(f"expected a Study, not {type(study).__name__}")
    if design_shape(study):
        raise ValueError(
            "there are several designs; pick one with jax.tree.map(lambda leaf: leaf[i], study)"
        )
    samples: dict[tuple[str, tuple[int, ...]], dict[str, np.ndarray]] = {}
    for path, node in nodes(study.results):
        named = {name or "result": values for name, values in quantities(path, node).items()}
        label = path_name(path if has_params(node) else path[:-1])
        for name, values in jax.device_get(named).items():
            for index in np.ndindex(values.shape[1:]):
                column = values[(slice(None), *index)].astype(float)
                samples.setdefault((name, index), {})[label] = column[np.isfinite(column)]
    if not 0 < len(samples) <= 24:
        raise ValueError(
            f"the study has {len(samples)} numbers a replication, and from 1 to 24 can be drawn"
        )
    columns = next(n for n in (3, 2, 4, 1) if len(samples) % n == 0)
    axes = panels(ax, len(samples) // columns, columns)
    for panel, ((name, index), by_estimator) in zip(axes, samples.items(), strict=True):
        edges = np.histogram_bin_edges(np.concatenate(list(by_estimator.values())), 50)
        for label, values in by_estimator.items():
            panel.hist(
                values, edges, histtype="stepfilled", alpha=0.5, label=escape_math(label) or None
            )
        truth = study.truth.get(name)
        if (
            truth is not None
            and np.ndim(truth) == len(index)
            and np.less(index, np.shape(truth)).all()
        ):
            panel.axvline(float(truth[index]), color="black", linewidth=1, label="truth")
        panel.set(
            xlabel=escape_math(name) + (str(list(index)) if index else ""), ylabel="replications"
        )
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend()
    return axes
