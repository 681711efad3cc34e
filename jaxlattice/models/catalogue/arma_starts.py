"""Starting values for a unilateral ARMA, from the moments of the field.

The first is the regression of Hannan and Rissanen (1982), made in the frequency domain.

The likelihood of a series with both an AR and an MA part has further maxima. At those an AR root
and an MA root nearly cancel, and so fit one peak or trough of the periodogram. To find them, a
lower order is regressed too, and such a pair of roots is tried at every frequency of its residuals.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import AnyArray
from jaxlattice.lattice.frequencies import half_frequencies
from jaxlattice.lattice.lags import middle_block
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.tapers import apply_taper, take_taper
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.linalg import dot, invert_positive, squared_modulus

# A larger field gives its starting values from a central block of this size.
_MOST_CELLS = 2**15
# The number of frequencies at which a pair of complex roots becomes a start.
_COMPLEX_PAIRS = 8
# The distances of a pair's nearer root from the unit circle that are tried, in Fourier steps.
_WIDTHS = (0.3, 1, 3, 10)
# The other root is this many times as far away.
_DEPTH = 3


class _Regression:
    """A field's periodogram, and the filter that would whiten it."""

    def __init__(self, values: Array, reach: AnyArray) -> None:
        values = middle_block(values, _MOST_CELLS)
        self.shape = values.shape
        tapered = apply_taper(values, take_taper("tukey", values.shape))
        power = squared_modulus(jnp.fft.rfftn(tapered))
        self.power = power / power.mean() + jnp.finfo(power.dtype).eps
        cepstrum = jnp.fft.irfftn(jnp.log(self.power), self.shape)
        self.whitener = jnp.exp(-jnp.fft.rfftn(cepstrum * _near_past(self.shape, reach)))

    def _waves(self, lags: Array | np.ndarray) -> Array:
        freq = jnp.stack(jnp.broadcast_arrays(*half_frequencies(self.shape)))
        return jnp.exp(-1j * dot(jnp.asarray(lags, float), freq.reshape(len(freq), -1)))

    def fit(
        self, ar: np.ndarray, ma: np.ndarray, orders: Array | None
    ) -> tuple[Array, Array, Array]:
        """Regress on past values and innovations; return both parts and the residuals' power.

        If `orders` are given, only so many lags of each part are used, and the others get zero.
        """
        past, innovations = self._waves(ar), self._waves(ma)
        rows = jnp.concatenate([past, innovations * self.whitener.reshape(1, -1)])
        if orders is not None:
            used = [np.arange(len(lags)) < orders[k] for k, lags in enumerate((ar, ma))]
            rows = jnp.where(jnp.concatenate(used)[:, None], rows, 0)
        weighted = jnp.conj(rows) * self.power.reshape(1, -1)
        found = dot(invert_positive(dot(weighted, rows.T).real)[0], weighted.real.sum(1))
        ar_part, ma_part = jnp.split(found, [len(ar)])
        ar_gain = squared_modulus(1 - dot(ar_part, past))
        ma_gain = squared_modulus(1 + dot(ma_part, innovations))
        return ar_part, ma_part, self.power.reshape(-1) * (ar_gain / ma_gain)


def _near_past(shape: Shape, reach: AnyArray) -> AnyArray:
    """Return where, in FFT order, a lag is short and after zero in lexicographic order."""
    lags = np.meshgrid(*(np.fft.fftfreq(side, 1 / side) for side in shape), indexing="ij")
    near: AnyArray = np.ones(shape, bool)
    after = np.zeros(shape, bool)
    for lag, side, longest in reversed(list(zip(lags, shape, reach, strict=True))):
        near = near & (abs(lag) <= 3 * longest + math.sqrt(side)) & (abs(lag) <= (side - 1) // 2)
        after = (lag > 0) | ((lag == 0) & after)
    return near & after


def _best_pairs(residual: Array, length: int, places: np.ndarray | None) -> tuple[Array, Array]:
    """Find the pair of an AR and an MA root that best whitens the residuals at each frequency.

    Return minus the residual variance that it leaves, and the two roots' moduli. `places` are the
    indices of the Fourier frequencies to try, or None for all of them.
    """
    widths = 2 * np.pi / length * np.array(_WIDTHS)
    gaps = np.minimum(np.stack([widths, _DEPTH * widths], 1), [0.2, 0.6])
    moduli = jnp.asarray(1 - np.concatenate([gaps, gaps[:, ::-1]]))
    circle = np.exp(-2j * np.pi * np.fft.fftfreq(length))
    distances = squared_modulus(1 - moduli[..., None] * circle[None, None])
    shapes = jnp.fft.rfft(distances[:, 0] / distances[:, 1]).real
    covariances = jnp.fft.irfft(residual, length)[: len(residual)]
    if places is None:
        variances = jnp.fft.irfft(shapes * covariances[None], length)[:, : len(residual)]
    else:
        lags = np.arange(len(residual))
        waves = np.cos(2 * np.pi / length * np.outer(places, lags)) * (2 - (2 * lags % length == 0))
        variances = dot(shapes[:, None] * jnp.asarray(waves, float)[None], covariances) / length
    return -variances.min(0), moduli[variances.argmin(0)]


@dataclasses.dataclass(frozen=True)
class MomentGuesses:
    """The `guesses` of an ARMA whose lags all come after zero in lexicographic order."""

    ar: tuple[Lag, ...]
    ma: tuple[Lag, ...]

    @property
    def cancelling(self) -> int:
        """The number of roots that can cancel, if the lags are a series' 1, 2, 3, ..."""
        consecutive = lambda lags: lags == tuple((j + 1,) for j in range(len(lags)))
        is_usual = consecutive(self.ar) and consecutive(self.ma)
        return min(len(self.ar), len(self.ma)) if is_usual else 0

    def __call__(self, values: Array, orders: Array | None = None) -> Params:
        """Return the guesses as rows.

        For a series, lower `orders` may be given. Then only the first `count_guesses` rows count.
        """
        ar, ma = (np.reshape(lags, (-1, values.ndim)) for lags in (self.ar, self.ma))
        reach = np.abs(np.concatenate([ar, ma])).max(0) if orders is None else orders.max()[None]
        regression = _Regression(values, reach)
        rows = [[part[None] for part in regression.fit(ar, ma, orders)[:2]]]
        for roots in range(1, min(self.cancelling, 2) + 1):
            lower = None if orders is None else orders - roots
            rows.append(_with_pairs(regression, ar[:-roots], ma[:-roots], lower, roots))
        parts = zip(("ar", "ma"), map(jnp.concatenate, zip(*rows, strict=True)), strict=True)
        return {name: part for name, part in parts if part.size}


def count_guesses(ar_order: int, ma_order: int) -> int:
    """Return how many rows `MomentGuesses` gives for a series with the lags 1, 2, 3, ..."""
    cancelling = min(ar_order, ma_order)
    real_roots = 0 if not cancelling else 2 if ar_order == ma_order == 1 else 4
    return 1 + real_roots + (_COMPLEX_PAIRS if cancelling > 1 else 0)


def _with_pairs(
    regression: _Regression, ar: np.ndarray, ma: np.ndarray, orders: Array | None, roots: int
) -> list[Array]:
    """Return a lower order's estimate times the best factors with one real or two complex roots."""
    (length,) = regression.shape
    ar_part, ma_part, residual = regression.fit(ar, ma, orders)
    # A real root lies at frequency 0 or π.
    ends = np.array([0, len(residual) - 1])
    gains, moduli = _best_pairs(residual, length, ends if roots == 1 else None)
    places = jnp.asarray(ends)
    if roots == 2:
        padded = jnp.pad(gains, 2, constant_values=-jnp.inf)
        is_peak = gains == padded[np.arange(5)[:, None] + np.arange(len(gains))].max(0)
        places = jnp.argsort(jnp.where(is_peak, -gains, jnp.inf))[:_COMPLEX_PAIRS]
        moduli = moduli[places]
    if roots == 1 and len(ar) + len(ma):
        # The lower order is only rough, and may show a peak where there is a trough.
        places, moduli = jnp.tile(places, 2), jnp.concatenate([moduli, moduli[:, ::-1]])

    def times_factor(polynomial: Array, modulus: Array, place: Array) -> Array:
        real = modulus * jnp.cos(2 * np.pi / length * place)
        factor = [1, -real] if roots == 1 else [1, -2 * real, modulus**2]
        shifted = [jnp.pad(jnp.append(1, polynomial), (k, roots - k)) for k in range(roots + 1)]
        return dot(jnp.array(factor), jnp.stack(shifted))[1:]

    each = jax.vmap(times_factor, (None, 0, 0))
    return [-each(-ar_part, moduli[:, 0], places), each(ma_part, moduli[:, 1], places)]


def moment_guesses(
    ar: tuple[tuple[Lag, ...], ...], ma: tuple[tuple[Lag, ...], ...]
) -> MomentGuesses | None:
    """Return the guesses for these groups of lags, if none is tied and all are unilateral."""
    if any(len(group) > 1 or group[0] < (0,) * len(group[0]) for group in (*ar, *ma)):
        return None
    return MomentGuesses(*(tuple(group[0] for group in part) for part in (ar, ma)))
