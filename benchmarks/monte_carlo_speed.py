"""Simulate-and-fit replications of symmetric_ma(2), beside the NumPy and SciPy loop."""

import time
from collections.abc import Callable

import jax
import numpy as np
from numpy_baseline import Baseline

import jaxlattice as jl

RHO = 0.05


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def measure(side: int, replications: int, loops: int) -> None:
    model, baseline, rng = jl.models.symmetric_ma(2), Baseline(side), np.random.default_rng(0)
    truth, shape = model(rho=RHO, sigma=1.0), (side, side)

    def ours() -> jl.Study:
        estimator = lambda x: jl.modified_whittle(model, x, steps=2)
        return jl.monte_carlo(
            jax.random.key(0), truth, shape, estimator, replications, progress=False
        )

    def theirs() -> object:
        return [baseline.fit(baseline.simulate(rng, RHO)) for _ in range(loops)]

    first = seconds(ours)
    # Alternating the two keeps a drift of the machine's speed out of the ratio.
    library, loop = np.median([(seconds(ours), seconds(theirs)) for _ in range(5)], axis=0)
    fits = ours().results
    for i in range(10):
        field = jl.simulate(jax.random.fold_in(jax.random.key(0), i), truth, shape)
        found = [[part[name][i] for name in fits.names] for part in (fits.params, fits.stderr)]
        np.testing.assert_allclose(found, baseline.fit(np.asarray(field)), atol=1e-5)
    each, each_loop = library / replications * 1e6, loop / loops * 1e6
    print(
        f"{side} x {side}: {each:.1f} µs a replication, NumPy/SciPy {each_loop:.0f} µs, "
        f"{each_loop / each:.1f} times faster; compilation {first - library:.1f} s"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure(19, 40_000, 1000)
    measure(64, 5_000, 1000)
