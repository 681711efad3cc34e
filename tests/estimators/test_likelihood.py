import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import flat

import jaxlattice as jl
from jaxlattice.models import exponential, sar, squared_exponential

MODEL, SHAPE = exponential(2), (13, 10)
X = 5 + 2 * ref.gaussian_field(lambda r: np.exp(-r / 2), SHAPE)
MASK = ref.blobs(SHAPE, 1, 0.1)
APART = ref.distances(MASK)


def direct(method, theta, x=X):
    matrix = theta[1] ** 2 * np.exp(-APART / theta[0])
    if method == "debiased_whittle":
        angles = np.stack(ref.frequencies(SHAPE), -1).reshape(-1, 2)[1:] @ np.argwhere(MASK).T
        waves = np.exp(-1j * angles) / np.sqrt(MASK.sum())
        expected = np.sum(waves @ matrix * waves.conj(), 1).real
        power = abs(waves @ (x[MASK] - x[MASK].mean())) ** 2
        return -MASK.sum() / 2 * np.mean(np.log(2 * np.pi * expected) + power / expected)
    precision = np.linalg.inv(matrix)
    if method == "vecchia":
        precision = ref.vecchia_precision(matrix, ref.vecchia_neighbours(MASK, 40))
    return ref.dense_likelihood(precision, x[MASK], np.ones((MASK.sum(), 1)))[0]


@jax.jit
@jax.value_and_grad
def evaluate(theta, loglik):
    return loglik(length=theta[0], sigma=theta[1])


@pytest.mark.parametrize("method", ["exact", "vecchia", "debiased_whittle"])
def test_values_and_gradients_equal_the_definition(method):
    loglik = jl.likelihood(MODEL, X, method=method, mask=MASK)
    thetas = np.array([[3.0, 1.5], [-1.0, 1.5], [3.0, 0.0]])
    values, gradients = jax.vmap(evaluate, (0, None))(thetas, loglik)
    assert_allclose(values, [direct(method, thetas[0]), -np.inf, -np.inf])
    assert_allclose(gradients[0], ref.slopes(lambda t: direct(method, t), thetas[0]), rtol=1e-6)
    assert not gradients[1:].any()


def test_whittle_is_the_fits_own_and_minus_infinity_outside_the_valid_region():
    fit, loglik = jl.whittle(sar(2), X), jl.likelihood(sar(2), X, method="whittle")
    value, gradient = jax.value_and_grad(lambda params: loglik(**params))(fit.params)
    assert_allclose(value, fit.log_likelihood)
    assert_allclose(flat(gradient), 0, atol=1e-5)
    assert loglik(rho=[0.3, 0.3], sigma=1) == -np.inf


@pytest.mark.extended
def test_second_derivatives_and_derivatives_in_the_data():
    def gradient(t):
        loglik = jl.likelihood(MODEL, X + t[0] * X**2, method="vecchia", mask=MASK)
        return loglik(length=t[1], sigma=2.0)

    point, slope = jnp.array([0.0, 3.0]), jax.jit(jax.grad(gradient))
    expected = ref.slopes(lambda t: direct("vecchia", [t[1], 2], X + t[0] * X**2), point)
    assert_allclose(slope(point), expected, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacfwd(slope))(point), ref.slopes(slope, point), rtol=1e-5)


def test_what_a_call_reads_does_not_grow_with_the_field():
    def size(side):
        loglik = jl.likelihood(MODEL, ref.noise(side, side))
        assert loglik.method == "vecchia"
        return sum(leaf.size for leaf in jax.tree.leaves(loglik)) - side**2

    assert size(512) < 2.5 * size(128)


def test_a_value_that_cannot_be_computed_is_never_a_number():
    loglik = jl.likelihood(ref.AR1_BY_DENSITY, ref.noise(50))
    assert np.isfinite(loglik(ar=0.99, sigma=1))
    assert np.isnan(loglik(ar=0.99999, sigma=1))
    for method in "exact", "vecchia":
        assert not np.isfinite(
            jl.likelihood(squared_exponential(2), X, method=method)(length=9, sigma=1)
        )


def test_bad_arguments():
    with pytest.raises(ValueError, match="unknown method 'ml'"):
        jl.likelihood(MODEL, X, method="ml")
    with pytest.raises(ValueError, match="no mask="):
        jl.likelihood(MODEL, X, method="whittle", mask=MASK)
    with pytest.raises(ValueError, match="constant"):
        jl.likelihood(MODEL, 0 * X)
    with pytest.raises(TypeError, match="needs a value for sigma"):
        jl.likelihood(MODEL, X)(length=1)
    uneven = jl.from_density(ndim=1, params={"a": jl.Real()})(lambda freq, a: jnp.exp(a * freq[0]))
    with pytest.raises(ValueError, match="must be even"):
        jl.likelihood(uneven, X[0], method="whittle")(a=1)
