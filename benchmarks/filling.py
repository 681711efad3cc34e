"""Score `fill` on real fields, beside GDAL, biharmonic inpainting and release 0.1.0's command.

    python benchmarks/filling.py [first] [second] [--keep FOLDER]

A quarter of each field is hidden in blobs, three times over. It needs the extra `bench`, the
folder JAXLATTICE_DATA, and this repository's history.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from heaton import crps
from rasterio.fill import fillnodata
from real_fields import HALVES, hide
from rows import check_out
from scipy import stats
from skimage.restoration import inpaint_biharmonic

import jaxlattice as jl

RELEASE, DRAWS = "0a12d27", 3


def released(x: np.ndarray, folder: Path, name: str) -> list[np.ndarray] | None:
    """Return the mean and deviation from the released command, or None if it refuses."""
    if not (folder / "jaxlattice").exists():
        check_out(RELEASE, folder)
    source, target = folder / f"{name}.npy", folder / f"{name}.npz"
    if not source.exists():
        np.save(source, x)
        command = [sys.executable, "-m", "jaxlattice", "fill", source, "-o", target]
        subprocess.run(command, cwd=folder, capture_output=True)
    if not target.exists():
        return None
    with np.load(target) as arrays:
        return [arrays[key] for key in arrays.files[-2:]]


def score(name: str, truth: np.ndarray, draw: int, folder: Path) -> list[float]:
    """Return RMSE over GDAL's, biharmonic's and the better's, CRPS ratio, coverage and time."""
    hidden = hide(name, truth, draw)
    x = np.where(hidden, np.nan, truth)
    gaps, zeros = np.isnan(x), np.nan_to_num(x)
    began = time.perf_counter()
    filled = jl.fill(x)
    seconds = time.perf_counter() - began
    others = fillnodata(zeros.copy(), ~gaps, max(x.shape)), inpaint_biharmonic(zeros, gaps)
    errors = lambda mean: (truth - mean)[hidden]
    ratios = [np.linalg.norm(errors(filled.mean)) / np.linalg.norm(errors(o)) for o in others]
    ours = crps(errors(filled.mean), filled.std[hidden]).mean()
    old = released(x, folder, f"{name} {draw}")
    theirs = np.nan if old is None else crps(errors(old[0]), old[1][hidden]).mean()
    lower, upper = filled.conf_int()
    covered = ((lower <= truth) & (truth <= upper))[hidden].mean()
    return [*ratios, max(ratios), ours / theirs, covered, seconds]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("halves", nargs="*", default=list(HALVES))
    parser.add_argument("--keep", type=Path, help="where the released command's results are kept")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.filterwarnings("ignore", "fill found", RuntimeWarning)
    print("| Field | GDAL | Biharmonic | The better | CRPS | Coverage (range) | Seconds |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        for half in options.halves:
            ratios = []
            for name, read in HALVES[half].items():
                truth = np.asarray(read(), float)
                rows = np.array([score(name, truth, draw, folder) for draw in range(DRAWS)])
                ratios.append(stats.gmean(rows[:, :4], nan_policy="omit"))
                covered, seconds = 100 * rows[:, 4], rows[:, 5]
                cells = [
                    f"{name}, {' × '.join(map(str, truth.shape))}",
                    *(f"{ratio:.2f}" for ratio in ratios[-1]),
                    f"{covered.mean():.1f}% ({covered.min():.1f}–{covered.max():.1f})",
                    f"{seconds[0]:.0f}, then {seconds[1:].min():.0f}",
                ]
                print(f"| {' | '.join(cells)} |", flush=True)
            means = " | ".join(f"{m:.3f}" for m in stats.gmean(ratios, nan_policy="omit"))
            print(f"| **Geometric mean, {half} half** | {means} | | |")


if __name__ == "__main__":
    main()
