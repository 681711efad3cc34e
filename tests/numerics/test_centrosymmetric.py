import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlattice.numerics.centrosymmetric import invert_centrosymmetric


def centrosymmetric(size, seed):
    root = ref.noise(size, size + 3, seed=seed)
    return root @ root.T + (root @ root.T)[::-1, ::-1]


def inverted(matrix):
    top = matrix[: (len(matrix) + 1) // 2]
    return invert_centrosymmetric(top[:, : len(top)], top[:, ::-1][:, : len(top)], len(matrix))


@pytest.mark.parametrize("size", [2, 7, 8])
@given(seed=st.integers(0, 99))
def test_the_halves_give_the_inverse_its_blocks_and_the_determinant(size, seed):
    matrix, index = centrosymmetric(size, seed), np.array([0, size // 2, size, size])
    found, expected = jax.jit(inverted)(matrix), np.linalg.inv(matrix)
    assert_allclose(found.log_determinant, np.linalg.slogdet(matrix)[1])
    assert_allclose(found.times(np.eye(size)), expected, atol=1e-12)
    block = np.eye(4)
    block[:2, :2] = expected[np.ix_(index[:2], index[:2])]
    assert_allclose(found.block(index), block, atol=1e-12)


def test_a_block_has_the_first_two_derivatives_of_the_inverse():
    matrix, change, index = centrosymmetric(7, 0), centrosymmetric(7, 1), jnp.array([1, 3, 6])
    block = lambda step: inverted(matrix + step * change).block(index)
    inverse, cells = np.linalg.inv(matrix), np.ix_(index, index)
    first = -inverse @ change @ inverse
    assert_allclose(jax.jit(jax.jacrev(block))(0.0), first[cells])
    second = jax.jit(jax.jacfwd(jax.jacrev(block)))(0.0)
    assert_allclose(second, (-2 * first @ change @ inverse)[cells])
