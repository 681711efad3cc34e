"""The part of a model that holds no arrays: its functions and its ranges."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import Values
from jaxlattice.lattice.frequencies import Frequencies, Poles, along_axes, half_frequencies
from jaxlattice.lattice.lags import ease_out, grid_density, lag_axes, lag_sum
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.lag_zero import find_singular, with_derivatives
from jaxlattice.models.layout import Layout
from jaxlattice.models.pole_search import find_poles
from jaxlattice.models.ranges import Params, Positive
from jaxlattice.models.raw_spectrum import Shifts, sampled_covariances
from jaxlattice.numerics.compiling import snapshot_of
from jaxlattice.numerics.hermitian import in_units_of
from jaxlattice.numerics.linalg import scattered_points, squared_modulus
from jaxlattice.numerics.precision import working_dtype

# A user's formula is traced on this many frequencies or lags, to see whether it has changed.
_SNAPSHOT_POINTS = 16


def summed_lags(ndim: int) -> int:
    """Return the largest lag in the Fourier series of a covariance, before any doubling."""
    return {1: 4096, 2: 256, 3: 40, 4: 14}.get(ndim, 6)


class Length(NamedTuple):
    """Describes a parameter that is a distance, so that a summary can give it in a map's units.

    Attributes:
        name: the parameter's name.
        spacing: the distance between cells on each axis, in the parameter's unit.
        is_turned: whether its entries are lengths along rotated axes.
        first_axis: the field's axis to which `spacing[0]` belongs.
    """

    name: str
    spacing: tuple[float, ...]
    is_rotated: bool = False
    first_axis: int = 0


@dataclasses.dataclass(frozen=True)
class Family:
    """A hashable description of a model, so that equal models share compiled code.

    The functions take the parameters as keywords. At least one of `density_fn`, `transfer_fn` and
    `covariance_fn` is given, and the methods derive the rest. Where a method has the name of one of
    a spectrum's, it does the same at the values `params`.
    """

    name: str
    ndim: int
    layout: Layout
    density_fn: Callable[..., Array] | None = None
    transfer_fn: Callable[..., Array] | None = None
    covariance_fn: Callable[..., Array] | None = None
    # For a series: takes a largest lag, and returns the exact covariances from lag zero up to it.
    recursion_fn: Callable[..., Array] | None = None
    scale: str | None = None
    start: Callable[[Array], Values] | None = None
    valid: Callable[..., Array | bool] | None = None
    moving_average: Callable[..., Stencil] | None = None
    autoregression: Callable[..., Stencil] | None = None
    # Takes a field scaled to unit size, and returns further starting points on a leading axis.
    guesses: Callable[[Array], Params] | None = None
    # Whether one start is known to be enough.
    unimodal: bool = False
    # Picks one of several parameter values that give the same spectrum.
    canonical_fn: Callable[..., Params] | None = None
    is_white: bool = False
    # Whether every allowed value is known to pass `probe`, which then need not be compiled.
    is_verified: bool = False
    # Whether the covariance falls with the distance in cells alone, whatever the parameters.
    isotropic: bool = False
    # Whether reversing any one axis is known to leave the density as it is.
    mirrored: bool = False
    # For each vector parameter, the axis or the lags to which each of its entries belongs.
    entry_labels: tuple[tuple[str, tuple[int | tuple[Lag, ...], ...]], ...] = ()
    # Whether the density is nearly zero on a band of frequencies, so that it cannot be a divisor.
    vanishes: bool = False
    # A density with no formula is summed over this many times `summed_lags`.
    lag_factor: int = 1
    length: Length | None = None
    # For a series whose covariances have a recursion: its autoregression and its moving average.
    polynomials: Callable[..., tuple[Stencil, Stencil]] | None = None
    # The poles of the density, or None if they have to be searched for.
    known_poles: Poles | None = ()
    # Whether the functions are a user's, and so may read a variable that changes between calls.
    has_user_code: bool = False
    # The side of the matrices that the functions return, or None for numbers.
    variables: int | None = None

    def snapshot(self) -> Hashable:
        """Return a key that changes when the formula or `valid` would compute something else."""
        if not self.has_user_code:
            return ()
        formula = self.density if self.has_density else self.covariance_as_written
        blank = lambda shape: jax.ShapeDtypeStruct(shape, working_dtype())
        points = (blank((_SNAPSHOT_POINTS,)),) * self.ndim
        params = {name: blank(range_.shape) for name, range_ in self.layout.items}
        return snapshot_of(
            lambda at, values: (formula(at, values), self.allows(values)), points, params
        )

    def starting_values(self, field: Array) -> Params:
        """Return what `start` gives for this field, after checking it."""
        values = self.start(field) if self.start else {}
        if not isinstance(values, Mapping):
            raise TypeError(f"start must return a dict of values, not {type(values).__name__}")
        return self.layout.take_start(values)

    def start_snapshot(self, shape: Shape) -> Hashable:
        """Return a key that changes when `start` would compute something else for this shape."""
        if not self.has_user_code or self.start is None:
            return ()
        try:
            return snapshot_of(self.starting_values, jax.ShapeDtypeStruct(shape, working_dtype()))
        except (TypeError, ValueError):
            # A fit that calls `start` raises the same error then. Any other fit goes on.
            return ()

    @property
    def poles(self) -> Poles:
        if self.known_poles is not None:
            return self.known_poles
        return _found_poles(self, self.snapshot(), working_dtype())

    @property
    def has_density(self) -> bool:
        return self.density_fn is not None or self.transfer_fn is not None

    @property
    def has_covariance(self) -> bool:
        return self.covariance_fn is not None or self.recursion_fn is not None

    @property
    def takes_traced_lags(self) -> bool:
        """Whether the covariance is a formula. A recursion or an FFT must know its longest lag."""
        return self.covariance_fn is not None and self.recursion_fn is None

    @property
    def starts_from_field(self) -> bool:
        return self.start is not None or self.guesses is not None

    @property
    def has_constraints(self) -> bool:
        """Whether a search that stays within the ranges can still violate `valid`.

        It cannot if every range maps its entries jointly, since such a range holds the constraint.
        """
        coupled = [not r.entrywise for name, r in self.layout.items if name != self.scale]
        return self.valid is not None and not (coupled and all(coupled))

    @property
    def transform_ranks(self) -> tuple[int, ...]:
        """For each axis, the dimension of the FFT that the covariances need; zero for none."""
        return (0 if self.has_covariance else self.ndim,) * self.ndim

    @property
    def independent_axes(self) -> int:
        """The number of leading axes along which the cells are known to be independent."""
        return self.ndim if self.is_white else 0

    def scales(self) -> tuple[str, ...]:
        """Return parameters that together multiply the field by any number, if such are known."""
        is_free = self.scale and self.layout.ranges[self.scale] == Positive()
        return (str(self.scale),) if is_free else ()

    def terms(self) -> list["Family"]:
        """Return the independent fields of which this one is the sum."""
        return [self]

    def nuggets(self) -> tuple[str, ...]:
        """Return the standard deviations of white noise whose search should follow the variance."""
        return ()

    def lags(self) -> tuple[Lag, ...]:
        """Return the lags that the model is known to have coefficients for."""
        entries = (entry for _, entries in self.entry_labels for entry in entries)
        return tuple(lag for entry in entries if not isinstance(entry, int) for lag in entry)

    def lengths(self) -> list[Length]:
        """Return the parameters that are distances."""
        return [self.length] if self.length else []

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        """Return a label for each entry of the vector parameters, such as "row" or "lag (1, 0)".

        Of the field's named `axes`, `before` come ahead of the model's own.
        """
        after = len(axes) - before - self.ndim

        def caption(meaning: int | tuple[Lag, ...]) -> str:
            if isinstance(meaning, int):
                return axes[before + meaning]
            lags = [(0,) * before + lag + (0,) * after for lag in meaning]
            words = ", ".join(str(lag if len(lag) > 1 else lag[0]) for lag in lags)
            return f"lags {words}" if len(lags) > 1 else f"lag {words}"

        return {name: list(map(caption, entries)) for name, entries in self.entry_labels}

    def with_lag_factor(self, factor: int) -> "Family":
        """Return the family that sums `factor` times the usual lags, if its density is a sum."""
        return self if self.has_density else dataclasses.replace(self, lag_factor=factor)

    def as_simulated(self) -> "Family":
        if self.autoregression is None or self.moving_average is not None:
            return dataclasses.replace(self, recursion_fn=None)
        return dataclasses.replace(self, recursion_fn=None, covariance_fn=None)

    def canonical(self, params: Params) -> Params:
        """Return the conventional one of the parameter values that give this spectrum."""
        return params | (self.canonical_fn(**params) if self.canonical_fn else {})

    def nugget(self, params: Params) -> Array | float:
        """Return the variance of the parts that are white noise."""
        return params["sigma"] ** 2 if self.is_white else 0.0

    def covariance_as_written(self, lags: tuple[Array, ...], params: Params) -> Array:
        assert self.covariance_fn is not None
        return self._broadcast_result(lags, self.covariance_fn(lags, **params))

    def _at_lags(self, lags: tuple[Array, ...], params: Params) -> Array:
        singular = _singular(self, self.snapshot(), working_dtype()) if self.has_user_code else ()
        return with_derivatives(self.covariance_as_written, singular, lags, params)

    def _summed_lags(self, shape: Shape | None = None) -> Lag:
        usual = self.lag_factor * summed_lags(self.ndim)
        return tuple(max(usual, side) for side in shape or (0,) * self.ndim)

    def _summands(self, shape: Shape | None, params: Params) -> Array:
        """Return the covariances in the density's Fourier series, tapered over the last eighth."""
        return ease_out(self._at_lags(lag_axes(self._summed_lags(shape)), params), 1 / 8)

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        if self.recursion_fn is not None:
            ahead = self.recursion_fn(max_lag[0], **params)
            return jnp.concatenate([ahead[:0:-1], ahead])
        if self.isotropic and self.has_covariance and self.ndim > 1 and not self.is_white:
            # One orthant gives all the others by reflection.
            corner = self._at_lags(along_axes([np.arange(lag + 1) for lag in max_lag]), params)
            return jnp.pad(corner, [(lag, 0) for lag in max_lag], "reflect")
        if self.has_covariance:
            return self._at_lags(lag_axes(max_lag), params)
        density = lambda freq: self.density(freq, params)
        return sampled_covariances(density, max_lag, torus, shifts, self.poles)

    def listed_covariances(
        self, lags: np.ndarray, torus: Shape, shifts: tuple[float, ...], params: Params
    ) -> Array:
        """Return the covariance at each column of `lags`.

        If they come from the torus, those at lags beyond half of its side are taken to be zero.
        """
        if self.recursion_fn is not None:
            return self.recursion_fn(int(np.abs(lags).max()), **params)[np.abs(lags[0])]
        if self.has_covariance:
            return self._at_lags(tuple(jnp.asarray(lags, working_dtype())), params)
        reach = np.minimum(np.abs(lags).max(1), (np.array(torus) - 1) // 2)[:, None]
        table = self.covariances(tuple(reach[:, 0].tolist()), torus, shifts, params)
        found = table[tuple(np.clip(lags, -reach, reach) + reach)]
        is_near = (np.abs(lags) <= reach).all(0)
        return jnp.where(is_near[:, None, None] if self.variables else is_near, found, 0)

    def grid_density(self, shape: Shape, params: Params) -> Array:
        if self.has_density:
            return self.density(half_frequencies(shape), params)
        return grid_density(self._summands(shape, params), shape)

    def embedding(self, torus: Shape, params: Params) -> Array:
        if self.has_density and not self.poles:
            return self.grid_density(torus, params)
        # Each cell of the torus takes the covariance at its nearest lag.
        nearest = [np.fft.fftfreq(side, 1 / side).round() for side in torus]
        if self.covariance_fn is not None:
            wrapped = self._at_lags(along_axes(nearest), params)
        else:
            wrapped = self.covariances(tuple(side // 2 for side in torus), torus, None, params)
            for axis, lags in enumerate(nearest):
                wrapped = jnp.take(wrapped, lags.astype(int) + len(lags) // 2, axis)
        return jnp.fft.rfftn(wrapped).real / (2 * np.pi) ** self.ndim

    def is_truncated(self, shape: Shape | None, params: Params) -> Array:
        if self.has_density:
            return jnp.asarray(False)
        reach, origin = self._summed_lags(shape), (jnp.zeros(()),) * self.ndim
        spans = [np.arange(-lag, lag + 1) for lag in reach]
        # The last few lags of each axis, since an oscillating covariance may be zero at one.
        faces = [
            [span[-4:] if a == axis else span for a, span in enumerate(spans)]
            for axis in range(self.ndim)
        ]
        variance = self._at_lags(origin, params)
        shares = (in_units_of(self._at_lags(along_axes(face), params), variance) for face in faces)
        tail = jnp.stack([jnp.abs(share).max() for share in shares])
        return tail.max() > 1e-7

    def density(self, freq: Frequencies, params: Params) -> Array:
        if not self.has_density:
            return lag_sum(self._summands(None, params), freq)
        if self.density_fn is None:
            return squared_modulus(self.transfer(freq, params)) / (2 * np.pi) ** self.ndim
        density = self._broadcast_result(freq, self.density_fn(freq, **params))
        if jnp.iscomplexobj(density):
            raise TypeError(
                f"the density of {self.name} is complex; return its real part, or use from_transfer"
            )
        return density

    def transfer(self, freq: Frequencies, params: Params) -> Array:
        assert self.transfer_fn is not None
        return self._broadcast_result(freq, self.transfer_fn(freq, **params))

    def _broadcast_result(self, freq: Frequencies, result: Array | float | None) -> Array:
        """Return a user's result with one value for each frequency."""
        shape = jnp.broadcast_shapes(*(axis.shape for axis in freq))
        if result is None:
            raise TypeError(f"{self.name} returned None; it must return an array")
        result = jnp.asarray(result)
        try:
            result = jnp.broadcast_to(result, shape)
        except ValueError:
            raise ValueError(
                f"{self.name} returned shape {result.shape} for arguments of shape {shape}; it "
                "must work entry by entry on the arrays in its first argument"
            ) from None
        return result.astype(complex if jnp.iscomplexobj(result) else float)

    def allows(self, params: Params) -> Array:
        """Return whether the values are in range and satisfy `valid`."""
        checks = [range_.contains(params[name]) for name, range_ in self.layout.items]
        if self.valid is not None:
            verdict = jnp.asarray(self.valid(**params))
            if verdict.dtype != bool:
                raise TypeError(f"valid= must return True or False, not {verdict.dtype}")
            checks.append(verdict.all())
        return jnp.all(jnp.array(checks, bool))

    def check_formula(self, params: Params) -> Array:
        """Test what the estimators assume of a formula, at a few points, and return a `Status`.

        Estimators sum over half of the frequencies, and solve for the scale in closed form. They
        would give a wrong number in silence if the density were not even, or if `scale` named the
        wrong parameter.
        """
        if self.is_verified:
            return jnp.int32(0)
        values, doubled = self._probes(params)

        def differ(a: Array, b: Array) -> Array:
            return (jnp.abs(a - b) > 1e-2 * jnp.abs(a + b) + 1e-5 * jnp.abs(a).mean()).any()

        wrong_scale = differ(4 * values, doubled) if self.scale else False
        possible = values >= 0 if self.has_density else jnp.abs(values) <= 1.0001 * values[0]
        return first_failure(
            failed_if(~possible.all(), Status.INVALID_DENSITY),
            failed_if(differ(*jnp.split(values, 2)), Status.UNEVEN_DENSITY),
            failed_if(wrong_scale, Status.WRONG_SCALE),
        )

    def _probes(self, params: Params) -> tuple[Array, Array]:
        """Return the formula at a few points and then at their opposites, at scales of 1 and 2."""
        rows = (2 * scattered_points(9, self.ndim)[1:] - 1) * np.pi
        rows = rows * np.geomspace(1, 0.02, len(rows))[:, None]
        evaluate = self.density if self.has_density else self._at_lags
        if not self.has_density:
            rows = np.r_[[[0] * self.ndim], np.eye(self.ndim), 3 * rows].round()
        points = tuple(jnp.asarray(np.r_[axis, -axis], working_dtype()) for axis in rows.T)
        scaled = lambda size: params | ({self.scale: jnp.full((), size)} if self.scale else {})
        values = evaluate(points, scaled(1.0))
        return values, evaluate(points, scaled(2.0)) if self.scale else values


@functools.lru_cache(256)
def _singular(family: Family, snapshot: Hashable, precision: np.dtype) -> tuple[str, ...]:
    """Test the derivatives at lag zero once. The last two arguments are keys of the cache."""
    return find_singular(family.covariance_as_written, family.layout, family.ndim)


@functools.lru_cache(256)
def _found_poles(family: Family, snapshot: Hashable, precision: np.dtype) -> Poles:
    """Search for the poles once. The last two arguments only serve as keys of the cache."""
    return find_poles(family.density, family.layout, family.ndim)
