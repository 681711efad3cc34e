"""What ten times the cells cost each estimator and predictor, in time and in memory.

Memory is what the compiled program allocates: its arguments, results and work space. The limits
are n log n for time and n for memory.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from timing import timed

import jaxlattice as jl

jax.config.update("jax_enable_x64", True)

# The predictors are slower, and are measured on a quarter of the cells.
SIDES, PREDICTOR_SIDES, PREDICTORS = (324, 1024), (162, 512), ("predict", "krige")
RING, EXPONENTIAL = jl.models.symmetric_ma(2), jl.models.exponential(2)
MA = jl.models.arma(ma=[(1, 0), (0, 1)])
WEAK, STRONG = RING(rho=0.05, sigma=1.0), EXPONENTIAL(length=5, sigma=1.0)

WORK: dict[str, tuple[jl.Spectrum, Callable[[Any, Any], Any]]] = {
    "one real FFT, for comparison": (WEAK, lambda x, _: jnp.fft.rfftn(x)),
    "whittle": (WEAK, lambda x, _: jl.whittle(RING, x)),
    "modified_whittle": (WEAK, lambda x, _: jl.modified_whittle(RING, x)),
    "debiased_whittle": (STRONG, lambda x, mask: jl.debiased_whittle(EXPONENTIAL, x, mask=mask)),
    "weighted_least_squares": (WEAK, lambda x, _: jl.weighted_least_squares(RING, x)),
    "yule_walker": (MA(ma=[0.3, 0.2], sigma=1.0), lambda x, _: jl.yule_walker(MA, x)),
    "ar_spectrum": (WEAK, lambda x, _: jl.ar_spectrum(x, order=3)),
    "smoothed_periodogram": (WEAK, lambda x, _: jl.smoothed_periodogram(x, half_width=8)),
    "hac_covariance": (WEAK, lambda x, _: jl.hac_covariance(x, "linear")),
    "predict": (WEAK, lambda x, mask: jl.predict(WEAK, x, mask=mask, order=1)),
    "krige": (STRONG, lambda x, mask: jl.krige(STRONG, x, mask=mask)),
}


def cost(name: str, side: int) -> tuple[float, int]:
    spectrum, work = WORK[name]
    x = jl.simulate(jax.random.key(0), spectrum, (side, side))
    clouds = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(x.shape), 3)
    mask = jnp.asarray(clouds > np.quantile(clouds, 0.3))
    compiled = jax.jit(work).lower(x, mask).compile()
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    long = name in (*PREDICTORS, "debiased_whittle") or side > max(SIDES)
    first = timed(lambda: compiled(x, mask), 1 if long else 5)
    return first.seconds, size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help="default: all")
    parser.add_argument("--sides", nargs=2, type=int, help="the sides of the two square fields")
    options = parser.parse_args()
    print("| Method | Cells | Time | Growth | n log n | Memory, in fields | Growth |")
    print("|---|---|---|---|---|---|---|")
    for name in options.methods or WORK:
        sides = options.sides or (PREDICTOR_SIDES if name in PREDICTORS else SIDES)
        (t0, m0), (t1, m1), (n0, n1) = *(cost(name, side) for side in sides), np.square(sides)
        limit = n1 * math.log(n1) / (n0 * math.log(n0))
        times = f"{t1:.3g} s | {t1 / t0:.1f}× | {limit:.1f}×"
        print(f"| {name} | {n1:,} | {times} | {m1 / 8 / n1:.0f} | {m1 / m0:.1f}× |", flush=True)
