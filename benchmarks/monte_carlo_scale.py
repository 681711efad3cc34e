"""Time and peak memory of modified Whittle studies on 19 x 19, up to a million replications."""

import resource
import sys
import time

import jax

import jaxlattice as jl


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model = jl.models.symmetric_ma(2)
    truth, fit = model(rho=0.05, sigma=1.0), lambda x: jl.modified_whittle(model, x)
    run = lambda count: jl.monte_carlo(
        jax.random.key(0), truth, (19, 19), fit, count, progress=False
    )
    run(10_000)
    for count in 10_000, 100_000, 1_000_000:
        start = time.perf_counter()
        study = run(count)
        seconds = time.perf_counter() - start
        print(
            f"{count:>9,} replications: {seconds:5.1f} s, {seconds / count * 1e6:.1f} µs each, "
            f"bias {study.bias['rho']:+.5f}, peak memory {peak_megabytes():.0f} MB"
        )


if __name__ == "__main__":
    main()
