import jax
import jax.numpy as jnp
import numpy as np
import reference as ref
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlattice.numerics.lanes import where_needed

X = ref.noise(83, 3)


def branch(needed, x, shared):
    return where_needed(needed, lambda: (jnp.sin(x) * shared, jnp.int32(1)), (x, jnp.int32(0)))


BATCHED = jax.jit(jax.vmap(branch, (0, 0, None)))


@given(st.sets(st.integers(0, len(X) - 1)))
@example(set(range(len(X))))
@example({len(X) - 1})
def test_each_lane_gets_its_own_side(lanes):
    needed = np.isin(np.arange(len(X)), list(lanes))
    values, taken = BATCHED(needed, X, 2.0)
    assert_allclose(values, np.where(needed[:, None], 2 * np.sin(X), X))
    assert (taken == needed).all()


def test_only_a_group_of_lanes_pays_for_one():
    seen = []

    def dear(x):
        jax.debug.callback(seen.append, x)
        return -x

    one = lambda x: where_needed(x == 40, lambda: dear(x), x)
    found = jax.vmap(one)(jnp.arange(80.0))
    jax.effects_barrier()
    assert (found.min(), len(seen)) == (-40, 10)


def test_batches_of_batches_and_two_derivatives():
    needed = X[:, 0] > 1
    total = lambda shared: (BATCHED(needed, X, shared)[0] ** 2).sum()
    assert_allclose(jax.grad(jax.grad(total))(2.0), 2 * (np.sin(X[needed]) ** 2).sum())
    both = jax.vmap(BATCHED, (0, None, 0))(np.stack([needed, ~needed]), X, jnp.ones(2))[0]
    assert_allclose(both.sum(0), X + np.sin(X))
