"""Each short cut, switched off and on. One stays only if it gains a factor of 1.5 on some call.

The two sides are processes of their own, which take turns. Memory is the rise of a process's peak
during its first call, and so includes the compiler's.
"""

import argparse
import multiprocessing
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from timing import seconds
from workloads import RING

import jaxlattice as jl
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.models import (
    arma,
    exponential,
    matern,
    sar,
    separable_ar,
    symmetric_ma,
    white_noise,
)
from jaxlattice.quasi_likelihood import objective as quasi_likelihood

Work = Callable[[], Any]


def study(rho: float, shape: tuple[int, ...], count: int) -> Work:
    model = symmetric_ma(len(shape))
    truth, fit = model(rho=rho, sigma=1.0), lambda x: jl.modified_whittle(model, x)
    return lambda: jl.monte_carlo(jax.random.key(0), truth, shape, fit, count, progress=False)


def on_noise(fn: Callable[[jax.Array], Any], *shape: int) -> Work:
    x = jax.numpy.asarray(np.random.default_rng(0).standard_normal(shape))
    return lambda: fn(x)


def one_fit(estimator: Callable[..., jl.Fit], model: jl.Model, *shape: int) -> Work:
    return on_noise(lambda x: estimator(model, x), *shape)


def batch_of_fits() -> Work:
    model = sar(2) + white_noise(2)
    truth = model(rho=[0.25, 0.2], sigma_1=1.0, sigma_2=1.0)
    fields = jl.replicate(jax.random.key(0), lambda key: jl.simulate(key, truth, (100, 100)), 64)
    fits = jax.jit(jax.vmap(lambda x: jl.whittle(model, x)))
    return lambda: fits(fields)


def one_draw() -> Work:
    truth = RING(rho=0.05, sigma=1.0)
    return lambda: jl.simulate(jax.random.key(0), truth, (2048, 2048))


def all_of(*works: Work) -> Work:
    return lambda: [work() for work in works]


def series_fit(ar: int, ma: int) -> Work:
    return one_fit(jl.fit, arma(ar=list(range(1, ar + 1)), ma=list(range(1, ma + 1))), 300)


def large_factor() -> Work:
    lines = np.random.default_rng(1).permutation(1600).reshape(40, 40) % 1000
    return on_noise(lambda x: jl.fit(separable_ar(2), x, trend={"line": lines.astype(str)}), 40, 40)


class ShortCut(NamedTuple):
    """`off` maps names in the package to what stands in for them without the short cut.

    One that `saves_compiling` is timed on its first call, and the others on later calls.
    """

    call: str
    prepare: Callable[[], Work]
    off: dict[str, Any]
    float64: bool = True
    saves_compiling: bool = False


never, nothing = lambda *_: False, lambda *_: None
SHORT_CUTS = {
    "quadrant": ShortCut(
        "64 `whittle` fits of `sar` plus noise, 100 x 100",
        batch_of_fits,
        {
            "quasi_likelihood.problem._frequency_list": lambda _, shape, __: HalfSpectrum(
                shape, True
            )
        },
    ),
    "matrices": ShortCut(
        "a study of modified Whittle, 16 x 16 x 16",
        lambda: study(0.03, (16, 16, 16), 2000),
        {
            f"{own}.suits_matrices": never
            for own in ("quasi_likelihood.problem", "spectral.periodograms")
        },
    ),
    "threefry": ShortCut(
        "`simulate` of a moving average, 2048 x 2048, float32",
        one_draw,
        {"simulation.innovations.quicker": lambda key: key},
        float64=False,
    ),
    "rounds": ShortCut(
        "a study of modified Whittle, 16 x 16 x 16",
        lambda: study(0.03, (16, 16, 16), 2000),
        {"montecarlo.runner.ROUNDS": 1},
    ),
    "threads": ShortCut(
        "a study of modified Whittle, 64 x 64",
        lambda: study(0.05, (64, 64), 4000),
        {"montecarlo.runner.count_threads": lambda *_: 1},
    ),
    "gathering": ShortCut(
        "a study of modified Whittle, 19 x 19, with ρ = 0.065",
        lambda: study(0.065, (19, 19), 30_000),
        {"numerics.lanes._GROUPS": 10**6},
    ),
    "generator": ShortCut(
        "`fit` of Matérn plus nugget, 20 x 25",
        lambda: one_fit(jl.fit, matern(2) + white_noise(2), 20, 25),
        {"numerics.compiling.lean_compilation": nothing},
    ),
    "halves": ShortCut(
        "`fit` of Matérn plus nugget, 20 x 25",
        lambda: one_fit(jl.fit, matern(2) + white_noise(2), 20, 25),
        {"gaussian.exact_plans.listed_gaps": nothing},
    ),
    "narrow": ShortCut(
        "`truncated_periodogram` with 4 lags, 200 x 160 x 160",
        lambda: on_noise(lambda x: jl.truncated_periodogram(x, 4), 200, 160, 160),
        {f"spectral.{own}.is_narrow": never for own in ("pairs", "periodograms")},
    ),
    "sums": ShortCut(
        "`whittle` of `sar`, 4096 x 4096, float32",
        lambda: one_fit(jl.whittle, sar(2), 4096, 4096),
        {
            "quasi_likelihood.objective._in_one_loop": quasi_likelihood._by_matrices,
            "quasi_likelihood.objective.weighted_sums": lambda terms, weights: [
                (term * weights).sum() for term in terms
            ],
        },
        float64=False,
    ),
    "expectation": ShortCut(
        "`weighted_least_squares`, 1024 x 1024",
        lambda: one_fit(jl.weighted_least_squares, RING, 1024, 1024),
        {"spectral.expectation._MANY_CELLS": 2**62},
    ),
    "band": ShortCut(
        "`debiased_whittle`, 80 x 72 x 72",
        lambda: one_fit(jl.debiased_whittle, symmetric_ma(3), 80, 72, 72),
        {"estimators.debiased_errors._NEGLIGIBLE": 0},
    ),
    "lags": ShortCut(
        "`yule_walker` of a moving average, 1024 x 1024",
        lambda: one_fit(jl.yule_walker, arma(ma=[(1, 0), (0, 1)]), 1024, 1024),
        {"estimators.moving_average.MovingAverageEquations._coarse": nothing},
    ),
    "terms": ShortCut(
        "`fit` with a factor of 1,000 levels, 40 x 40",
        large_factor,
        {"gaussian.interface._MANY_TERMS": 2**62},
    ),
    "stages": ShortCut(
        "a first `modified_whittle`, 64 x 64",
        lambda: one_fit(jl.modified_whittle, RING, 64, 64),
        {"optimize.derivative.in_plain_call": never},
        saves_compiling=True,
    ),
    "orders": ShortCut(
        "a first `fit` of four ARMA orders, 300 cells",
        lambda: all_of(series_fit(1, 0), series_fit(1, 1), series_fit(2, 1), series_fit(2, 2)),
        {"estimators.low_orders.suits": never},
        saves_compiling=True,
    ),
    "brief": ShortCut(
        "a first `fit` of an ARMA(4, 1), 300 cells",
        lambda: series_fit(4, 1),
        {"estimators.maximum_likelihood.SHORT_SERIES": 0},
        saves_compiling=True,
    ),
    "padding": ShortCut(
        "a first `fit` of an exponential on three shapes near 60 x 60",
        lambda: all_of(*(one_fit(jl.fit, exponential(2), 60, side) for side in (55, 60, 65))),
        {"statistics.in_memory.MemoryStatistics.can_flatten": False},
        saves_compiling=True,
    ),
}
_WORK: list[Work] = []


def megabytes(name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def first_call(name: str, is_on: bool) -> tuple[float, float]:
    """Set this process up for one side, and return the time and the memory of its first call."""
    warnings.simplefilter("ignore", RuntimeWarning)
    jax.config.update("jax_enable_x64", SHORT_CUTS[name].float64)
    for target, value in ({} if is_on else SHORT_CUTS[name].off).items():
        mock.patch(f"jaxlattice.{target}", value).start()
    _WORK.append(SHORT_CUTS[name].prepare())
    # This resets the peak.
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    return later_call(), megabytes("VmHWM") - before


def later_call() -> float:
    return seconds(_WORK[0])


def compare(name: str) -> tuple[float, float]:
    """Return the time and the memory without a short cut, over those with it."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as on, ProcessPoolExecutor(1, context) as off:
        firsts = [side.submit(first_call, name, side is on).result() for side in (off, on)]
        time, memory = np.divide(*firsts)
        if SHORT_CUTS[name].saves_compiling:
            return time, memory
        later = lambda side: side.submit(later_call).result()
        return np.median([later(off) / later(on) for _ in range(7)]), memory


def describe(name: str) -> str:
    repeats = 3 if SHORT_CUTS[name].saves_compiling else 1
    gains = np.median([compare(name) for _ in range(repeats)], axis=0)
    return f"| {name} | {SHORT_CUTS[name].call} | {gains[0]:.2f}× | {gains[1]:.2f}× |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(SHORT_CUTS)}; default: all")
    print("| Short cut | Call | Time without it | Memory without it |\n|---|---|---|---|")
    for name in parser.parse_args().names or SHORT_CUTS:
        print(describe(name), flush=True)
