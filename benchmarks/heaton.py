"""Fill the hidden cells of a data set of Heaton et al. (2019).

    python benchmarks/heaton.py IN.npz OUT.npz

IN holds `train`, with NaN at the hidden cells, and OUT gets `mean` and `variance`. `truth`, if the
file has it, is read only to score the finished result.
"""

import argparse
import resource
import time

import jax
import numpy as np
from scipy import stats

import jaxlattice as jl


def crps(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    z = errors / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def scores(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> str:
    """Return the competition's scores."""
    errors = np.abs(truth - mean)
    z = errors / std
    interval = std * (2 * 1.959964 + 40 * np.maximum(z - 1.959964, 0))
    return (
        f"MAE {errors.mean():.3f}, RMSE {np.sqrt(np.mean(errors**2)):.4f}, "
        f"CRPS {crps(errors, std).mean():.3f}, "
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
    filled = jl.fill(x)
    print(filled.summary())
    np.savez(options.target, mean=filled.mean, variance=filled.variance)
    with np.load(options.source) as source:
        if "truth" in source:
            truth = source["truth"]
            hidden = np.isnan(x) & np.isfinite(truth)
            print("Hidden cells:", scores(truth[hidden], filled.mean[hidden], filled.std[hidden]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{time.perf_counter() - began:.0f} s, peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
