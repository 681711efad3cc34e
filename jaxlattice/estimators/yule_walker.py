"""Yule–Walker estimates: classical for an autoregression, and Dimitriou-Fakalou's for an MA."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.fitting.conclude import Estimate, conclude, report, take_problem
from jaxlattice.fitting.covariance import diluted_cumulant, sandwich, trend_covariance
from jaxlattice.fitting.derivative import compile_estimator, solve_implicitly
from jaxlattice.fitting.doubts import at_actual_size
from jaxlattice.fitting.optimize import Local, Search, minimize
from jaxlattice.fitting.quasi_likelihood import value_and_slopes
from jaxlattice.fitting.result import Fit
from jaxlattice.fitting.start import candidates, least
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Lag, as_flag
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.trends import Design, Detrended, detrend
from jaxlattice.models.lag_polynomials import ArmaFamily
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Layout, Real
from jaxlattice.models.torus import first_padding, torus_around
from jaxlattice.numerics.linalg import dot, invert
from jaxlattice.numerics.tracing import materialize
from jaxlattice.spectral.neighbourhoods import Neighbourhoods, solve_moments
from jaxlattice.spectral.statistics import sample_covariances


def yule_walker(
    model: Model,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    closed_form: bool = False,
    trend: TrendLike = "constant",
) -> Fit:
    """Estimate a unilateral `arma(ma=...)` or `arma(ar=...)` from moments, without edge bias.

    For a moving average these are the equations (3.1) of Dimitriou-Fakalou (2011), over the cells
    whose correlated neighbours are all observed, with the root chosen by (3.2) and σ² from (3.7).
    They need only two moments of the innovations. For an autoregression they are the classical
    equations: in c* for a complete series, and else in the moments of the complete neighbourhoods.

    Args:
        mask: True where a cell is observed. The region may have any shape.
        closed_form: for one moving-average lag, use (3.14), which is quicker and less precise.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.arma(ma=[(1, 0), (0, 1)])
    >>> x = jl.simulate(jax.random.key(0), model(ma=[0.4, -0.2], sigma=1), (200, 150))
    >>> print(yule_walker(model, x).params["ma"].round(1))
    [ 0.4 -0.2]
    """
    field, design = take_problem(model, x, trend, gaps=True, mask=mask)
    part, lags = _take_lags(model)
    if as_flag(closed_form, "closed_form") and (part, len(lags)) != ("ma", 1):
        raise ValueError("closed_form=True is for a moving average with one lag")
    reach = np.array(correlated_lags(lags) if part == "ma" else [(0,) * model.ndim, *lags])
    if (np.ptp(reach, axis=0) >= field.shape).any():
        raise ValueError(
            f"no cell of a field of shape {field.shape} has all its neighbours at these lags"
        )
    return report(
        _fit(model, field, design, options=_Options(part, lags, closed_form)), field, design
    )


class _Options(NamedTuple):
    part: str
    lags: tuple[Lag, ...]
    closed_form: bool


def _take_lags(model: Model) -> tuple[str, tuple[Lag, ...]]:
    family = model.family

    def refusal(reason: str) -> ValueError:
        return ValueError(f"yule_walker cannot fit {model.name}: {reason}; use modified_whittle")

    if not isinstance(family, ArmaFamily):
        raise refusal("its equations are those of arma(ma=...) or arma(ar=...)")
    groups = family.ar or family.ma
    if family.ar and family.ma:
        raise refusal("its equations are for a pure AR or a pure MA, not for both parts")
    if model.fixed or any(len(group) > 1 for group in groups):
        raise refusal("it has one equation for each lag, so no parameter can be fixed or tied")
    lags = tuple(group[0] for group in groups)
    if not _is_unilateral(lags):
        raise refusal(
            "its lags are multilateral, and the equations need them all in one half-plane"
        )
    return "ar" if family.ar else "ma", lags


def _is_unilateral(lags: tuple[Lag, ...]) -> bool:
    """Return whether some direction has a positive product with every lag."""
    from scipy.optimize import linprog

    matrix = -np.array(lags)
    return linprog(
        np.zeros(matrix.shape[1]), matrix, -np.ones(len(lags)), bounds=(None, None)
    ).success


@compile_estimator
def _fit(model: Model, field: Field, design: Design, options: _Options) -> Fit:
    data = detrend(field, design)
    if options.part == "ar":
        vector, cov, count, status = _autoregression(data, options.lags)
    else:
        equations = MovingAverageEquations(model, data, options.lags, options.closed_form)
        vector, cov, count, status = equations.estimate()
    units = jnp.ones(len(vector)).at[-1].set(field.unit)
    vector, cov = vector * units, cov * jnp.outer(units, units)
    status = first_failure(
        failed_if(count <= len(vector), Status.TOO_FEW_CELLS),
        status,
        failed_if(~model.allows(vector), Status.NO_ROOT),
    )
    spectrum = model.bind(model.layout.unpack(vector))
    information = jnp.diag(1 / jnp.diagonal(cov))
    doubt = jnp.int32(0)
    if options.part == "ar" and _uses_covariances(data):
        # These are modified Whittle's equations, and they share its edge terms.
        reach = longest_lags(field.shape)
        cov, doubt = at_actual_size(model, vector, cov, field.shape, design.has_constant, reach)
    trend_cov = trend_covariance(spectrum, data)
    estimate = Estimate(vector[None], cov, information, trend_cov, status, doubt=doubt)
    details = (("Standard errors", "allow for non-Gaussian innovations"),)
    method = "Yule-Walker, closed form" if options.closed_form else "Yule-Walker"
    return conclude(method, details, model, design, data, estimate)


def _uses_covariances(data: Detrended) -> bool:
    return data.mask is None and data.values.ndim == 1


def _autoregression(data: Detrended, lags: tuple[Lag, ...]) -> tuple[Array, Array, Array, Array]:
    cells = Neighbourhoods(data.values, data.mask, lags)
    if _uses_covariances(data):
        steps = np.array([(0,) * data.values.ndim, *lags])
        reach = np.ptp(steps, axis=0)
        covariances = sample_covariances(data.values, tuple(reach.tolist()), unbiased=True)
        moments, count = (
            covariances[tuple(np.moveaxis(steps[:, None] - steps + reach, -1, 0))],
            data.nobs,
        )
    else:
        # With long edges or gaps, covariances over different cells are noisier than the formula.
        moments, count = cells.moments(), cells.count
    ar, inverse, variance, positive = solve_moments(moments)
    spread = (cells.cumulant(ar) + 2) * variance / 4
    cov = jnp.pad(variance * inverse, (0, 1)).at[-1, -1].set(spread) / count
    return jnp.append(ar, jnp.sqrt(variance)), cov, count, failed_if(~positive, Status.NO_ROOT)


def further_lags(lags: tuple[Lag, ...]) -> list[Lag]:
    """Return the differences of the lags that (3.2) adds, one of each opposite pair."""
    differences = {tuple(np.subtract(a, b).tolist()) for a in lags for b in lags if a > b}
    return sorted(lag for lag in differences if not {lag, _opposite(lag)} & set(lags))


def correlated_lags(lags: tuple[Lag, ...]) -> tuple[Lag, ...]:
    """Return the set F of lags at which the field is correlated, without zero."""
    half = (*lags, *further_lags(lags))
    return (*half, *map(_opposite, half))


def _opposite(lag: Lag) -> Lag:
    return tuple(-step for step in lag)


class MovingAverageEquations:
    """The equations Σ_j c_j G(k − j) = 0, as means over the frequencies of a padded torus.

    The c_j are the Fourier coefficients of 1/|θ|², and G(h) is the mean of Y(v) Y(v + h) over
    the cells v of S*, with zero for a value that is not observed.
    """

    def __init__(
        self, model: Model, data: Detrended, lags: tuple[Lag, ...], closed_form: bool
    ) -> None:
        self.model, self.data, self.lags, self.closed_form = model, data, lags, closed_form
        values, self.band = data.values, np.array([(0,) * model.ndim, *correlated_lags(lags)])
        cells = Neighbourhoods(values, data.mask, correlated_lags(lags))
        self.count = cells.count
        reach = 2 * np.abs(self.band).max(0)
        padding = [
            max(first_padding(model.ndim), n // 4) + r
            for n, r in zip(values.shape, reach, strict=True)
        ]
        half = HalfSpectrum(torus_around(values.shape, padding), skip_zero=False)
        inner = jnp.fft.rfftn(jnp.where(cells.placed(cells.complete), values, 0), half.shape)
        cross = jnp.conj(inner) * jnp.fft.rfftn(values, half.shape) / self.count
        # G at the lags of F, zero first.
        self.products = jnp.fft.irfftn(cross, half.shape)[tuple(self.band.T)]

        angles = dot(
            self.band[: len(self.band) // 2 + 1].astype(float), jnp.stack(half.frequencies())
        )
        self.weights, cross = half.weights(), half.flatten(cross)[None]
        self.cosines, self.sines = materialize((jnp.cos(angles), jnp.sin(angles)))
        terms = cross.real * self.cosines[1:] - cross.imag * self.sines[1:]
        self.terms = materialize(terms * self.weights[None] / self.products[0])

    def _filter(self, ma: Array) -> tuple[Array, Array]:
        """Return the real and imaginary parts of θ at each frequency."""
        own = slice(1, len(ma) + 1)
        return 1 + dot(ma, self.cosines[own]), -dot(ma, self.sines[own])

    def _gain(self, ma: Array) -> Array:
        real, imaginary = self._filter(ma)
        return real**2 + imaginary**2

    def equations(self, ma: Array) -> Array:
        """Return (3.1) and then (3.2), over the sum of squares on S*."""
        return dot(self.terms, 1 / self._gain(ma))

    def _root(self) -> tuple[Array, Array]:
        size = len(self.lags)
        layout = Layout((("ma", Real(size)),))
        allows = lambda ma: self.model.allows(jnp.append(ma, 1))
        own = lambda ma: self.equations(ma)[:size]

        def objective(ma: Array) -> Local:
            errors, slopes = value_and_slopes(own, ma)
            return Local(dot(errors, errors) / 2, dot(slopes, errors), dot(slopes, slopes.T))

        def descend(start: Array) -> tuple[Array, Array, Array]:
            found = minimize(
                objective, layout, allows, start, Search(max_iterations=60), self.count
            )
            # At the true value the Jacobian is −σ² Θ₀, and Θ₀ has determinant one. A root at
            # which the equations cross zero the other way is spurious.
            upright = invert(-value_and_slopes(own, found.vector)[1])[1] > 0
            is_root = (found.status == 0) & (found.value * self.count < 1e-3) & upright
            return found.vector, is_root, found.value

        def solver() -> tuple[Array, Array]:
            misfit = lambda ma: jnp.where(allows(ma), (self.equations(ma) ** 2).sum(), jnp.inf)
            vectors = candidates(layout, {})
            best = jnp.argsort(jax.lax.map(misfit, vectors))[:3]
            roots, is_root, values = jax.lax.map(
                descend, jnp.concatenate([vectors[:1], vectors[best]])
            )
            # With one lag (3.2) is empty, and the root furthest from the boundary is taken.
            merit = (
                jax.vmap(misfit)(roots)
                if size > 1 and len(self.terms) > size
                else (roots**2).sum(1)
            )
            choice = least(jnp.where(is_root.any(), jnp.where(is_root, merit, jnp.inf), values))
            return roots[choice], failed_if(~is_root.any(), Status.NO_ROOT)

        return solve_implicitly(own, solver)

    def _closed_form(self) -> tuple[Array, Array]:
        """Return (3.14), rearranged so that it holds at θ = 0 too."""
        square, ahead, behind = self.products
        discriminant = square**2 - 4 * ahead * behind
        ma = 2 * ahead / (square + jnp.sqrt(jnp.maximum(discriminant, 0)))
        no_root = (discriminant <= 0) | (jnp.abs(ma) >= 1)
        return jnp.clip(ma, -0.999, 0.999)[None], failed_if(no_root, Status.NO_ROOT)

    def estimate(self) -> tuple[Array, Array, Array, Array]:
        """Return the coefficients and σ, their covariance, N* and a status."""
        ma, status = self._closed_form() if self.closed_form else self._root()
        own, (real, imaginary) = slice(1, len(ma) + 1), self._filter(ma)
        gain = self._gain(ma)
        inverse = dot(self.cosines, self.weights / gain)
        sigma = jnp.sqrt(dot(jnp.concatenate([inverse, inverse[1:]]), self.products))

        # Each estimate is, to first order, a mean of I/f times an influence function. For (3.1)
        # that is Θ₀⁻¹ cos(i_n·λ), which gives the covariance (Θ₀′Θ₀)⁻¹ of Theorem 4.3.
        cosines, sines = self.cosines[own], self.sines[own]
        even, odd = (self.weights * real / gain)[None], (self.weights * imaginary / gain)[None]
        theta = dot(cosines * even + sines * odd, cosines.T) + dot(
            sines * even - cosines * odd, sines.T
        )
        influence = dot(invert(theta)[0], cosines)
        if self.closed_form:
            influence = ((1 + ma[0] ** 2) * cosines - ma[0]) * gain[None] / (1 - ma[0] ** 2)
        truncated = 2 * dot(inverse, self.cosines) - inverse[0]
        influence = jnp.concatenate([influence, (sigma / 2 * truncated * gain)[None]])
        cumulant = diluted_cumulant(self.data.values, self.data.nobs, jnp.append(ma, 1))
        cov = sandwich(influence, self.weights, cumulant, self.count)
        return jnp.append(ma, sigma), cov, self.count, status
