"""Testing a fitted spectrum against the periodogram."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import retake_field
from jaxlattice.lattice.aliases import FieldLike, MaskLike, PyTree, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.half_planes import HalfPlane, require_lags
from jaxlattice.lattice.options import Lag, PerAxis, as_integer, as_max_lag
from jaxlattice.lattice.status import raise_unless_ok
from jaxlattice.lattice.tapers import apply_taper
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, gram, invert_positive
from jaxlattice.numerics.text import Text, align
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.quasi_likelihood.objective import value_and_slopes
from jaxlattice.simulation.fields import SimulationPlan, draw, plan_simulation
from jaxlattice.spectral.autoregression import at_lags
from jaxlattice.spectral.expectation import expected_periodogram, window_correlation
from jaxlattice.spectral.periodograms import half_periodogram
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """What `goodness_of_fit` returns. Given a dict or list of fits, each field is one too.

    Attributes:
        statistic: the squared length of the standardised correlations of the residuals.
        p_value: the share of simulated fields with a statistic at least as large.
        criterion: the debiased Whittle deviance plus twice the effective number of parameters
            (Takeuchi's criterion). Among models of one field, lower is better.
    """

    statistic: Any
    p_value: Any
    criterion: Any

    def summary(self) -> Text:
        """Return a table with one row for each model, the best first."""
        names = [
            jax.tree_util.keystr(path, simple=True) or "model"
            for path, _ in jax.tree.leaves_with_path(self.p_value)
        ]
        statistic, p_value, criterion = map(
            jax.tree.leaves, (self.statistic, self.p_value, self.criterion)
        )
        rows = [
            [
                names[i],
                f"{statistic[i]:.1f}",
                f"{p_value[i]:.3f}",
                f"{criterion[i] - min(criterion):.1f}",
            ]
            for i in np.argsort(criterion)
        ]
        return Text("\n".join(align([["", "statistic", "p-value", "criterion - best"], *rows])))


def goodness_of_fit(
    fits: PyTree,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    max_lag: PerAxis | None = None,
    draws: int = 999,
    padding: PerAxis | None = None,
    trend: TrendLike | None = None,
) -> GoodnessOfFit:
    """Test whether the ratios of the periodogram to its expectation are flat, and compare models.

    The statistic gathers the Fourier coefficients of the ratios up to `max_lag`, which are the
    correlations of the residuals. What the fitted parameters could absorb is projected out, so
    estimating them does not change the size of the test, and neither does the overall level, so
    the innovations need not be Gaussian. The p-value comes from `draws` fields simulated with the
    same gaps and trend, and is the same for the same data.

    Args:
        fits: a `Fit` of this field, a `Spectrum` that was not fitted to it, or a dict or list of
            them. `fit.spectrum` in place of `fit` makes the test conservative.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        draws: the number of simulated fields.
        max_lag: by default 16 for a series, 3 in two dimensions and 1 above.
        padding: as in `simulate`.
        trend: by default a fit's own, or a constant. Covariates have to be given again.
    """
    is_one = lambda node: (
        isinstance(node, Fit | Spectrum) or not isinstance(node, dict | list | tuple)
    )
    candidates, structure = jax.tree.flatten(fits, is_one)
    if not candidates:
        raise ValueError("there is no fit to test")
    results = []
    for candidate in candidates:
        spectrum = require_spectrum(candidate.spectrum if isinstance(candidate, Fit) else candidate)
        if isinstance(candidate, Fit):
            field, design = retake_field(candidate, x, mask, trend)
        else:
            named = "constant" if trend is None else trend
            field, design = take_field_and_trend(x, named, spectrum.ndim, gaps=True, mask=mask)
        usual = [min({1: 16, 2: 3}.get(spectrum.ndim, 1), (side - 1) // 2) for side in field.shape]
        reach = as_max_lag(usual if max_lag is None else max_lag, field.shape)
        lags = require_lags(HalfPlane.usual(spectrum.ndim), tuple(zip(reach, reach, strict=True)))
        plan = plan_simulation(spectrum, field.shape, "gaussian", 1e-4, padding)
        *result, status = _test(
            candidate, field, design, plan, lags, as_integer(draws, "draws", 2 * len(lags))
        )
        if not is_traced(status):
            raise_unless_ok(status)
        results.append(result)
    return GoodnessOfFit(
        *(jax.tree.unflatten(structure, column) for column in zip(*results, strict=True))
    )


@local_jit(static_argnums=(3, 4, 5))
def _test(
    candidate: Fit | Spectrum,
    field: Field,
    design: Design,
    plan: SimulationPlan,
    lags: tuple[Lag, ...],
    draws: int,
) -> tuple[Array, ...]:
    shape, data = field.shape, detrend(field, design)
    half = HalfSpectrum(shape, design.has_constant)
    window = data.window
    correlation, weights = window_correlation(window, shape), half.weights()
    torus = torus_around(
        shape, plan.torus and np.maximum(np.subtract(plan.torus.shape, shape), shape).tolist()
    )

    def expectation(spectrum: Spectrum) -> Array:
        covariances = field_covariances(spectrum, shape, torus) / field.unit**2
        return half.flatten(expected_periodogram(covariances, correlation))

    spectrum: Spectrum
    if isinstance(candidate, Fit):
        spectrum, layout = candidate.spectrum, candidate.model.layout
        bound = lambda vector: expectation(candidate.model.bind(layout.unpack(vector)))
        expected, slopes = value_and_slopes(bound, layout.pack(candidate.params))
    else:
        spectrum, expected, slopes = candidate, expectation(candidate), jnp.zeros((0, len(weights)))
    score = jnp.concatenate([jnp.ones((1, len(weights))), slopes / expected[None]])
    cosine_means = lambda entries: (
        at_lags(jnp.fft.irfftn(half.unflatten(entries), shape), lags) * (field.size / half.count)
    )
    absorbed = dot(jax.vmap(cosine_means)(score).T, invert_positive(gram(score, weights))[0])

    def measure(values: Array) -> tuple[Array, Array]:
        ratio = half.flatten(half_periodogram(apply_taper(values, window))) / expected
        sums = dot(score, ratio * weights)
        return (cosine_means(ratio) - dot(absorbed, sums)) / sums[0], sums

    def simulated(key: Array) -> tuple[Array, Array]:
        values = data.observed(draw(key, spectrum, plan) / field.unit)
        return measure(detrend(dataclasses.replace(field, values=values), design).values)

    # One fixed key would put the same Monte Carlo error into the size of every test. The signs of
    # the field give each its own, and a change of units leaves them alone.
    signs = jnp.where(data.values.reshape(-1) > 0, jnp.arange(field.size, dtype=jnp.uint32) ** 2, 0)
    keys = jax.random.split(
        jax.random.fold_in(jax.random.key(0), signs.sum(dtype=jnp.uint32)), draws
    )
    drawn, sums = lax.map(
        simulated,
        keys,
        batch_size=next(b for b in (27, 9, 3, 1) if b * field.size < 2**15 or b == 1),
    )
    observed, observed_sums = measure(data.values)
    # Standardising the field together with the draws keeps them exchangeable.
    every = jnp.concatenate([observed[None], drawn])
    every -= every.mean(0, keepdims=True)
    # The ridge keeps out directions that the parameters have all but absorbed.
    spread = dot(every.T, every) / draws + jnp.eye(len(lags)) * 0.1 / data.nobs
    statistics = (dot(every, invert_positive(spread)[0]) * every).sum(1)
    p_value = (statistics >= statistics[0]).astype(float).mean()

    centred = (sums - sums.mean(0, keepdims=True))[:, 1:]
    effective = (
        jnp.trace(dot(invert_positive(gram(score[1:], weights))[0], centred.T, centred)) / draws
    )
    deviance = dot(jnp.log(expected), weights) + 2 * jnp.log(field.unit) + observed_sums[0]
    valid = jnp.where((data.status == 0) & jnp.isfinite(statistics).all(), 1, jnp.nan)
    return (
        statistics[0] * valid,
        p_value * valid,
        data.nobs * (deviance + effective) * valid,
        data.status,
    )
