import jax
import numpy as np
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from jaxlattice.numerics.levinson import invert_toeplitz

LAGS = np.arange(75.0)


@jax.jit
def measure(covariances, change):
    inverse, slope = jax.jvp(invert_toeplitz, (covariances,), (change,))
    return inverse, slope, inverse.times(np.eye(75)), inverse.block(np.array([0, 9, 74]))


@given(st.floats(-0.99, 0.99), st.sampled_from([0, 0.3]), st.sampled_from([0, 2]))
def test_short_and_long_memories_give_the_dense_inverse(ar, nugget, slow):
    covariances = ar**LAGS + nugget * (LAGS == 0) + slow / (1 + LAGS) ** 0.3
    change = ref.noise(75)
    inverse, slope, whole, block = measure(covariances, change)
    dense = np.linalg.inv(toeplitz(covariances))
    assert_allclose(whole, dense, atol=1e-9)
    assert_allclose(block, dense[np.ix_([0, 9, 74], [0, 9, 74])], atol=1e-9)
    assert_allclose(inverse.log_determinant, -np.linalg.slogdet(dense)[1], atol=1e-9)
    assert_allclose(slope.column, -dense @ toeplitz(change) @ dense[0], atol=1e-7)
    assert_allclose(slope.log_determinant, (dense * toeplitz(change)).sum(), atol=1e-7)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    covariances = np.r_[1, 0.6, np.zeros(73)]
    assert np.isnan(measure(covariances, covariances)[0].log_determinant)
