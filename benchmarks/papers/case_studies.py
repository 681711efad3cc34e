"""The case studies of Gupta (2018) and Gupta & Hidalgo (2021).

The folder JAXLATTICE_DATA holds the files; docs/data.md says where they come from.
"""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxlattice as jl


def data(name: str) -> Path:
    if "JAXLATTICE_DATA" not in os.environ:
        raise SystemExit("set JAXLATTICE_DATA to the folder of the data; see docs/data.md")
    return Path(os.environ["JAXLATTICE_DATA"]) / name


def turnout_grid() -> object:
    table = pd.read_csv(data("elect80.csv"))
    bounds = [(41.72, 30.20), (-102.4, -81.52)]
    return jl.grid_points(
        table[["lat", "long"]], table["pc_turnout"], shape=(16, 29), bounds=bounds
    )


def los_angeles_grid() -> object:
    table = pd.read_csv(data("california_housing.csv"))
    bounds = [(34.17, 33.75), (-118.44, -117.75)]
    prices = table["median_house_value"] / 1e5
    return jl.grid_points(table[["latitude", "longitude"]], prices, spacing=0.03, bounds=bounds)


def turnout() -> None:
    grid = turnout_grid()
    print(f"Turnout in 1980: {grid.counts.sum():,} counties on {grid}")
    print(jl.select_ar_order(grid, max_order=5, common_sample=False).summary())
    print("Published FPE by lags: 0.0032, 0.0026, 0.0023, 0.0023, 0.0020")
    for estimate in jl.ar_spectrum(grid), jl.smoothed_periodogram(grid):
        print(estimate)
        for freq in (0.0, 0.0), (0.5, 0.5), (2.0, 2.0):
            lower, upper = estimate.conf_int(freq)
            print(f"  f{freq} = {estimate.density(freq):.2e}  [{lower:.2e}, {upper:.2e}]")


def los_angeles() -> None:
    grid = los_angeles_grid()
    print(f"\nLos Angeles, in $100,000: {grid.counts.sum():,} blocks on {grid}")
    x = grid.values
    # As in the paper, the periodogram comes from the 19 columns that have no gap.
    estimators = {
        "periodogram": lambda x: jl.factorize(
            jl.smoothed_periodogram(x[:, :19], half_width=2), order=2
        ),
        "AR spectrum": lambda x: jl.factorize(jl.ar_spectrum(x[:, :19], order=1), order=2),
        "direct AR": lambda x: jl.ar_spectrum(x[:, :19], order=1),
    }
    spectra = {name: estimator(x) for name, estimator in estimators.items()}
    filled = {name: jl.predict(spectrum, x) for name, spectrum in spectra.items()}
    print("row col ", *(f"{name:22}" for name in filled))
    for cell in map(tuple, np.argwhere(np.isnan(x))):
        triples = ([part[cell] for part in (p.mean, *p.conf_int())] for p in filled.values())
        cells = ("{:.2f} [{:5.2f}, {:.2f}]    ".format(*triple) for triple in triples)
        print(f"{cell[0] + 1:3} {cell[1] + 1:3} ", *cells)
    known = np.argwhere(np.isfinite(x))
    for label, cells in (
        ("all known cells", known),
        ("cells outside the fit", known[known[:, 1] >= 19]),
    ):
        truth = x[tuple(cells.T)]
        plain = np.sqrt(np.mean((truth - np.nanmean(x)) ** 2))
        print(f"Hiding {label} one at a time; the mean alone has RMSE {plain:.3f}")
        for name, spectrum in spectra.items():
            errors, spreads = np.transpose([_hide(spectrum, x, tuple(cell)) for cell in cells])
            rmse, coverage = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * spreads)
            print(f"  {name:12} RMSE {rmse:.3f}, coverage {coverage:.2f}")


def _hide(spectrum: jl.Spectrum, x: np.ndarray, cell: tuple[int, int]) -> tuple[float, float]:
    mask = np.ones(x.shape, bool)
    mask[cell] = False
    filled = jl.predict(spectrum, x, mask=mask)
    return filled.mean[cell] - x[cell], filled.std[cell]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    turnout()
    los_angeles()
