"""Fill the hidden cells of a data set of Heaton et al. (2019).

    python benchmarks/heaton.py IN.npz OUT.npz

IN holds `train`, with NaN at the hidden cells, and OUT gets `mean` and `variance`. The model is a
smooth short-range field plus a rough long-range one, each anisotropic, on a linear trend. It is
fitted twice: as it stands, which favours the long range, and with the rims of the gaps tapered,
which favours the short. The two predictions are averaged. Hiding the training cells under a
turned copy of the gaps then gives scores, and the factor by which the variances are scaled.
If the data do not identify two scales, one exponential and a nugget are fitted, and that model's
variances stand as they are.
`truth`, if the file has it, is read only to score the finished result.
"""

import argparse
import resource
import time
import warnings

import jax
import numpy as np
from scipy import ndimage, stats

import jaxlattice as jl

SHORT = jl.models.matern(2, anisotropy="rotated").fix(nu=1.5)
MODEL = SHORT + jl.models.exponential(2, anisotropy="rotated")
SIMPLE = jl.models.exponential(2) + jl.models.white_noise(2)


def fit(x: np.ndarray) -> list[jl.Fit]:
    depth = ndimage.distance_transform_edt(np.pad(np.isfinite(x), 1))[1:-1, 1:-1]
    tapers = [np.sin(np.pi / 2 * np.minimum(depth / width, 1)) ** 2 for width in (1, 4)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fits = [jl.debiased_whittle(MODEL, x, taper=h, trend="linear", probes=0) for h in tapers]
    if all(fit.converged for fit in fits):
        return fits
    return [jl.debiased_whittle(SIMPLE, x, taper=tapers[1], probes=0)]


def fill(fits: list[jl.Fit], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trend = "linear" if len(fits) > 1 else "constant"
    results = [jl.krige(fit.spectrum, x, trend=trend, tolerance=1e-4, draws=4) for fit in fits]
    return np.mean([r.mean for r in results], 0), np.mean([r.variance for r in results], 0)


def scores(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> str:
    """Return the competition's scores."""
    errors, std = np.abs(truth - mean), np.sqrt(variance)
    z = errors / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    interval = std * (2 * 1.959964 + 40 * np.maximum(z - 1.959964, 0))
    return (
        f"MAE {errors.mean():.3f}, RMSE {np.sqrt(np.mean(errors**2)):.3f}, CRPS {crps.mean():.3f}, "
        f"interval score {interval.mean():.2f}, coverage {np.mean(z < 1.959964):.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("source")
    parser.add_argument("target")
    options, began = parser.parse_args(), time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    x = jl.read_grid(options.source, "train").values
    fits, observed = fit(x), np.isfinite(x)
    print(*fits, sep="\n")

    held = observed & ~observed[::-1, ::-1]
    mean, variance = (part[held] for part in fill(fits, np.where(held, np.nan, x)))
    factor = np.mean((x[held] - mean) ** 2 / variance) if len(fits) > 1 else 1.0
    print(
        f"{held.sum():,} held-out cells, variances times {factor:.2f}:",
        scores(x[held], mean, factor * variance),
    )

    mean, variance = fill(fits, x)
    np.savez(options.target, mean=mean, variance=factor * variance)
    with np.load(options.source) as source:
        if "truth" in source:
            hidden = ~observed & np.isfinite(source["truth"])
            print(
                "Hidden cells:",
                scores(source["truth"][hidden], mean[hidden], factor * variance[hidden]),
            )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{time.perf_counter() - began:.0f} s, peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
