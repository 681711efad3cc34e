"""`efficient_regression` beside least squares with the true covariance, on 64 × 60 cells.

    python benchmarks/regression.py [--replications 1500] [--only TEXT]

The regressors are a constant, a slope, a smooth covariate and a rough one. The fields and the best
estimates come from a dense factor of the true covariance.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, ndimage

import jaxlattice as jl
from jaxlattice.models import arma, exponential, matern, sar, white_noise

SHAPE = (64, 60)


class Design(NamedTuple):
    spectrum: jl.Spectrum
    hidden: float = 0.0


def designs() -> dict[str, Design]:
    plain = exponential(2)(length=3, sigma=1)
    noisy = exponential(2) + white_noise(2)
    return {
        "AR (0.5, 0.3)": Design(arma(ar=[(1, 0), (0, 1)])(ar=[0.5, 0.3], sigma=1)),
        "SAR 0.2": Design(sar(2)(rho=[0.2, 0.2], sigma=1)),
        "exponential, length 3": Design(plain),
        "the same, a quarter under clouds": Design(plain, 0.25),
        "the same with a nugget of 0.5": Design(noisy(length=3, sigma_1=1, sigma_2=0.5)),
        "Matérn 3/2, length 4": Design(matern(2)(length=4, nu=1.5, sigma=1)),
        "exponential, length 10": Design(exponential(2)(length=10, sigma=1)),
    }


def compare(design: Design, replications: int) -> dict[str, np.ndarray]:
    """Return, for each term, the variances over the least possible, and the coverage."""
    rng = np.random.default_rng(0)
    smooth, clouds, rough = rng.standard_normal((3, *SHAPE))
    smooth, clouds = (ndimage.gaussian_filter(field, 3) for field in (smooth, clouds))
    covariates = np.stack([np.indices(SHAPE)[0] - (SHAPE[0] - 1) / 2, smooth, rough], -1)
    mask = clouds >= np.quantile(clouds, design.hidden)
    cells = np.argwhere(mask)
    table = np.asarray(design.spectrum.autocovariance([side - 1 for side in SHAPE]))
    lags = (cells[:, None, axis] - cells[:, axis] + SHAPE[axis] - 1 for axis in range(2))
    factor = np.linalg.cholesky(table[*lags])
    noise = rng.standard_normal((len(cells), replications))
    fields = np.zeros((replications, *SHAPE))
    fields[:, mask] = (factor @ noise).T
    regressors = np.c_[np.ones(len(cells)), covariates[mask]]
    best = linalg.lstsq(linalg.solve_triangular(factor, regressors, lower=True), noise)[0].T
    ordinary = linalg.lstsq(regressors, factor @ noise)[0].T

    given = mask if design.hidden else None
    regress = jax.jit(lambda x: jl.efficient_regression(x, covariates, mask=given))
    found = [regress(x) for x in fields]
    estimates, errors = np.moveaxis([(t.coefficients, t.stderr) for t in found], 1, 0)
    over_best = lambda values: (values**2).mean(0) / (best**2).mean(0)
    return {
        "variance": over_best(estimates),
        "that of ordinary least squares": over_best(ordinary),
        "coverage": (np.abs(estimates) <= 1.96 * errors).mean(0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1500)
    parser.add_argument("--only", default="", help="the designs whose names hold this text")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, design in designs().items():
        if options.only in name:
            found = compare(design, options.replications)
            print(f"{name}:", "; ".join(f"{k} {v.round(3)}" for k, v in found.items()), flush=True)


if __name__ == "__main__":
    main()
