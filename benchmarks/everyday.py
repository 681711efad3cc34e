"""The rows of speed.py for the sizes that most users bring: small fits, and small scenes to fill.

The wheat trial of Mercer and Hall (1911) is read from the folder JAXLATTICE_DATA, and its rows are
left out if that is not set. The rows of `fill` need this repository's history.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from dense_baseline import dense_fit
from real_fields import HALVES, hide
from rows import Row, check_out, python
from timing import seconds, timed

import jaxlattice as jl
from jaxlattice.models import exponential, matern, white_noise

MODELS = {"exponential": exponential(2) + white_noise(2), "Matérn": matern(2) + white_noise(2)}
TRUTH = {"length": 4.0, "sigma_1": 1.0, "sigma_2": 0.3}
RELEASE = "7d2962f"
RASTERS = {
    "moon": (160, 160),
    "photograph": (150, 171),
    "gravel": (168, 152),
    "Jacksboro's terrain": (144, 180),
    "coins": (175, 146),
    "brain scan": (162, 157),
}
FILL = """
import sys, warnings
sys.path.insert(0, {package!r})
import jax, numpy as np, jaxlattice as jl
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", RuntimeWarning)
np.savez({target!r}, *(jl.fill(x).mean for x in np.load({source!r}).values()))
"""


def draw(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    return np.array(jl.simulate(jax.random.key(seed), MODELS["exponential"](**TRUTH), shape))


def under_clouds(name: str, x: np.ndarray) -> np.ndarray:
    return np.where(hide(name, x), np.nan, x)


def small_fit(name: str, x: np.ndarray, kind: str) -> Row:
    ours, theirs = lambda: jl.fit(MODELS[kind], x), lambda: dense_fit(x, kind == "Matérn")
    first = timed(ours, 1)
    assert first.result.log_likelihood > theirs() - 1e-3
    # Alternating the two keeps a drift of the machine's speed out of the ratio.
    times = np.median([(seconds(ours), seconds(theirs)) for _ in range(5)], axis=0)
    work = f"A later `fit`, {kind} plus nugget, {name}"
    return Row(work, "dense SciPy", *times, -1, first.compilation)


def small_fits() -> Iterator[Row]:
    warnings.simplefilter("ignore", RuntimeWarning)
    with_gaps = draw((20, 25))
    with_gaps.flat[np.random.default_rng(0).choice(500, 15, replace=False)] = np.nan
    fields = {"14 x 16": draw((14, 16)), "20 x 25 with 15 gaps": with_gaps}
    if folder := os.environ.get("JAXLATTICE_DATA"):
        fields["Mercer's wheat"] = jl.read_grid(Path(folder, "mercer_wheat.csv"), "grain").values
    fields["40 x 40"] = draw((40, 40))
    yield from (small_fit(name, x, kind) for name, x in fields.items() for kind in MODELS)


def second_shape() -> Iterator[Row]:
    """Both shapes have at most 10,000 cells, and so the same default number of neighbours."""
    first, second = (under_clouds(str(shape), draw(shape)) for shape in [(100, 100), (93, 106)])
    assert jl.fit(MODELS["exponential"], first).converged
    found = timed(lambda: jl.fit(MODELS["exponential"], second), 3)
    assert abs(found.result.params["length"] - TRUTH["length"]) < 4 * found.result.stderr["length"]
    work = "`fit` of 93 x 106 under clouds, after one of 100 x 100"
    yield Row(work, "a repeated call", found.seconds + found.compilation, found.seconds, -2)


def six_rasters() -> Iterator[Row]:
    readers = HALVES["first"] | HALVES["second"]
    truths = [np.float64(readers[name]()[:rows, :cols]) for name, (rows, cols) in RASTERS.items()]
    times, errors = [], []
    with tempfile.TemporaryDirectory() as folder:
        source, target = (os.fspath(Path(folder, name)) for name in ("x.npz", "filled.npz"))
        np.savez(source, *map(under_clouds, RASTERS, truths))
        check_out(RELEASE, Path(folder))
        for package in os.fspath(Path(jl.__file__).parents[1]), folder:
            code = FILL.format(package=package, source=source, target=target)
            times.append(seconds(lambda code=code: python(code)))
            with np.load(target) as filled:
                pairs = zip(filled.values(), truths, strict=True)
                errors.append([np.linalg.norm(mean - truth) for mean, truth in pairs])
    assert np.log(np.divide(*errors)).mean() < 0.02
    work = "A new process: `fill` of six rasters of about 160 x 160, under clouds"
    yield Row(work, f"commit {RELEASE}", *times, 4)
