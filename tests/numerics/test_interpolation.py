import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlattice.numerics.interpolation import Cubic, rising_root

STEPS = st.lists(st.floats(0.01, 10), min_size=5, max_size=5)


def test_a_parabola_is_exact_with_repeated_ends():
    knots = jnp.array([1, 1, 1, 1.5, 3, 3.5, 6, 6])
    cubic, piece = Cubic.through(knots, knots**2), np.arange(7)
    assert_allclose(cubic.value(piece, 0.3), cubic.place(piece, 0.3) ** 2)
    assert_allclose(cubic.crossing(3, 5.0), 5**0.5)


@given(STEPS, STEPS)
def test_rising_values_give_a_rising_curve(widths, rises):
    cubic = Cubic.through(jnp.cumsum(jnp.array(widths)), jnp.cumsum(jnp.array(rises)))
    curve = cubic.value(np.repeat(range(4), 20), np.tile(np.linspace(0, 1, 20), 4))
    assert np.diff(curve).min() > -1e-12


def test_a_root_has_its_derivative():
    cube_root = lambda a: rising_root(lambda x: x**3 - a, jnp.zeros(()), jnp.full((), 9.0))
    assert_allclose(jax.value_and_grad(cube_root)(8.0), [2, 1 / 12])
