"""A GPU beside the same machine's CPU. `make bench-gpu` runs this, from a clone with no install.

Each row checks that the two devices agree before it reports their times.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

import jax
import numpy as np
from numpy.testing import assert_allclose
from numpy_baseline import Baseline
from rows import duration
from timing import Timing, seconds, timed
from workloads import EXPONENTIAL, RING, clouds, draws_and_ffts, own_density

import jaxlattice as jl

# A study on the CPU has this share of the replications of one on the GPU.
CPU_SHARE = 1 / 32


class Work(NamedTuple):
    """`run(count)` does `count` replications, or one call, and returns numbers to compare."""

    name: str
    run: Callable[[int], Any]
    count: int = 1
    # Whether it is a replication of modified Whittle on a square, and then its side.
    side: int | None = None


def study(truth: Callable[[], jl.Spectrum], side: int, estimator: Any) -> Callable[[int], Any]:
    def run(count: int) -> jax.Array:
        key, shape = jax.random.key(0), (side, side)
        fits = jl.monte_carlo(key, truth(), shape, estimator, count, progress=False).results
        return next(iter(fits.params.values()))

    return run


def works(small: bool) -> Iterator[Work]:
    ring = lambda: RING(rho=0.05, sigma=1.0)
    exponential = lambda: EXPONENTIAL(length=3.0 if small else 10.0, sigma=1.0)
    size = lambda full: 64 if small else full
    for model, side, count in [
        (RING, 19, 10**6),
        (RING, 64, 10**6),
        (RING, 256, 2**14),
        (own_density, 64, 2**17),
    ]:
        side = math.isqrt(side) + 8 if small else side
        name = f"Monte Carlo, modified Whittle, {side} x {side}"
        run = study(ring, side, lambda x, model=model: jl.modified_whittle(model, x))
        yield Work(name + ", a user's density" * (model is own_density), run, size(count), side)
    side = 16 if small else 64
    for estimator, count in (jl.debiased_whittle, 2**13), (jl.fit, 2**9):
        run = study(exponential, side, lambda x, estimator=estimator: estimator(EXPONENTIAL, x))
        yield Work(f"Monte Carlo, `{estimator.__name__}`, {side} x {side}", run, size(count))

    field = lambda truth, side: jl.simulate(jax.random.key(0), truth(), (side, side))
    side = 48 if small else 2048
    large = np.asarray(field(exponential, side))
    yield Work(f"One `fit`, {side} x {side}", lambda _: jl.fit(EXPONENTIAL, large).params["length"])
    side = 40 if small else 256
    x, mask = np.asarray(field(exponential, side)), clouds((side, side))
    kriged = lambda _: jl.krige(exponential(), x, mask=mask).std[~mask]
    yield Work(f"`krige` with variances, {side} x {side}, a quarter under clouds", kriged)
    y = np.asarray(field(ring, side))
    influence = jax.jit(jax.grad(lambda y: jl.modified_whittle(RING, y).params["rho"]))
    yield Work(f"Gradient in the data, {side} x {side}", lambda _: influence(y).std())


def measure(run: Callable[[int], Any], count: int, device: jax.Device) -> Timing:
    """Return the time of one replication or call, after a first run."""
    with jax.default_device(device):
        found = timed(lambda: run(count), 1 if count > 1 else 3)
    assert found.result.devices() == {device}
    return found._replace(seconds=found.seconds / count)


def scipy_loop(side: int) -> float:
    baseline, rng, count = Baseline(side), np.random.default_rng(0), 10**6 // side**2 // 8 + 8
    return (
        seconds(lambda: [baseline.fit(baseline.simulate(rng, 0.05)) for _ in range(count)]) / count
    )


def describe(work: Work, gpu: jax.Device, cpu: jax.Device) -> str:
    ours = measure(work.run, work.count, gpu)
    theirs = measure(work.run, math.ceil(work.count * CPU_SHARE), cpu)
    expected = np.ravel(theirs.result)
    # The median, since rounding decides where a flagged fit stops.
    differences = np.abs(np.ravel(ours.result)[: len(expected)] - expected)
    assert_allclose(np.median(differences) / np.abs(expected).mean(), 0, atol=1e-2)
    cells = [work.name, duration(ours.seconds), duration(theirs.seconds)]
    cells += [f"{theirs.seconds / ours.seconds:,.1f}×", "", ""]
    if side := work.side:
        least = lambda key: draws_and_ffts(key, side)
        replicated = lambda count: jl.replicate(jax.random.key(0), least, count, progress=False)
        floor, loop = measure(replicated, work.count, gpu).seconds, scipy_loop(side)
        cells[4] = f"{duration(loop)}, {loop / ours.seconds:,.0f}×"
        cells[5] = f"{duration(floor)}, {ours.seconds / floor:.1f}× as much"
    whole = f"{work.count:,} in {duration(ours.seconds * work.count)}" if work.count > 1 else ""
    return f"| {' | '.join([*cells, whole, f'{ours.compilation:.1f} s'])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--on-cpu", action="store_true", help="run the same code small, on a CPU")
    parser.add_argument("--float64", action="store_true", help="the default is float32")
    parser.add_argument("--only", default="", help="run the rows whose names have this text")
    options = parser.parse_args()
    if not options.on_cpu and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU. With --on-cpu the same code runs small on a CPU.")
    jax.config.update("jax_enable_x64", options.float64)
    jax.config.update("jax_disable_most_optimizations", options.on_cpu)
    warnings.simplefilter("ignore", RuntimeWarning)
    cpu = jax.devices("cpu")[0]
    gpu = cpu if options.on_cpu else jax.devices("gpu")[0]
    card = "No GPU: a rehearsal, whose times mean nothing" if options.on_cpu else gpu.device_kind
    print(f"{card}; JAX {jax.__version__}, float{64 if options.float64 else 32}\n")
    print("| Work | GPU | CPU | GPU's gain | SciPy loop | Floor | Study | Compilation |")
    print("|---" * 8 + "|")
    for work in works(options.on_cpu):
        if options.only in work.name:
            print(describe(work, gpu, cpu), flush=True)


if __name__ == "__main__":
    main()
