"""Work under each kind of mesh, compared with one device's. test_meshes.py runs it."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxlattice as jl

MODEL = jl.models.symmetric_ma(2)


def work(x, sigma):
    """`sigma` is shared by the devices, so its gradient has to be summed over them."""
    rho = lambda x, sigma: jl.whittle(MODEL.fix(sigma=sigma), x).params["rho"]
    return rho(x, sigma) + jl.ar_spectrum(x, order=1).coefficients.sum()


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    automatic, explicit = Mesh(jax.devices(), ("a",)), jax.make_mesh((2,), ("a",))
    fields, batched = np.random.default_rng(0).standard_normal((2, 9, 8)), jax.vmap(work, (0, None))

    def with_gradients(fn, fields):
        total = lambda fields, sigma: (fn(fields, sigma) ** 3).sum()
        return jax.jit(jax.value_and_grad(total, (0, 1)))(fields, 1.1)

    def check(found):
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-12), found, expected)

    expected = with_gradients(batched, fields)
    assert np.isfinite(expected[1][0]).all()
    local = jax.shard_map(batched, mesh=automatic, in_specs=(P("a"), P()), out_specs=P("a"))
    check(with_gradients(local, fields))
    sharded = jax.device_put(fields, NamedSharding(explicit, P("a")))
    with jax.set_mesh(explicit):
        check(with_gradients(batched, sharded))
    assert_allclose(np.sum(np.asarray(jax.jit(batched)(sharded, 1.1)) ** 3), expected[0])

    key, fit = jax.random.key(0), lambda x: jl.yule_walker(jl.models.arma(ar=[(1, 0)]), x)
    study = lambda: jl.monte_carlo(key, MODEL(rho=0.1, sigma=1), (9, 8), fit, 6).std["sigma"]
    draws = lambda key: jl.replicate(key, jax.random.normal, 5)
    expected = study(), draws(key)
    for mesh in automatic, explicit:
        with jax.set_mesh(mesh):
            check((study(), jax.jit(draws)(key)))


if __name__ == "__main__":
    main()
