"""A user's covariance that takes the square root of zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxlattice as jl

RANGES = {"length": jl.Positive(2), "sigma": jl.Positive()}
X = ref.dependent_field(9, 8)


@jl.from_covariance(ndim=2, params=RANGES, scale="sigma")
def stretched(lags, length, sigma):
    return sigma**2 * jnp.exp(-jnp.sqrt((lags[0] / length[0]) ** 2 + (lags[1] / length[1]) ** 2))


@pytest.mark.parametrize("double", [True, False])
def test_it_fits_as_the_catalogues_model_does(double):
    expected = jl.fit(jl.models.exponential(2, anisotropy="axes"), X)
    with jax.enable_x64(double):
        fit = jl.fit(stretched, X)
    moves = (ref.flat(fit.params) - ref.flat(expected.params)) / ref.flat(expected.stderr)
    assert abs(moves).max() < (1e-3 if double else 0.05)
    assert_allclose(fit.cov, expected.cov, rtol=0.02)


def test_a_root_that_is_zero_along_an_axis_beside_a_nugget():
    ranges = dict.fromkeys(["space", "time", "tau"], jl.Positive())

    @jl.from_covariance(ndim=2, params=ranges)
    def model(lags, space, time, tau):
        nugget = tau**2 * ((lags[0] == 0) & (lags[1] == 0))
        return jnp.exp(-jnp.sqrt(space * lags[1] ** 2) - jnp.abs(lags[0]) / time) + nugget

    covariances = lambda *values: model(**dict(zip(ranges, values, strict=True))).autocovariance(1)
    check_grads(jax.jit(covariances), (0.7, 2.0, 0.5), 2)


def test_a_jump_that_depends_on_the_parameter_gets_no_wrong_derivative():
    @jl.from_covariance(ndim=1, params={"a": jl.Positive()})
    def model(lags, a):
        return jnp.exp(-jnp.sqrt(a * lags[0] ** 2)) + a * (lags[0] == 0)

    assert np.isnan(jax.grad(lambda a: model(a=a).covariance(0))(1.0))


@pytest.mark.extended
def test_a_density_may_wrap_another_model():
    inner = jl.models.exponential(2)

    @jl.from_density(ndim=2, params={"length": jl.Positive()})
    def wrapped(freq, length):
        return inner(length=length, sigma=1.0).density(freq)

    assert_allclose(wrapped(length=1).covariance((3, 4)), np.exp(-5), rtol=1e-5)
