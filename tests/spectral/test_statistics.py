import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import jaxlattice as jl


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
        # With sides this long, I_g is made by FFTs and not by matrices.
        ((3, 90), (2, 50)),
        ((131, 3), (9, 2)),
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
