"""The vector autoregression."""

import dataclasses
import functools
import itertools
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import LagsLike
from jaxlattice.lattice.frequencies import Frequencies, fourier_frequencies
from jaxlattice.lattice.options import Lag, as_integer
from jaxlattice.models.catalogue.arma import Groups, take_lags
from jaxlattice.models.catalogue.stability import is_stable
from jaxlattice.models.layout import Layout
from jaxlattice.models.matrix_family import MatrixFamily
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Covariance, Params, Real
from jaxlattice.numerics.hermitian import (
    adjoint,
    invert_hermitian,
    product,
    semidefinite_root,
    to_back,
)
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.numerics.precision import by_precision


def var(lags: LagsLike | int, *, variables: int) -> Model:
    """Return a vector autoregression with any lags, in any number of dimensions.

        x_t = Σ_j ar_j x_{t−j} + ε_t,    cov(ε_t) = cov.

    The parameters are `ar`, with a matrix for each lag in their order, and `cov`. So `ar[j, a, b]`
    is the effect of variable b on variable a. Values are valid if the determinant of
    I − Σ_j ar_j e^{−ij·λ} is stable, as the polynomial of `arma` must be.

    Args:
        lags: a list of lags, as in `arma`. One integer n stands for a series' lags 1 to n.
        variables: the number of variables.

    >>> follower = var([1], variables=2)(ar=[[[0, 0], [1, 0]]], cov=[[1, 0], [0, 1]])
    >>> print(follower.covariance(1).round(3) + 0)
    [[0. 0.]
     [1. 0.]]
    """
    if isinstance(lags, Integral):
        lags = list(range(1, as_integer(lags, "lags", 1) + 1))
    groups = take_lags(lags, "lags")  # type: ignore[arg-type]
    if len({len(lag) for group in groups for lag in group}) != 1:
        raise ValueError(f"var needs lags that have one entry for each axis, not {lags!r}")
    return Model(_family(groups, as_integer(variables, "variables", 1)))


@dataclasses.dataclass(frozen=True)
class _Polynomial:
    """The functions of one model, whose polynomial is a(λ) = I − Σ_j ar_j e^{−ij·λ}."""

    groups: Groups

    @property
    def lags(self) -> np.ndarray:
        return np.array([lag for group in self.groups for lag in group])

    def untied(self, ar: Array) -> Array:
        return ar[np.repeat(np.arange(len(self.groups)), list(map(len, self.groups)))]

    def _parts(self, freq: Frequencies, ar: Array, cov: Array) -> tuple[Array, Array]:
        """Return (2π)^d times the density, and the inverse of the filter."""
        constant = lambda matrix: matrix.reshape(matrix.shape + (1,) * freq[0].ndim)
        polynomial = _at(freq, self.lags, self.untied(ar))
        root = semidefinite_root(cov)
        inverse = product(constant(dot(root.T, invert_hermitian(cov)[0])), polynomial)
        return invert_hermitian(product(adjoint(inverse), inverse))[0], inverse

    def density(self, freq: Frequencies, ar: Array, cov: Array) -> Array:
        return to_back(self._parts(freq, ar, cov)[0]) / (2 * np.pi) ** len(freq)

    def transfer(self, freq: Frequencies, ar: Array, cov: Array) -> Array:
        """Return a⁻¹ times the Cholesky factor of `cov`. Inverting a itself would need pivots."""
        spectrum, inverse = self._parts(freq, ar, cov)
        return to_back(product(spectrum, adjoint(inverse)))

    def valid(self, ar: Array, cov: Array) -> Array:
        deviations = jnp.sqrt(jnp.diagonal(cov))
        ar = lax.stop_gradient(self.untied(ar) * (deviations[None] / deviations[:, None])[None])
        lags = self.lags[:, self.lags.any(0)]
        lags = lags // np.gcd.reduce(lags, axis=0)
        if lags.shape[1] == 1 and (lags > 0).all():
            return _spectral_radius(lags[:, 0], ar) < 1
        return _has_stable_determinant(lags, ar)

    def start(self, field: Array) -> Params:
        """Solve Yule and Walker's equations, and shrink the solution until it is valid."""
        size, reach = field.shape[-1], np.abs(self.lags).max(0)
        padded = jnp.pad(field, [(0, 2 * lag) for lag in reach] + [(0, 0)])
        moved = lambda lag: jnp.roll(padded, lag, tuple(range(len(lag)))).reshape(-1, size)
        earlier = jnp.hstack([sum(map(moved, group)) for group in self.groups])
        values = padded.reshape(-1, size)
        solved = dot(invert_positive(dot(earlier.T, earlier))[0], dot(earlier.T, values))
        errors = values - dot(earlier, solved)
        ar, cov = solved.reshape(-1, size, size).mT, dot(errors.T, errors) * size / field.size
        shares = jnp.array([1, 0.9, 0.5, 0.25, 0])
        is_valid = jax.vmap(lambda share: self.valid(share * ar, cov))(shares)
        return {"ar": shares[is_valid.argmax()] * ar, "cov": cov}


def _at(freq: Frequencies, lags: np.ndarray, ar: Array) -> Array:
    """Return the polynomial at these frequencies, with the matrices' axes first."""
    angle = lambda lag: sum(j * axis for j, axis in zip(lag.tolist(), freq, strict=True))
    waves = jnp.stack([jnp.exp(-1j * angle(lag)) for lag in lags])
    identity = jnp.eye(ar.shape[1]).reshape(ar.shape[1:] + (1,) * freq[0].ndim)
    return identity - jnp.tensordot(ar, waves, (0, 0), precision="highest")


def _spectral_radius(lags: np.ndarray, ar: Array) -> Array:
    """Return that of a series' companion matrix, from the growth of its powers."""
    size, order = ar.shape[1], int(lags.max())
    top = jnp.zeros((size, order, size)).at[:, lags - 1].set(ar.swapaxes(0, 1))
    companion = jnp.eye(order * size, k=-size).at[:size].set(top.reshape(size, -1))

    def square(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        norm = jnp.maximum(jnp.abs(power).max(), jnp.finfo(ar.dtype).tiny)
        return dot(power / norm, power / norm), log_radius + jnp.log(norm) * 0.5**step

    steps = int(by_precision(20, 36))
    return jnp.exp(lax.fori_loop(0, steps, square, (companion, jnp.zeros(())))[1])


def _has_stable_determinant(lags: np.ndarray, ar: Array) -> Array:
    """Find the determinant's coefficients from its values on a grid, and judge that polynomial."""
    size, zero = ar.shape[1], (0,) * lags.shape[1]
    sums = {zero}
    for _ in range(size):
        sums |= {tuple(np.add(*pair).tolist()) for pair in itertools.product(sums, lags)}
    sides = np.ptp(list(sums), axis=0) + 1
    polynomial = _at(fourier_frequencies(tuple(sides.tolist())), lags, ar)
    # Faddeev and LeVerrier's recursion ends with the determinant, but for its sign.
    identity = jnp.eye(size).reshape(size, size, *(1,) * len(zero))
    matrix = polynomial
    for k in range(1, size):
        matrix = product(polynomial, matrix - identity * jnp.trace(matrix)[None, None] / k)
    coefficients = jnp.fft.ifftn(jnp.trace(matrix)).real
    others = np.array(sorted(sums - {zero}))
    return is_stable(others, coefficients[tuple((others % sides).T)] / coefficients[zero], False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _VectorAutoregression(MatrixFamily):
    groups: Groups

    def lags(self) -> tuple[Lag, ...]:
        return tuple(lag for group in self.groups for lag in group)

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        each = self.layout.ranges["ar"].size // len(self.groups)
        return {"ar": [text for text in super().captions(axes, before)["ar"] for _ in range(each)]}


@functools.cache
def _family(groups: Groups, variables: int) -> MatrixFamily:
    polynomial, ndim = _Polynomial(groups), len(groups[0][0])
    written = lambda lag: lag if ndim > 1 else lag[0]
    listed = [[*map(written, group)] if len(group) > 1 else written(group[0]) for group in groups]
    return _VectorAutoregression(
        f"var({listed}, variables={variables})",
        ndim,
        Layout((("ar", Real((len(groups), variables, variables))), ("cov", Covariance(variables)))),
        density_fn=polynomial.density,
        transfer_fn=polynomial.transfer,
        start=polynomial.start,
        valid=polynomial.valid,
        is_verified=True,
        entry_labels=(("ar", groups),),
        variables=variables,
        groups=groups,
    )
