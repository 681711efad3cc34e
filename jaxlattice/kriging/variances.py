"""The variances of simple kriging: estimated, checked at a few cells, and if need be mended."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.kriging.equations import Kriging
from jaxlattice.kriging.local_kriging import LocalKriging, local_kriging
from jaxlattice.kriging.patches import patch_variances
from jaxlattice.lattice.lags import ease_out, grid_density
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.linalg import by_precision, dot, safe_sqrt
from jaxlattice.numerics.platforms import with_size
from jaxlattice.numerics.tracing import without_gradient

_NEIGHBOURS = 32
# An accelerator solves for several fields at once, up to this many cells in all.
_CELLS_AT_ONCE = 2**22
# Root mean square errors of the checked standard deviations: one to mend, and one to report. Both
# are below the 5% that is promised, because the check is of a sample.
_NOTABLE, _TOO_LARGE = 0.025, 0.035


def simple_variances(
    kriging: Kriging, spectrum: Spectrum, wanted: Array, draws: int, from_trend: Array
) -> tuple[Array, Array]:
    """Return the variances with a known mean, and whether they are accurate beside `from_trend`."""
    local = local_kriging(
        kriging.pyramid, kriging.correlations, wanted, _NEIGHBOURS, False, kriging.nugget
    )
    if not draws:
        return local.variance, jnp.asarray(True)
    simulated = local.variance * _share_left(kriging, spectrum, local, draws)
    cells = _checked_cells(lax.stop_gradient(local.variance), wanted, min(max(draws // 2, 8), 16))
    one = lambda cell: _exact(kriging, local, cell)
    check = lambda size: lax.map(one, cells, batch_size=size if size > 1 else None)
    exact = without_gradient(lambda: with_size(check, cpu=1, default=_at_once(kriging, len(cells))))

    def error(variances: Array) -> Array:
        found, extra = lax.stop_gradient((variances[cells], from_trend[cells]))
        # A variance is one less a number near one, so rounding limits how well it can be known.
        rounding = by_precision(1e-6, 1e-13) / (exact + extra)
        errors = (jnp.sqrt((found + extra) / (exact + extra)) - 1) ** 2 + rounding**2
        return jnp.where(wanted.any(), jnp.nan_to_num(jnp.sqrt(errors.mean()), nan=1), 0)

    def from_patches() -> Array:
        mask, targets = kriging.mask.reshape(kriging.shape), wanted.reshape(kriging.shape)
        bound = patch_variances(kriging.correlations, mask, targets, kriging.nugget).reshape(-1)
        return jnp.where(bound < local.variance, bound, local.variance)

    doubtful = error(simulated) > _NOTABLE
    mended = lax.cond(any_lane(doubtful), from_patches, lambda: simulated)
    variances = jnp.where(doubtful & (error(mended) < error(simulated)), mended, simulated)
    return variances, error(variances) <= _TOO_LARGE


def _at_once(kriging: Kriging, count: int) -> int:
    """Return how many of `count` solves an accelerator takes together. It divides `count`."""
    most = max(_CELLS_AT_ONCE // len(kriging.mask), 1)
    return max(size for size in range(1, min(most, count) + 1) if count % size == 0)


def _checked_cells(variances: Array, wanted: Array, count: int) -> Array:
    """Return wanted cells at even steps from the worst predicted to the best."""
    order = jnp.argsort(jnp.where(wanted, -variances, jnp.inf))
    return order[(np.arange(count) / count * wanted.sum().astype(float)).astype(int)]


def _exact(kriging: Kriging, local: LocalKriging, cell: Array) -> Array:
    """Return the variance of one cell: the local error's, less what all the data explain of it."""
    target = jnp.zeros(len(local.variance)).at[cell].set(1)
    error = target.at[local.neighbours[cell]].add(-local.weights[cell], mode="drop")
    with_data = kriging.matrix.times(error.reshape(kriging.shape)).reshape(-1)
    with_data = jnp.where(kriging.mask, with_data - kriging.nugget * target, 0)
    weights = kriging.simple(with_data, 3e-3)[0]
    return local.variance[cell] - dot(with_data, weights)


def _share_left(kriging: Kriging, spectrum: Spectrum, local: LocalKriging, draws: int) -> Array:
    """Return the share of the local variance that the best predictor leaves.

    The error of the local predictor is the best predictor's plus their difference, and the two
    are uncorrelated. So the share is a ratio of their sums of squares in simulated fields.
    """
    torus = torus_around(kriging.shape)
    eigenvalues = _rough_embedding(spectrum, torus) / kriging.variance - kriging.nugget
    root = safe_sqrt(jnp.maximum(eigenvalues, 0))

    def squares(key: Array) -> Array:
        noise = jax.random.uniform(key, (2, *torus), minval=-math.sqrt(3), maxval=math.sqrt(3))
        crop = lambda array: array[tuple(map(slice, kriging.shape))].reshape(-1)
        signal = crop(jnp.fft.irfftn(jnp.fft.rfftn(noise[0]) * root, torus))
        values = signal + safe_sqrt(jnp.asarray(kriging.nugget)) * crop(noise[1])
        best = kriging.simple(values, max(kriging.solver.tolerance, 1e-3))[1]
        return jnp.stack([signal - best, best - local.predict(values)]) ** 2

    def total(size: int) -> Array:
        keys = jax.random.split(jax.random.key(0), draws).reshape(-1, size)
        of_keys = lambda keys: jax.vmap(squares)(keys).sum(0) if size > 1 else squares(keys[0])
        add = jax.checkpoint(lambda sums, keys: (sums + of_keys(keys), None))
        return lax.scan(add, jnp.zeros((2, len(local.variance))), keys)[0]

    error, gain = with_size(total, cpu=1, default=_at_once(kriging, draws))
    return error / jnp.where(error + gain > 0, error + gain, 1)


def _rough_embedding(spectrum: Spectrum, torus: tuple[int, ...]) -> Array:
    """Return eigenvalues of a circulant covariance that is right at the lags that matter.

    A long range would make the exact embedding negative. Easing the far lags to a constant
    changes only the lowest frequencies.
    """
    volume = (2 * np.pi) ** len(torus)
    if spectrum.has_density:
        return volume * spectrum.embedding(torus)
    reach = tuple((side - 1) // 2 for side in torus)
    covariances = spectrum.raw_covariances(reach, torus)
    level = jnp.maximum(covariances.min(), 0)
    eigenvalues = volume * grid_density(ease_out(covariances - level, 1 / 2), torus)
    return eigenvalues.at[(0,) * len(torus)].add(level * math.prod(torus))
