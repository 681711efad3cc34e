"""`likelihood`: a log-likelihood as a function of the parameters, for samplers and optimisers."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.estimators.fit import exact_is_quick
from jaxlattice.estimators.pilot import pilot_fit
from jaxlattice.estimators.vecchia import default_neighbours, needs_pilot, plan_neighbours
from jaxlattice.gaussian.exact_plans import ExactPlan, take_structure
from jaxlattice.gaussian.interface import Gaussian, regress
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.problem import take_restricted
from jaxlattice.lattice.aliases import MaskLike, TrendLike, Value, VariablesLike
from jaxlattice.lattice.frequencies import HalfSpectrum, Poles
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure, raise_unless_ok
from jaxlattice.lattice.tapers import apply_taper
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.ranges import Params
from jaxlattice.models.raw_spectrum import field_covariances, listed_density
from jaxlattice.models.torus import likelihood_tori, wrap_status
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.hermitian import each_entry, invert_hermitian, product, trace
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.tracing import STATIC, finite_or_minus_infinity, is_traced
from jaxlattice.quasi_likelihood.joint.objective import listed_matrices
from jaxlattice.spectral.cross import periodogram_matrices
from jaxlattice.spectral.expectation import expected_periodogram, window_correlation
from jaxlattice.spectral.periodograms import half_periodogram
from jaxlattice.statistics.intake import take_data
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.trends.least_squares import Detrended

Method = Literal["exact", "vecchia", "whittle", "debiased_whittle"]
_METHODS = ("exact", "vecchia", "whittle", "debiased_whittle")


@accepts_tiles
def likelihood(
    model: Model,
    x: VariablesLike,
    *,
    method: Method | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
    restricted: bool | None = False,
) -> "Likelihood":
    """Prepare the data once, and return their log-likelihood as a function `loglik(**params)`.

    It is a pytree, works under `jit`, `vmap` and `grad`, and has its constants. It is what the
    method's estimator maximises, with the trend profiled out. Outside the valid region the value
    is −∞, with a zero gradient. Where the dependence reaches too far for the covariances to be
    computed, it is NaN.

    Args:
        method: `"exact"`, `"vecchia"`, `"whittle"` or `"debiased_whittle"`. None chooses as `fit`
            does. The last two understate a posterior's spread where the dependence is strong.
        restricted: True gives REML's likelihood, by the first two methods. None is as in `fit`.

    `mask` and `trend` are as in `fit`.

    >>> import jaxlattice as jl
    >>> loglik = likelihood(jl.models.white_noise(1), [1, 7, float("nan"), 1, 7])
    >>> print(f"{loglik(sigma=3):.3f} {loglik(sigma=-1)}")
    -10.070 -inf
    """
    if method is not None and method not in _METHODS:
        raise ValueError(f"unknown method {method!r}; it must be None or one of {_METHODS}")
    if method == "whittle" and mask is not None:
        raise ValueError("Whittle's likelihood takes no mask=; the other methods do")
    if isinstance(x, TiledField) and method not in (None, "vecchia"):
        raise ValueError(
            f"method={method!r} needs the whole field in memory, and this chunked one is too "
            "large; 'vecchia' works tile by tile"
        )
    data = take_data(model, x, trend, gaps=method != "whittle", mask=mask, several=True)
    if model.variables and method == "debiased_whittle":
        raise ValueError("method='debiased_whittle' takes one variable; the others take several")
    restricted = take_restricted(restricted, data.design)
    if restricted and method in ("whittle", "debiased_whittle"):
        raise ValueError(
            f"method={method!r} has no restricted likelihood; 'exact' and 'vecchia' do"
        )
    method = method or ("exact" if exact_is_quick(model, data) else "vecchia")
    torus = next(likelihood_tori(model.family, data.shape, method != "vecchia"))
    plan: VecchiaPlan | ExactPlan | None = None
    if method == "exact":
        plan = ExactPlan(take_structure(model.family, data.detrended), torus)
    if method == "vecchia":
        pilot: Params = {}
        if needs_pilot(model, data.shape):
            pilot = pilot_fit(model, data, {})
        count = default_neighbours(data.shape, model.variables)
        # The padding would slow down every evaluation.
        plan = plan_neighbours(model, data, pilot, count, torus, may_pad=False)
        if plan.sampled:
            warn(
                f"the gaps make so many patterns that this is the likelihood of a sample of "
                f"{int(plan.sizes.sum()):,} cells. It is valid for inference, but cannot be "
                "compared with another model's"
            )
    poles = model.family.poles if method == "whittle" else ()
    if not is_traced(data.status):
        raise_unless_ok(data.status)
    prepared = _prepare(data.detrended, data.design.has_constant, plan, method, torus, poles)
    log_volume = data.detrended.log_volume if restricted else None
    return Likelihood(model, method, prepared, data.unit, data.status, log_volume)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Periodogram:
    """`correlation` is that of the window, or None to compare with the density itself."""

    power: Array
    correlation: Array | None
    count: Array
    half: HalfSpectrum = dataclasses.field(metadata=STATIC)
    torus: Shape = dataclasses.field(metadata=STATIC)

    def log_likelihood(self, spectrum: ParametricSpectrum, unit: Array) -> Array:
        shape = self.half.shape
        constant = (len(shape) + 1) * np.log(2 * np.pi).item()
        if spectrum.variables:
            inverse, log_determinant = invert_hermitian(listed_matrices(spectrum, self.half))
            terms = log_determinant + trace(product(inverse, self.power)) * unit**2
            return -self.count / 2 * (dot(terms, self.half.weights()) / len(inverse) + constant)
        if self.correlation is None:
            density = listed_density(spectrum, self.half)
        else:
            covariances = field_covariances(spectrum, shape, self.torus)
            density = self.half.flatten(expected_periodogram(covariances, self.correlation))
        deviance = dot(jnp.log(density) + self.power * unit**2 / density, self.half.weights())
        return -self.count / 2 * (deviance + constant)

    def range_status(self, spectrum: ParametricSpectrum) -> Array:
        if self.correlation is None:
            return failed_if(spectrum.is_truncated(self.half.shape), Status.LONG_RANGE)
        return wrap_status(spectrum, self.half.shape, self.torus, 1e-3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Likelihood:
    """What `likelihood` returns. Call it with a value for every free parameter.

    Attributes:
        model: the model whose parameters it takes.
        method: `"exact"`, `"vecchia"`, `"whittle"` or `"debiased_whittle"`.
    """

    model: Model
    method: str = dataclasses.field(metadata=STATIC)
    _data: Gaussian | _Periodogram
    _unit: Array
    _status: Array
    # What REML's likelihood owes to the units of the covariates, or None for the plain likelihood.
    _log_volume: Array | None = None

    def __repr__(self) -> str:
        return f"Likelihood({self.method}, of {self.model.name})"

    def __call__(self, /, **params: Value) -> Array:
        """Return the log-likelihood at these values."""
        values = self.model.layout.take(params, in_range=False)
        if missing := [name for name in self.model.layout.ranges if name not in values]:
            raise TypeError(f"{self.model.name} needs a value for {', '.join(missing)}")
        value, fault = _evaluate(
            self.model, values, self._data, self._unit, self._status, self._log_volume
        )
        if not is_traced(fault):
            raise_unless_ok(fault)
        return value


@local_jit(static_argnums=(1, 3, 4, 5))
def _prepare(
    data: Detrended,
    skip_zero: bool,
    plan: VecchiaPlan | ExactPlan | None,
    method: Method,
    torus: Shape,
    poles: Poles,
) -> Gaussian | _Periodogram:
    if plan is not None:
        return plan.prepare(data)
    half = HalfSpectrum(data.lattice, skip_zero, poles=poles)
    if data.variables:
        matrices = each_entry(half.flatten)(periodogram_matrices(data.values))
        return _Periodogram(matrices, None, data.nobs, half, torus)
    power = half.flatten(half_periodogram(apply_taper(data.values, data.window)))
    correlation = None if method == "whittle" else window_correlation(data.window, data.shape)
    return _Periodogram(power, correlation, data.nobs, half, torus)


@local_jit()
def _evaluate(
    model: Model,
    params: Params,
    data: Gaussian | _Periodogram,
    unit: Array,
    status: Array,
    log_volume: Array | None,
) -> tuple[Array, Array]:
    """Return the value, and the status of a fault in the data or in the model's definition."""
    frozen = lax.stop_gradient(model.bind(params))
    allowed = model.family.allows(frozen.flat_params)
    probe = model.family.check_formula(frozen.flat_params)
    fault = first_failure(
        status, jnp.where(allowed & (probe > Status.INVALID_DENSITY.value), probe, 0)
    )

    def evaluate(spectrum: ParametricSpectrum, data: Gaussian | _Periodogram) -> Array:
        if isinstance(data, _Periodogram):
            return data.log_likelihood(spectrum, unit)
        terms = data.terms(data.covariances(spectrum) / unit**2)
        value = regress(terms, data.count, restricted=log_volume is not None).log_likelihood(unit)
        return value if log_volume is None else value - log_volume

    value = finite_or_minus_infinity(evaluate, allowed & (probe == 0), model.bind(params), data)
    exact = (fault == 0) & (~allowed | (data.range_status(frozen) == 0))
    return value * jnp.where(exact, 1, jnp.nan), fault
