"""The exact Gaussian likelihood: by dense inverses, or for a series by Levinson's recursion."""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.interface import Expansion, Gaussian, Terms, bordered, regress
from jaxlattice.lattice.lags import lag_numbers, lag_places
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.toeplitz import any_toeplitz
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.torus import wrap_status
from jaxlattice.numerics.centrosymmetric import CentrosymmetricInverse, invert_centrosymmetric
from jaxlattice.numerics.levinson import ToeplitzInverse, invert_toeplitz
from jaxlattice.numerics.linalg import dot, inverse_and_log_determinant
from jaxlattice.numerics.precision import by_precision, may_change_search
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.least_squares import Detrended

MAX_CELLS = 4096


def series_gaps(shape: Shape, mask: Array | None, work: float = 2.0**36) -> np.ndarray | None:
    """Return the gaps of a series if Levinson's recursion suits it, and else None.

    Each gap is a row of a dense correction, whose cost is the length times their number squared.
    """
    if len(shape) > 1 or is_traced(mask):
        return None
    gaps = np.zeros(0, int) if mask is None else np.flatnonzero(~mask)
    length = shape[0]
    affordable = len(gaps) <= min(MAX_CELLS, length / 8) and len(gaps) ** 2 * length <= work
    return gaps if affordable and (length > 512 or not len(gaps)) else None


def listed_gaps(shape: Shape, mask: Array | None) -> np.ndarray | None:
    """Return the gaps if they are so few that the complete lattice's structure pays, else None.

    Beyond one dimension the list is padded with the number of cells, to one length for all masks.
    """
    if len(shape) == 1:
        return series_gaps(shape, mask)
    if not may_change_search():
        return None
    if mask is None:
        return np.zeros(0, int)
    size = math.prod(shape)
    if is_traced(mask) or len(gaps := np.flatnonzero(~mask)) > size // 8:
        return None
    return np.pad(gaps, (0, size // 8 - len(gaps)), constant_values=size)


WholeInverse = ToeplitzInverse | CentrosymmetricInverse


class Precision(Protocol):
    def times(self, rows: Array) -> Array: ...


class DensePrecision(NamedTuple):
    inverse: Array

    def times(self, rows: Array) -> Array:
        return dot(rows, self.inverse)


class _Complement(NamedTuple):
    """The precision of the observed cells is a Schur complement in that of the whole lattice."""

    whole: WholeInverse
    gaps: Array
    among_gaps: Array

    def times(self, rows: Array) -> Array:
        solved = self.whole.times(rows)
        if not len(self.gaps):
            return solved
        filled = dot(solved.at[:, self.gaps].get(mode="fill", fill_value=0), self.among_gaps)
        spread = jnp.zeros_like(rows).at[:, self.gaps].set(filled, mode="drop")
        return solved - self.whole.times(spread)


def places_of(shape: Shape, mask: Array | None, variables: int | None = None) -> Array:
    """Return where each pair of cells is in a list of the covariances, and then of white noise's.

    A gap becomes an independent cell whose value is zero, which adds nothing.
    """
    numbers = lag_numbers(shape, variables).astype(jnp.int32)
    count = math.prod(2 * n - 1 for n in shape) * (variables or 1) ** 2
    places = lag_places(numbers[:, None], numbers[None], count, variables)
    return places if mask is None else jnp.where(mask[:, None] & mask[None], places, places + count)


def _look_up(table: Array, places: Array | None) -> Array:
    return table.reshape(-1).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ExactGaussian(Gaussian):
    """`rows` are the flat field and its regressors, with zero in the gaps.

    If the `gaps` are listed, the whole lattice's matrix is inverted and then corrected for them. A
    series takes Levinson's recursion for that, and so needs no `places`.
    """

    rows: Array
    mask: Array | None
    gaps: Array | None
    places: Array | None
    count: Array
    shape: Shape = dataclasses.field(metadata=STATIC)
    torus: Shape = dataclasses.field(metadata=STATIC)
    variables: int | None = dataclasses.field(default=None, metadata=STATIC)

    @classmethod
    def of(cls, data: Detrended, gaps: Any, torus: Shape) -> "ExactGaussian":
        rows = jnp.concatenate([data.values[None], data.observed(data.regressors)])
        mask = None if data.mask is None else data.mask.reshape(-1)
        shape, count = data.lattice, data.variables
        places = None
        if gaps is None or len(shape) > 1:
            places = places_of(shape, mask if gaps is None else None, count)
        flat = rows.reshape(len(rows), -1)
        return cls(flat, mask, gaps, places, data.nobs, shape, torus, count)

    def covariances(self, spectrum: ParametricSpectrum) -> Array:
        return field_covariances(spectrum, self.shape, self.torus)

    def range_status(self, spectrum: ParametricSpectrum) -> Array:
        return wrap_status(spectrum, self.shape, self.torus, by_precision(1e-3, 1e-5))

    def matrix(self, covariances: Array) -> Array:
        """Return the dense covariance matrix, in which each gap is white noise."""
        white = jnp.zeros(covariances.size).at[self._own_places()].set(1)
        return _look_up(jnp.append(covariances, white), self.places)

    def times(self, covariances: Array, rows: Array) -> Array:
        """Return each row times the matrix of these covariances."""
        fields = rows.reshape(-1, *self.shape, *filter(None, [self.variables]))
        product = any_toeplitz(covariances, self.variables).times(fields)
        return self._observed(product.reshape(rows.shape))

    def invert(self, covariances: Array) -> tuple[Array, Precision]:
        """Return the log-determinant and the precision."""
        if self.gaps is None:
            inverse, log_determinant = inverse_and_log_determinant(self.matrix(covariances))
            return log_determinant, DensePrecision(inverse)
        whole = self.invert_whole(covariances)
        among_gaps, extra = jnp.zeros((0, 0)), jnp.zeros(())
        if len(self.gaps):
            among_gaps, extra = inverse_and_log_determinant(whole.block(self.gaps))
        return whole.log_determinant + extra, _Complement(whole, self.gaps, among_gaps)

    def _own_places(self) -> np.ndarray:
        """Return where the variances are, in the flat covariances."""
        count = self.variables or 1
        before = math.prod(2 * side - 1 for side in self.shape) // 2
        return before * count**2 + (count + 1) * np.arange(count)

    def invert_whole(self, covariances: Array) -> WholeInverse:
        """Invert the matrix of the lattice with no gaps."""
        if self.places is None:
            return invert_toeplitz(covariances.reshape(-1)[self.shape[-1] - 1 :])
        # Reversing every axis reverses the order of the cells, and changes no covariance.
        top = self.places[: (len(self.places) + 1) // 2]
        left, right = (_look_up(covariances, side[:, : len(top)]) for side in (top, top[:, ::-1]))
        return invert_centrosymmetric(left, right, len(self.places))

    def _observed(self, rows: Array) -> Array:
        return rows if self.mask is None else jnp.where(self.mask[None], rows, 0)

    def terms(self, covariances: Array) -> Terms:
        log_determinant, precision = self.invert(covariances)
        return Terms(log_determinant, dot(precision.times(self.rows), self.rows.T))

    def expand(self, covariances: Array, slopes: Array, restricted: bool, final: bool) -> Expansion:
        # The gradient of log |Σ| holds the precision's sums over the pairs of cells at each lag.
        lag_sums = jax.value_and_grad(self.invert, has_aux=True)
        (log_determinant, precision), sums = lag_sums(covariances)
        solve = lambda rows: self._observed(precision.times(rows))
        solved = solve(self.rows)
        regression = regress(
            Terms(log_determinant, dot(solved, self.rows.T)), self.count, restricted
        )

        def push(rows: Array) -> Array:
            """Return Σ_a times each row, for every a."""
            return jax.vmap(self.times, (0, None))(slopes, rows)

        flat = slopes.reshape(len(slopes), covariances.size)
        weighted, regressors = dot(regression.residual, solved), solved[1:]
        pushed = push(weighted[None])[:, 0]
        traces, falls = dot(flat, sums.reshape(-1)), dot(pushed, weighted)
        shares, pulls = jnp.zeros((len(slopes), 0, 0)), None
        if len(regressors):
            moved = push(regressors)
            shares = dot(regression.cov, dot(moved, regressors.T))
        if restricted := restricted and len(regressors) > 0:
            traces -= jnp.trace(shares, axis1=1, axis2=2)

        if final:
            bend = lambda slope: jax.jvp(lambda c: lag_sums(c)[1], (covariances,), (slope,))[1]
            information = -dot(flat, lax.map(bend, slopes).reshape(flat.shape).T)
            if restricted:
                contract = lambda spec, a, b: jnp.einsum(spec, a, b, precision="highest")
                whitened = jax.vmap(solve)(moved)
                information += contract("aij,bji->ab", shares, shares)
                information -= 2 * contract("ain,bin->ab", dot(regression.cov, moved), whitened)
                pulls = moved, whitened - dot(shares.mT, regressors)
            information = bordered((information + information.T) / 2, traces, regression.freedom)
        else:
            # The average information of Gilmour, Thompson and Cullis needs no product of matrices.
            average = dot(solve(pushed), pushed.T)
            if restricted:
                absorbed = dot(pushed, regressors.T)
                average -= dot(absorbed, regression.cov, absorbed.T)
            information = bordered(average, falls, regression.quadratic)
            information *= regression.freedom / regression.quadratic
        own = self._own_places()
        variances = covariances.reshape(-1)[own]
        growth = (variances * sums.reshape(-1)[own]).sum() / self.count
        return Expansion(
            regression, traces, falls, information, variances[0], growth, shares, pulls
        )
