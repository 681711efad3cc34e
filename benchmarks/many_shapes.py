"""The memory of a process that meets a new shape in every call of `fit`, `krige` and `fill`.

It reads /proc, and so needs Linux. The three functions take turns, unless `--all` is given.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import jaxlattice as jl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=200)
    parser.add_argument("--all", action="store_true", help="call all three on every shape")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    rng, model = np.random.default_rng(0), jl.models.exponential(2)
    calls = [lambda x: jl.fit(model, x), lambda x: jl.krige(model(length=2, sigma=2), x), jl.fill]
    shapes = rng.permutation([(rows, cols) for rows in range(15, 65) for cols in range(15, 65)])
    began = time.monotonic()
    print("| Shapes | Minutes | Mappings | Peak memory (GB) |\n|---|---|---|---|")
    for number, (rows, cols) in enumerate(shapes[: options.shapes], 1):
        noise = rng.normal(size=(rows + 1, cols + 1))
        x = noise[1:, 1:] + noise[:-1, 1:] + noise[1:, :-1] + rng.normal(size=(rows, cols))
        x[4:9, 5:11] = np.nan
        for call in calls if options.all else [calls[number % 3]]:
            call(x)
        if number % 10 == 0:
            mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            minutes = (time.monotonic() - began) / 60
            print(f"| {number} | {minutes:.0f} | {mappings:,} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
