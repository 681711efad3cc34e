import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl

X = ref.noise(20, 25, seed=100)


@pytest.mark.parametrize("double", [False, True])
@given(seed=st.integers(0, 99))
def test_a_dummy_for_every_level_is_refused_in_either_precision(double, seed):
    dummies = np.eye(10)[np.random.default_rng(seed).integers(10, size=X.shape)]
    with jax.enable_x64(double), pytest.raises(ValueError, match="collinear"):
        jl.periodogram(X, trend=dummies)


def test_covariates_that_are_close_but_not_collinear_are_taken_in_float32():
    covariates = ref.noise(20, 25, 2, seed=1) @ [[1, 1], [0, 0.02]]
    with jax.enable_x64(False):
        found = jl.hac_covariance(X, covariates).coefficients
    design = np.c_[np.ones(X.size), covariates.reshape(-1, 2)]
    assert_allclose(found, np.linalg.lstsq(design, X.ravel())[0], rtol=1e-3)
