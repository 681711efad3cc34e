import itertools

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl


def over_pairs(x, max_lag, term):
    """Return the sums of a term over the observed pairs at each lag, and their numbers."""
    padded = np.pad(x, np.transpose([max_lag] * 2), constant_values=np.nan)
    found = np.empty((2, *(2 * lag + 1 for lag in max_lag)))
    for start in itertools.product(*map(range, found.shape[1:])):
        terms = term(x, padded[tuple(slice(i, i + n) for i, n in zip(start, x.shape, strict=True))])
        found[:, *start] = np.nansum(terms), np.isfinite(terms).sum() or np.nan
    return found


@given(st.sampled_from([(23,), (9, 12), (4, 7, 5)]), st.sampled_from([0.1, 0.5, 0.85]))
def test_sums_by_fft_are_those_over_the_observed_pairs(shape, missing):
    x = np.where(ref.blobs(shape, 0.7, missing), ref.dependent_field(*shape) + 1e4, np.nan)
    halves = tuple(side // 2 for side in shape)
    squares, pairs = over_pairs(x, halves, lambda a, b: (a - b) ** 2)
    assert_allclose(jl.variogram(x), squares / pairs / 2, atol=1e-9)
    products = over_pairs(x - np.nanmean(x), halves, np.multiply)[0]
    assert_allclose(jl.autocovariance(x, halves), products / pairs, atol=1e-9)
    shrunk = jl.autocovariance(x, halves, unbiased=False)
    assert_allclose(shrunk, products / np.isfinite(x).sum(), atol=1e-9)


def test_a_trend_a_traced_mask_and_a_derivative():
    x, mask = ref.noise(23), ref.blobs((23,), 1)
    line = np.polyval(np.polyfit(np.flatnonzero(mask), x[mask], 1), np.arange(23))
    squares, pairs = over_pairs(np.where(mask, x - line, np.nan), (3,), lambda a, b: (a - b) ** 2)
    at_two = lambda x, mask: jl.variogram(x, 3, mask=mask, trend="linear")[5]
    value, slope = jax.jit(jax.value_and_grad(at_two))(x, mask)
    assert_allclose(value, squares[5] / pairs[5] / 2)
    # It is a quadratic form.
    assert_allclose(slope @ x, 2 * value)


def test_float32_knows_which_lags_have_no_pair():
    x = ref.noise(600, 500)
    x[1::2] = np.nan
    with jax.enable_x64(False):
        found = np.asarray(jl.variogram(x, (2, 1)))
    assert np.isnan(found).all(1).tolist() == [False, True, False, True, False]
    assert_allclose(found[0], 1, atol=0.02)


def test_a_lag_beyond_the_field_is_refused():
    with pytest.raises(ValueError, match="too large"):
        jl.variogram(ref.noise(5, 4), 4)
