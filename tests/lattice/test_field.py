import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import fft

import jaxlattice as jl
from jaxlattice.lattice.frequencies import fast_length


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
