import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, signal

import jaxlattice as jl
from jaxlattice.lattice.frequencies import fast_length


def check_against_sums(x, max_lag):
    centred = x - x.mean()
    unbiased = ref.covariances(centred, max_lag)
    assert_allclose(jl.autocovariance(x, max_lag), unbiased, atol=1e-12)
    biased = ref.covariances(centred, max_lag, unbiased=False)
    assert_allclose(jl.autocovariance(x, max_lag, unbiased=False), biased, atol=1e-12)
    assert_allclose(jl.periodogram(x), ref.periodogram(centred), atol=1e-12)
    truncated = ref.cosine_sum(unbiased, x.shape)
    assert_allclose(jl.truncated_periodogram(x, max_lag), truncated, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "max_lag"),
    [
        ((9,), (8,)),
        ((8,), (4,)),
        ((5, 6), (2, 5)),
        ((4, 3, 5), (2, 0, 3)),
        ((3, 4, 2, 5), (1, 2, 1, 2)),
    ],
)
def test_statistics_equal_direct_sums(shape, max_lag):
    check_against_sums(ref.dependent_field(*shape) + 3, max_lag)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 4)), min_size=1, max_size=4))
def test_statistics_equal_direct_sums_on_any_lattice(axes):
    check_against_sums(ref.noise(*(n for n, _ in axes)), tuple(lag % n for n, lag in axes))


def test_tapers():
    x = ref.dependent_field(10, 7)
    # SciPy's window on 2n + 1 points has the cell centres at its odd points.
    tukey = lambda share: np.outer(*(signal.windows.tukey(2 * n + 1, share)[1::2] for n in x.shape))
    own = abs(ref.noise(10, 7, seed=1))
    for taper, window in [
        ("cosine", tukey(1)),
        ("tukey", tukey(0.2)),
        (("tukey", 0.6), tukey(0.6)),
        (own, own),
    ]:
        assert_allclose(
            jl.periodogram(x, taper=taper), ref.periodogram(x - x.mean(), window), atol=1e-12
        )


def test_wheat_statistics():
    x = ref.field_trial("mercer_wheat.csv", "grain")
    covariances = jl.autocovariance(x, 1)
    found = [covariances[2, 1], covariances[2, 0], jl.periodogram(x)[1, 2]]
    found.append(jl.truncated_periodogram(x, (4, 6))[1, 2])
    assert_allclose(found, [0.1090503, 0.0488017, 0.0607096, 0.0366979], atol=1e-7)


def test_fourier_frequencies():
    assert_allclose(np.broadcast_arrays(*jl.fourier_frequencies((4, 5))), ref.frequencies((4, 5)))


def test_fast_length():
    assert all(fast_length(n) == fft.next_fast_len(n, real=True) for n in range(1, 700))


def test_every_kind_of_array_is_taken():
    x = np.random.default_rng(0).integers(0, 255, (5, 6))
    expected = ref.periodogram(x - x.mean())
    frame = pd.DataFrame(x)
    for field in [
        x.astype(np.uint8),
        x.tolist(),
        jnp.asarray(x),
        np.ma.array(x),
        frame,
        frame.astype("Int64"),
        xr.DataArray(x),
        x.astype(">f4"),
    ]:
        assert_allclose(jl.periodogram(field), expected, atol=1e-9)
    assert_allclose(jax.jit(jl.periodogram)(x.astype(np.uint8)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("field", "error", "message"),
    [
        ([], ValueError, "empty"),
        (3.0, ValueError, "single number"),
        ([[1, 2], [3]], ValueError, "ragged"),
        ([1, np.inf, 2], ValueError, r"1 infinite cell\(s\), the first at index \(1,\)"),
        (jnp.array([1, np.nan, 2]), ValueError, "missing"),
        (np.ma.masked_equal([1, 9, 2], 9), ValueError, "missing"),
        (pd.Series([1, None, 2], dtype="Int64"), ValueError, "missing"),
        ([1, None, 2], ValueError, "missing"),
        (["1", "2"], TypeError, "real numbers"),
        (pd.DataFrame({"a": [1, 2], "b": ["3", "4"]}), TypeError, "real numbers"),
        ([1j, 2], TypeError, "real numbers"),
    ],
)
def test_bad_fields(field, error, message):
    with pytest.raises(error, match=message):
        jl.periodogram(field)


def test_bad_options():
    x = ref.noise(5, 6)
    for max_lag, message in [(5, "too large"), (-1, "at least 0"), ((1, 1, 1), "3 entries")]:
        with pytest.raises(ValueError, match=message):
            jl.autocovariance(x, max_lag)
    with pytest.raises(TypeError, match="integer"):
        jl.truncated_periodogram(x, 1.5)
    with pytest.raises(TypeError, match="static"):
        jax.jit(jl.autocovariance)(x, 1)
    for taper, message in [
        ("box", "unknown"),
        (np.ones(6), "shape"),
        (0 * x, "zero"),
        (x, "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.periodogram(x, taper=taper)
    assert np.isnan(jax.jit(lambda taper: jl.periodogram(x, taper=taper))(x)).all()
