import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reference import KEY

from jaxlattice.simulation import innovations
from jaxlattice.simulation.threefry import quicker


@pytest.mark.parametrize("dtype", [np.uint8, np.uint32, np.uint64])
@given(words=st.lists(st.integers(0, 2**32 - 1), min_size=6, max_size=6))
def test_the_bits_are_jaxs_own(dtype, words):
    keys = jax.random.wrap_key_data(np.array(words, np.uint32).reshape(3, 2))
    bits = lambda key: jax.random.bits(key, (5, 7), dtype)
    assert_array_equal(jax.vmap(lambda key: bits(quicker(key)))(keys), jax.vmap(bits)(keys))


def test_wide_words_that_read_as_nan_or_subnormal_keep_every_bit():
    bits = jax.jit(lambda key: jax.random.bits(key, (50_000,), np.uint64))
    expected = np.asarray(bits(KEY))
    exponents = expected.view(np.uint32) >> 23 & 255
    assert (exponents == 0).sum() > 100 and (exponents == 255).sum() > 100
    assert_array_equal(bits(quicker(KEY)), expected)


def test_jaxs_older_stream_is_followed_too():
    usual = jax.random.bits(quicker(KEY), (9,))
    with jax.threefry_partitionable(False):
        older = jax.random.bits(KEY, (9,))
        assert_array_equal(jax.random.bits(quicker(KEY), (9,)), older)
    assert (usual != older).any()


@pytest.mark.parametrize("law", ["uniform", "t", ("chi2", 2.5)])
def test_a_law_draws_what_it_would_from_jaxs_key(law, monkeypatch):
    draw = lambda: innovations.take_innovations(law)(KEY, (6, 5))
    found = draw()
    monkeypatch.setattr(innovations, "quicker", lambda key: key)
    assert_array_equal(found, draw())
