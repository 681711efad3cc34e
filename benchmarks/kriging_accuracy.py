"""Kriging's standard deviations beside dense ones, for smooth fields with large holes."""

import itertools
import time
import warnings

import jax
import numpy as np
from scipy import linalg, ndimage

import jaxlattice as jl

jax.config.update("jax_enable_x64", True)


def masks() -> dict[str, np.ndarray]:
    radii = lambda *shape: np.sqrt(
        sum((i - n / 2) ** 2 for i, n in zip(np.indices(shape), shape, strict=True))
    )
    clouds = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((70, 66)), 4)
    half = np.indices((70, 66))[0] < 35
    return {
        "a hole of radius 26 in 70 × 66": radii(70, 66) > 26,
        "40% of 70 × 66 under clouds": clouds > np.quantile(clouds, 0.4),
        "half of 70 × 66": half,
        "a hole of radius 6 in 17 × 16 × 15": radii(17, 16, 15) > 6,
    }


def dense_std(spectrum: jl.Spectrum, mask: np.ndarray) -> np.ndarray:
    table = np.asarray(spectrum.autocovariance([side - 1 for side in mask.shape]))
    numbers = np.ravel_multi_index(np.indices(mask.shape), table.shape)
    between = lambda a, b: table.ravel()[numbers[a][:, None] - numbers[b] + table.size // 2]
    factor = linalg.cholesky(between(mask, mask), lower=True)
    cross = linalg.solve_triangular(factor, between(mask, ~mask), lower=True)
    ones = linalg.solve_triangular(factor, np.ones(mask.sum()), lower=True)
    return np.sqrt(table.max() - (cross**2).sum(0) + (1 - ones @ cross) ** 2 / (ones @ ones))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Gaps | ν | Length | RMS error | Status | Time |\n|---|---|---|---|---|---|")
    for (name, mask), nu, length in itertools.product(masks().items(), (0.5, 1.5, 2.5), (5, 100)):
        spectrum, start = jl.models.matern(mask.ndim)(length=length, nu=nu, sigma=1), time.time()
        found = jl.krige(spectrum, np.zeros(mask.shape), mask=mask)
        status, seconds = jl.Status(int(found.status)).name, time.time() - start
        error = np.sqrt(
            np.mean((np.asarray(found.std)[~mask] / dense_std(spectrum, mask) - 1) ** 2)
        )
        print(
            f"| {name} | {nu} | {length} | {error:.1%} | {status} | {seconds:.1f} s |", flush=True
        )
