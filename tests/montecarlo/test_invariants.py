import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from reference import KEY

import jaxlattice as jl
from jaxlattice.montecarlo.invariants import in_stages
from jaxlattice.montecarlo.program import trace

ANGLES = np.linspace(0, 3, 2048)


def in_a_loop(fn, count):
    results = [fn(jax.random.fold_in(KEY, i)) for i in range(count)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


@jax.jit
def weighted(key, angles):
    weights = jax.nn.relu(jnp.cos(angles) * np.arange(2048.0))
    return (weights * jax.random.normal(key, weights.shape)).sum(), weights


def test_work_that_no_key_touches_is_done_once():
    program, arrays, _ = trace(lambda key: weighted(key, ANGLES)[0], KEY)
    prepare, each = in_stages(program)
    assert "cos" in str(program.jaxpr)
    assert "cos" not in str(jax.make_jaxpr(each)(prepare(arrays), KEY))


def test_shared_work_follows_a_changed_array():
    for angles in ANGLES, 2 * ANGLES:
        sums, weights = jl.replicate(KEY, lambda key, angles=angles: weighted(key, angles), 3)
        expected = np.maximum(np.cos(angles) * np.arange(2048), 0)
        assert_allclose(weights, [expected] * 3, atol=1e-12)
        assert_allclose(sums, in_a_loop(lambda key: jax.random.normal(key, (2048,)), 3) @ expected)


def test_fixed_keys_may_be_shared_work():
    def fn(key):
        fixed = jax.random.split(jax.random.key(1), 2048)
        return jax.random.uniform(fixed[jax.random.randint(key, (), 0, 2048)])

    assert_array_equal(jl.replicate(KEY, fn, 3), in_a_loop(fn, 3))


def test_a_side_effect_happens_in_every_replication():
    seen = []

    def fn(key):
        total = weighted(key, ANGLES)[0]
        jax.debug.callback(seen.append, total)
        return total

    totals = jl.replicate(KEY, fn, 4)
    jax.effects_barrier()
    assert_array_equal(np.sort(seen), np.sort(totals))


def test_rounds_keep_the_order_and_the_last_bit():
    fn = lambda key: jax.random.normal(key, (8192,))[::1000]
    # These are two whole batches of 16 rounds, and part of a third.
    found = jl.replicate(KEY, fn, 300)
    assert_array_equal(found, jax.vmap(lambda i: fn(jax.random.fold_in(KEY, i)))(jnp.arange(300)))
