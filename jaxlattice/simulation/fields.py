"""Stationary fields, as filtered noise."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import InnovationsLike
from jaxlattice.lattice.frequencies import along_axes, half_frequencies
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import PerAxis, Shape, as_number, as_shape, per_axis
from jaxlattice.lattice.poles import Pole, axis_poles, beside_poles, on_poles
from jaxlattice.lattice.status import raise_unless_ok
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.models.torus import TooFarError, Torus, choose_torus
from jaxlattice.numerics.compiling import local_jit, snapshot_of
from jaxlattice.numerics.linalg import by_precision, safe_sqrt, working_dtype
from jaxlattice.numerics.platforms import materialize
from jaxlattice.numerics.tracing import evaluate_now, hoist_invariants
from jaxlattice.simulation.innovations import (
    GAUSSIAN,
    Law,
    Sampler,
    draw_innovations,
    take_innovations,
    take_key,
)
from jaxlattice.simulation.square_root import Polynomial, choose_root, colour


class _Choices(dict[Any, Any]):
    """The methods chosen for a spectrum, so that drawing from it again need not check it again."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A key may hold a traced program, which cannot be pickled.
        return _Choices, ()


def simulate(
    key: Array,
    spectrum: Spectrum,
    shape: PerAxis,
    *,
    innovations: InnovationsLike = "gaussian",
    tolerance: float | None = None,
    padding: PerAxis | None = None,
) -> Array:
    """Draw a stationary field with mean zero, whose opposite edges are not joined.

    A finite moving average from the catalogue is filtered directly, and is exact. Any other
    spectrum is drawn on a larger torus and cropped. If the range is too long for any torus, a
    Gaussian field whose covariances have a formula is drawn by a root of its covariance matrix.

    Args:
        innovations: `"gaussian"`, `"uniform"`, `("chi2", df)`, `("t", df)`, each scaled to mean
            zero and variance one, or a function of `(key, shape)`, whose draws are used as they
            are. `"chi2"` alone has 4 degrees of freedom and `"t"` has 5. All but the first need
            a spectrum with a filter.
        tolerance: the largest error allowed in any covariance, over the variance, whether from
            wrapping around or from a negative circulant embedding. The default is 1e-8 for a
            model given by its covariance and 1e-4 for others. In float32 it is at least 1e-4.
        padding: the cells to add on each axis at first. The padding grows until the tolerance is
            met, unless `jit` or `vmap` traces the spectrum's parameters: then it cannot grow,
            and the field is NaN if it is too small.

    >>> import jax, jaxlattice as jl
    >>> simulate(jax.random.key(0), jl.models.sar(2)(rho=[0.2, 0.1], sigma=1), (8, 5)).shape
    (8, 5)
    """
    key = take_key(key)
    return draw(key, spectrum, plan_simulation(spectrum, shape, innovations, tolerance, padding))


class Plan(NamedTuple):
    """What has to be known of a simulation to compile it. A moving average needs no more."""

    shape: Shape
    sampler: Sampler
    torus: Torus | None = None
    root: Polynomial | None = None


def plan_simulation(
    spectrum: Spectrum,
    shape: PerAxis,
    innovations: Any,
    tolerance: float | None,
    padding: PerAxis | None,
) -> Plan:
    """Check the arguments of `simulate` and size its torus."""
    shape = as_shape(shape, require_spectrum(spectrum).ndim)
    sampler = take_innovations(innovations)
    if tolerance is None:
        tolerance = 1e-8 if spectrum.as_simulated().has_covariance else 1e-4
    as_number(tolerance, "tolerance", 0, 1)
    if padding is not None:
        padding = per_axis(padding, len(shape), "padding", 1)
    if sampler != GAUSSIAN and spectrum.filter is None:
        raise ValueError(
            "a density does not say how non-Gaussian innovations enter the field; define the "
            "model with from_transfer, or keep innovations='gaussian'"
        )
    known = vars(spectrum).setdefault("_tori", _Choices())
    options = shape, sampler == GAUSSIAN, tolerance, padding
    request = options, working_dtype(), spectrum.snapshot()
    if request not in known:
        if status := evaluate_now(spectrum.check):
            raise_unless_ok(status)
        known[request] = _choose_method(spectrum, *options)
    return Plan(shape, sampler, *known[request])


def _choose_method(
    spectrum: Spectrum, shape: Shape, gaussian: bool, tolerance: float, padding: PerAxis | None
) -> tuple[Torus | None, Polynomial | None]:
    if spectrum.filter and spectrum.filter.moving_average:
        return None, None
    try:
        return choose_torus(spectrum, longest_lags(shape), tolerance, padding, embeds=True), None
    except TooFarError:
        # Near a unit root all that varies is a small share of the variance, so aim high first.
        for aim in sorted({by_precision(1e-4, 1e-8), tolerance}) if gaussian else ():
            if root := choose_root(spectrum, shape, max(aim, by_precision(1e-4, 1e-12))):
                return None, root
        raise


def draw(key: Array, spectrum: Spectrum, plan: Plan) -> Array:
    """Draw one field."""
    if isinstance(plan.sampler, Law):
        return _draw(key, spectrum, plan, ())
    shape = _noise_shape(spectrum, plan)
    sample = lambda key: draw_innovations(plan.sampler, key, shape)
    return _draw(key, spectrum, plan, snapshot_of(sample, jax.ShapeDtypeStruct((), key.dtype)))


def _noise_shape(spectrum: Spectrum, plan: Plan) -> Shape:
    if plan.root is not None:
        return plan.shape
    if plan.torus is not None:
        return plan.torus.shape
    assert spectrum.filter and spectrum.filter.moving_average
    margins = spectrum.filter.moving_average().margins
    return tuple(side + sum(own) for side, own in zip(plan.shape, margins, strict=True))


@local_jit(static_argnums=(2, 3))
def _draw(key: Array, spectrum: Spectrum, plan: Plan, sampler_snapshot: Hashable) -> Array:
    noise = draw_innovations(plan.sampler, key, _noise_shape(spectrum, plan))
    if plan.root is not None:
        return colour(spectrum, noise, plan.root)
    if plan.torus is None:
        assert spectrum.filter and spectrum.filter.moving_average
        stencil = spectrum.filter.moving_average()
        stencil = stencil._replace(
            weights=stencil.weights * jnp.where(spectrum.check() == 0, 1, jnp.nan)
        )
        # Normal draws come stored already.
        return stencil.apply(noise if plan.sampler == GAUSSIAN else materialize(noise))
    torus = plan.torus.shape

    def filter_of(own: Spectrum) -> Array:
        if own.filter and not own.poles:
            return own.filter.transfer(half_frequencies(torus))
        gain = safe_sqrt((2 * jnp.pi) ** len(torus) * jnp.maximum(own.embedding(torus), 0))
        return gain * _phase(own, torus) if own.filter else gain

    transfer = materialize(hoist_invariants(filter_of, spectrum)(spectrum))
    field = jnp.fft.irfftn(jnp.fft.rfftn(noise) * transfer, plan.torus.shape)
    return plan.torus.guard(spectrum, field[tuple(slice(side) for side in plan.shape)])


def _phase(spectrum: Spectrum, torus: Shape) -> Array:
    """Return the phase of a filter that has poles. With it, innovations keep their direction."""
    assert spectrum.filter is not None
    transfer = spectrum.filter.transfer(along_axes(beside_poles(torus, spectrum.poles)))
    # A frequency that was moved is no longer the mirror image of its partner.
    planes = tuple(
        Pole((place,)).among(axis, len(torus) - 1 - axis)
        for axis in range(len(torus))
        for place in axis_poles(spectrum.poles, axis)
    )
    transfer = jnp.where(on_poles(torus, planes) | (transfer == 0), 1, transfer)
    return transfer / jnp.abs(transfer)
