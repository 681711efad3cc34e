"""Prediction by a half-plane autoregression (Gupta & Hidalgo 2021, section 3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.inference.result import Fit
from jaxlattice.kriging.arguments import DEFAULT_TREND, take_arguments
from jaxlattice.kriging.result import Prediction, data_status, in_data_units, with_labels
from jaxlattice.lattice.aliases import FieldLike, MaskLike, OrderLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.half_planes import Box, HalfPlane, require_lags
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import first_failure
from jaxlattice.lattice.toeplitz import Toeplitz
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.spectral.autoregression import Autoregression, factor_grid
from jaxlattice.spectral.factorization import (
    choose_order,
    factorize_in_half_plane,
    raise_unless_factorizable,
)
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import detrend

# By dimension: the cells beyond each edge that are predicted too.
_MARGINS = {1: 64, 2: 12, 3: 4}


def predict(
    spectrum: Spectrum | Fit,
    x: FieldLike,
    *,
    order: OrderLike | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike = DEFAULT_TREND,
) -> Prediction:
    """Fill the gaps of a field by a one-sided recursion. NaN beyond an edge are gaps too.

    The autoregression runs through the cells in order, with predictions in place of the cells that
    are not observed. It is run from each side of the field, and a cell takes the half-plane that
    gives it the least variance. `krige` uses all sides at once, and is more precise.

    An `ar_spectrum` or a `factorize` result is used as it is in its own half-plane, which wins
    ties. Any other spectrum is factorised at `order`, as in `factorize`. The variance is that of
    the recursion (Theorem 4), with the spectrum and the trend taken as known. A `Fit` brings its
    trend, as in `krige`.

    >>> import jaxlattice as jl
    >>> ar1, gap = jl.models.arma(ar=[1])(ar=[0.5], sigma=1), float("nan")
    >>> forecast = predict(ar1, [1, 4, gap, gap], trend="none")
    >>> print(forecast.mean.round(3), forecast.variance.round(3))
    [1. 4. 2. 1.] [0.   0.   1.   1.25]
    """
    spectrum, field, design = take_arguments(spectrum, x, mask, trend)
    spectrum = spectrum.resolved()
    if isinstance(spectrum, Autoregression) and order is None:
        box = tuple((int(np.abs(spectrum.lags).max()),) * 2 for _ in field.shape)
    else:
        box = choose_order(spectrum, HalfPlane.usual(spectrum.ndim), order)
    prediction = _predict(spectrum, field, design, tuple((max(pair),) * 2 for pair in box))
    if not is_traced(prediction):
        raise_unless_factorizable(prediction.status)
    return with_labels(prediction, field)


def _half_planes(first: HalfPlane) -> list[HalfPlane]:
    """Return one of each opposite pair: any axis slowest, and the others rising or falling."""
    ndim, planes = len(first.axes), [first]
    for axis in range(ndim):
        for sign in 1, -1:
            plane = HalfPlane(
                (axis, *(a for a in range(ndim) if a != axis)), (1,) + (sign,) * (ndim - 1)
            )
            if plane not in planes and plane.mirrored() not in planes:
                planes.append(plane)
    return planes


@local_jit(static_argnums=3)
def _predict(spectrum: Spectrum, field: Field, design: Design, box: Box) -> Prediction:
    data, ndim = detrend(field, design), spectrum.ndim
    mask = jnp.asarray(field.mask)
    given = spectrum if isinstance(spectrum, Autoregression) else None
    planes = _half_planes(given.plane if given else HalfPlane.usual(ndim))
    found = [factorize_in_half_plane(spectrum, plane, require_lags(plane, box)) for plane in planes]
    computed, statuses, losses = zip(*found, strict=True)
    factors = [given or computed[0], *computed[1:]]
    # Cutting an estimate off removes noise. Cutting a known spectrum off adds error.
    noisy = getattr(spectrum, "ordinates", None) is not None
    excess = [1 if noisy or (given and i == 0) else loss for i, loss in enumerate(losses)]
    lattice = _PaddedField(field.shape, mask, factors)

    def run(best: tuple[Array, Array], job: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        number, offsets, coefficients, loss = job
        walk = lax.switch(
            number,
            [lambda p=p: lattice.walks(p) for plane in planes for p in (plane, plane.mirrored())],
        )
        mean, spread = lattice.recursion(data.values, walk[0], walk[1], offsets, coefficients)
        variance = spread * loss * factors[0].innovation_variance
        # A later half-plane has to be clearly better, so that rounding never chooses.
        better = variance < jnp.where(number == 0, 1.05, 0.99) * best[1]
        return (jnp.where(better, mean, best[0]), jnp.where(better, variance, best[1])), None

    width = max(len(factor.lags) for factor in factors)
    padded = lambda vector: jnp.pad(vector, (0, width - len(vector)))
    jobs = (
        jnp.arange(2 * len(factors)),
        jnp.stack([padded(sign * lattice.offsets(f.lags)) for f in factors for sign in (1, -1)]),
        jnp.repeat(jnp.stack([padded(f.coefficients) for f in factors]), 2, axis=0),
        jnp.repeat(jnp.array(excess, float), 2),
    )
    # Where an unstable recursion does worse than the trend alone, the trend is the prediction.
    total = field_covariances(spectrum, (1,) * ndim, factor_grid(factors[0].lags)).reshape(())
    (mean, variance), _ = lax.scan(
        run, (jnp.zeros(field.shape), jnp.full(field.shape, total)), jobs
    )
    mean = data.surface + jnp.where(mask, data.values, mean)
    status = first_failure(data_status(data), statuses[0])
    return in_data_units(field, design, mean, jnp.where(mask, 0, variance), status, "recursion")


class _Walk(NamedTuple):
    """The first `length` cells of `order`, which are the `active` ones."""

    order: Array
    length: Array
    active: Array


class _PaddedField:
    """The field in one flat array, with a margin of gaps and beyond that a border of zeros."""

    def __init__(self, shape: Shape, mask: Array, factors: list[Autoregression]) -> None:
        reach = np.abs([lag for factor in factors for lag in factor.lags]).max(0)
        margin = np.where(reach > 0, np.maximum(reach, _MARGINS.get(len(shape), 2)), 0)
        self.widths = [(width, width) for width in (margin + reach).tolist()]
        self.inner = tuple(
            slice(width, width + side) for (width, _), side in zip(self.widths, shape, strict=True)
        )
        self.wanted = jnp.pad(~mask, self.widths)
        self.gaps = jnp.pad(
            jnp.pad(~mask, np.transpose([margin] * 2), constant_values=True),
            np.transpose([reach] * 2),
        )
        self.domain = jnp.pad(jnp.ones(np.add(shape, 2 * margin), bool), np.transpose([reach] * 2))

    def offsets(self, lags: tuple[Lag, ...]) -> Array:
        return jnp.asarray(np.array(lags) @ strides(self.gaps.shape))

    def walks(self, plane: HalfPlane) -> list[_Walk]:
        """Return the walks in this order through the gaps, and through all cells."""
        size, wanted = self.gaps.size, plane.walk(self.wanted)
        cells = plane.walk(jnp.arange(size).reshape(self.gaps.shape))

        def through(chosen: Array) -> _Walk:
            rank = jnp.cumsum(chosen)
            order = (
                jnp.zeros(size, int).at[jnp.where(chosen, rank - 1, size)].set(cells, mode="drop")
            )
            count = jnp.where(wanted, rank, 0).max()
            return _Walk(
                order, count, jnp.zeros(size, bool).at[cells].set(chosen & (rank <= count))
            )

        return [through(plane.walk(chosen)) for chosen in (self.gaps, self.domain)]

    def recursion(
        self, values: Array, gaps: _Walk, every: _Walk, offsets: Array, coefficients: Array
    ) -> tuple[Array, Array]:
        """Return the predictions, and their variances for innovations of variance one.

        A cell's error is its own innovation plus a weighted sum of those at earlier gaps. If the
        observed cells let these pass, the weights would be the moving average's, and the variance
        the sum of Theorem 4. The share that really passes is measured by sending combs of
        innovations with random signs through both recursions. It is exact where all pass, as in a
        forecast, and where none does, as at a lone gap.
        """
        shape, size = self.gaps.shape, self.gaps.size
        crop = lambda flat: flat.reshape(shape)[self.inner]
        # Large fields get fewer combs. A prime number keeps the teeth far apart on every line.
        colours = 61 if size <= 2**16 else 17
        stride = max(2, round(colours ** (1 / len(shape))))
        colour = (
            sum(index * stride**axis for axis, index in enumerate(jnp.indices(shape, sparse=True)))
            % colours
        )
        colour = jnp.where(gaps.active, jnp.broadcast_to(colour, shape).reshape(-1), -1)
        components = jax.random.rademacher(jax.random.key(0), (size, 1), float)
        combs = jnp.where(colour[:, None] == jnp.arange(colours)[None], components, 0)
        # One more column stands for all that lies beyond the margin.
        sent = jnp.concatenate([combs, (~self.domain).reshape(-1, 1).astype(float)], axis=1)
        passed, free = (
            (_solve(sent, walk, offsets, coefficients) - sent) ** 2 for walk in (gaps, every)
        )
        share = lambda part, whole: jnp.where(whole > 0, part, 1) / jnp.where(whole > 0, whole, 1)
        within, beyond, stable = self._sums_over_gaps(offsets, coefficients)
        measured = passed[:, :-1].sum(1)
        carried = within * share(measured, free[:, :-1].sum(1)) + beyond * jnp.minimum(
            share(passed[:, -1], free[:, -1]), 1
        )
        mean = _solve(jnp.pad(values, self.widths).reshape(-1, 1), gaps, offsets, coefficients)
        return crop(mean), 1 + crop(jnp.where(stable, carried, measured))

    def _sums_over_gaps(self, offsets: Array, coefficients: Array) -> tuple[Array, ...]:
        """Return Σ ψ_j² over the earlier gaps and beyond the margin, and whether ψ is causal."""
        shape = self.gaps.shape
        torus = torus_around(shape, least=8192 if len(shape) == 1 else None)
        middle = np.array(shape) // 2
        places = jnp.unravel_index(offsets + np.ravel_multi_index(tuple(middle), shape), shape)
        lags = tuple(place - centre for place, centre in zip(places, middle, strict=True))
        polynomial = 1 - jnp.fft.rfftn(jnp.zeros(torus).at[lags].add(coefficients))
        weights = jnp.fft.irfftn(1 / polynomial, torus)
        squares = weights.at[(0,) * len(shape)].set(0) ** 2
        cells = jnp.stack([self.gaps, self.domain]).astype(float)
        sums = jax.vmap(Toeplitz(shape, torus, jnp.fft.rfftn(squares)).times)(cells).reshape(2, -1)
        stable = jnp.abs(weights.reshape(-1)[0] - 1) < 0.02
        return jnp.maximum(sums[0], 0), jnp.maximum(squares.sum() - sums[1], 0), stable


def _solve(known: Array, walk: _Walk, offsets: Array, coefficients: Array) -> Array:
    """Return y, where y_t = known_t + Σ_j a_j y_{t−j} at the active cells and known_t elsewhere.

    The loop's length is data, so it is differentiated as a linear solve.
    """
    order, count, active = walk

    def forward(_: object, known: Array) -> Array:
        step = lambda i, y: y.at[order[i]].add(dot(coefficients, y[order[i] - offsets]))
        return lax.fori_loop(0, count, step, known)

    def backward(_: object, known: Array) -> Array:
        def step(i: Array, y: Array) -> Array:
            cell = order[count - 1 - i]
            return y.at[cell - offsets].add(jnp.outer(coefficients, y[cell]))

        return lax.fori_loop(0, count, step, known)

    def times(y: Array) -> Array:
        add = lambda total, term: (total + term[0] * jnp.roll(y, term[1], 0), None)
        return y - jnp.where(
            active[:, None], lax.scan(add, jnp.zeros_like(y), (coefficients, offsets))[0], 0
        )

    return lax.custom_linear_solve(times, known, forward, backward)
