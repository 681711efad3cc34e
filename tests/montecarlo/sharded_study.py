"""A study on whatever devices a process has; test_devices.py runs it and compares the results.

Arguments: the output file, a checkpoint folder, and for a cluster its port and this process's rank.
"""

import sys

import jax
import numpy as np

import jaxlattice as jl
from jaxlattice.montecarlo.program import run_batch, take_mesh, trace

MODEL = jl.models.sar(1)


def rho(count, **options):
    truth, fit = MODEL(rho=0.2, sigma=1.0), lambda x: jl.modified_whittle(MODEL, x)
    study = jl.monte_carlo(jax.random.key(0), truth, 45, fit, count, progress=False, **options)
    return np.asarray(study.results.params["rho"])


def cheap(count, scale=1.0, **options):
    fn = lambda key: jax.numpy.fft.rfft(scale * jax.random.normal(key, (8,))).real
    return jl.replicate(jax.random.key(1), fn, count, progress=False, **options)


def results(checkpoint=None, mesh=None):
    rho(10, batch_size=2, checkpoint=checkpoint)
    found = {
        f"{n} by {size}": cheap(n, batch_size=size) for n, size in [(1, None), (7, 1), (50, 3)]
    }
    found["study"] = rho(21, batch_size=2, checkpoint=checkpoint)
    found["mesh"] = cheap(9, mesh=mesh)
    found["gradient"] = jax.grad(lambda scale: (cheap(9, scale, batch_size=2) ** 2).sum())(2.0)
    return found


def communication():
    """Return the lines of a compiled batch that move data between devices."""
    key = jax.random.key(0)
    program, arrays, _ = trace(lambda key: jl.periodogram(jax.random.normal(key, (37,))).sum(), key)
    text = (
        run_batch.lower(program, take_mesh(None), key, arrays, np.arange(8, dtype="uint32"))
        .compile()
        .as_text()
    )
    assert "num_partitions=4" in text
    return [line for line in text.splitlines() if " all-" in line or " collective-" in line]


if __name__ == "__main__":
    output, folder, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    assert jax.device_count() == 4
    moves = communication()
    assert (len(moves) == 1 and "f64[8]" in moves[0]) if cluster else not moves, moves
    devices = np.reshape(jax.devices(), (2, 2))
    np.savez(
        output,
        **results(folder, jax.sharding.Mesh(devices if cluster else devices[:1], ("a", "b"))),
    )
