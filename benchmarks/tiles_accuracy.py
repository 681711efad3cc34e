"""Tiles beside the same field in memory, at sizes that both take, in ragged chunks.

    python benchmarks/tiles_accuracy.py [series map sea cube photograph] [--float32]

It prints the largest difference of the estimates in standard errors, and of the filled values in
their standard deviations.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import jax
import numpy as np
import scipy

import jaxlattice as jl
from jaxlattice.models import arma, exponential, sar, separable_ar

Call = tuple[str, Callable[[Any], Any], np.ndarray]


def simulated(spectrum: jl.Spectrum, shape: tuple[int, ...]) -> np.ndarray:
    """Return a part of a draw on a torus. It need not be exact, and this is quick."""
    torus = [scipy.fft.next_fast_len(side + side // 4, True) for side in shape]
    cycles = [*map(np.fft.fftfreq, torus[:-1]), np.fft.rfftfreq(torus[-1])]
    density = spectrum.density(tuple(2 * np.pi * axis for axis in np.ix_(*cycles)))
    waves = scipy.fft.rfftn(np.random.default_rng(1).standard_normal(torus))
    waves *= np.sqrt((2 * np.pi) ** len(shape) * np.asarray(density))
    return 100 + scipy.fft.irfftn(waves, torus)[tuple(map(slice, shape))]


def clouded(x: np.ndarray, share: float, width: float) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(x.shape, np.float32)
    sky = scipy.ndimage.gaussian_filter(noise, width)
    return np.where(sky > np.quantile(sky, 1 - share), np.nan, x)


def all_methods(
    model: jl.Model, truth: jl.Spectrum, x: np.ndarray, gappy: np.ndarray
) -> Iterator[Call]:
    yield "modified_whittle", lambda x: jl.modified_whittle(model, x), x
    yield "fit", lambda x: jl.fit(model, x, trend="linear"), gappy
    yield "krige", lambda x: jl.krige(truth, x), gappy


def series() -> Iterator[Call]:
    model = arma(ar=[1], ma=[1])
    x = simulated(truth := model(ar=[0.99], ma=[0.5], sigma=1), (4_500_000,))
    return all_methods(model, truth, x, clouded(x, 0.002, 100))


def a_map() -> Iterator[Call]:
    x = simulated(truth := sar(2)(rho=[0.27, 0.21], sigma=1), (2311, 2050))
    return all_methods(sar(2), truth, x, clouded(x, 0.02, 12))


def cube() -> Iterator[Call]:
    x = simulated(truth := separable_ar(3)(rho=[0.5, 0.8, 0.7], sigma=1), (60, 301, 250))
    return all_methods(separable_ar(3), truth, x, clouded(x, 0.002, 2))


def sea() -> Iterator[Call]:
    """The data end at a coast, and a strip is filled from there to the far side."""
    truth, shape = exponential(2)(length=300, sigma=1), (2311, 2050)
    x = simulated(separable_ar(2)(rho=[0.997, 0.997], sigma=1), shape)
    rows, cols = np.indices(shape)
    x[rows + cols / 2 > 1200] = np.nan
    strip = abs(cols - 1024) < 24
    yield "fill by the spectrum", lambda x: jl.fill(x, truth, where=strip), x


def photograph() -> Iterator[Call]:
    """Five of scikit-image's pictures, four times over, make a field of 2048 x 2560."""
    from skimage import data

    parts = [getattr(data, name)() for name in ("camera", "brick", "grass", "gravel", "moon")]
    x = np.block([list(np.roll(parts, row, 0)) for row in range(4)]).astype(float)
    yield "fill", jl.fill, clouded(x, 0.01, 5)


def difference(found: Any, expected: Any) -> str:
    statuses = " and ".join(jl.Status(int(own.status)).name for own in (found, expected))
    if isinstance(found, jl.Fit):
        flat = lambda params, trend: np.r_[*map(np.ravel, params.values()), trend].astype(float)
        estimates = [flat(fit.params, fit.trend.coefficients) for fit in (found, expected)]
        moves = (estimates[0] - estimates[1]) / flat(expected.stderr, expected.trend.stderr)
        return f"{np.abs(moves).max():.1g} standard errors; {statuses}"
    mean, gaps = dask.compute(found.mean)[0], np.asarray(expected.std) > 0
    moves = np.abs(mean - np.asarray(expected.mean))[gaps] / np.asarray(expected.std)[gaps]
    return f"{moves.max():.1g} standard deviations; {statuses}"


FIELDS = {"series": series, "map": a_map, "sea": sea, "cube": cube, "photograph": photograph}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", nargs="*", default=list(FIELDS))
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", RuntimeWarning)
    for field in options.fields:
        for name, call, x in FIELDS[field]():
            chunks = [
                (side // 3, 2, side // 2, side - side // 3 - 2 - side // 2) for side in x.shape
            ]
            found = call(da.from_array(x, tuple(chunks)))
            print(f"{field}, {name}: {difference(found, call(x))}", flush=True)
