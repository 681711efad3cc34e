"""Fields larger than memory, on two Dask workers of 1.5 GB each.

    python benchmarks/large_fields.py FOLDER [modified_whittle fit fill fill_by_model]

The data, about 5 GB, are made in FOLDER unless they are there. Each size gets new workers, so its
first call includes their imports and compiling. Everything is in float32, JAX's default.
"""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import distributed
import numpy as np
import rasterio
import scipy
import zarr

import jaxlattice as jl

MODEL = jl.models.separable_ar(2)
RHO, SIGMA, MEAN = (0.9, 0.8), 2.0, 10.0
SCENE = 10_980


def make_store(path: Path, side: int) -> None:
    """Write an exact draw of the model, by its recursions along the two axes."""
    rng, last = np.random.default_rng(side), None
    store = zarr.create_array(path, shape=(side, side), chunks=(1024, 1024), dtype="float32")
    for start in range(0, side, 1024):
        noise = rng.standard_normal((1024, side), np.float32)
        noise[:, 1:] *= (1 - RHO[1] ** 2) ** 0.5
        rows = scipy.signal.lfilter([1], [1, -RHO[1]], noise)
        for row in rows:
            if last is not None:
                row[:] = RHO[0] * last + (1 - RHO[0] ** 2) ** 0.5 * row
            last = row
        store[start : start + 1024] = MEAN + SIGMA * rows


def make_scene(path: Path, truth: Path) -> None:
    """Write a rough surface with a range of 50 cells, and a tenth of it under clouds."""
    rng, shape = np.random.default_rng(0), (SCENE, SCENE)
    down, across = (2 * np.pi * f(SCENE).astype("f4") for f in (np.fft.fftfreq, np.fft.rfftfreq))
    waves = scipy.fft.rfftn(rng.standard_normal(shape, np.float32))
    waves *= (1 + 50**2 * (down[:, None] ** 2 + across**2)) ** -0.75
    field = scipy.fft.irfftn(waves, shape)
    field = 2000 + 500 * field / field.std()
    np.save(truth, field)
    coarse = (rng.standard_normal((SCENE // 10,) * 2, np.float32) for _ in range(2))
    sky = sum(s * scipy.ndimage.gaussian_filter(c, s) for s, c in zip((3, 12), coarse, strict=True))
    sky = scipy.ndimage.zoom(sky, 10, order=1)
    field[sky > np.quantile(sky[::10, ::10], 0.9)] = np.nan
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 399_960, 0, -10, 5_300_040)}
    blocks = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", *shape, 1, dtype="float32", **place, **blocks) as file:
        file.write(field, 1)


def peak_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


@contextlib.contextmanager
def two_workers() -> Iterator[Callable[[], str]]:
    """Yield a function that tells each worker's peak memory. It fails if one was replaced."""
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1.5GB",
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        first = client.run(peak_bytes).keys()

        def peaks() -> str:
            found = client.run(peak_bytes)
            assert found.keys() == first, "a worker was restarted"
            return " and ".join(f"{size / 1e6:.0f}" for size in sorted(found.values())) + " MB"

        yield peaks


def timed(fn: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return fn(*arguments), time.perf_counter() - start


def reading_time(array: Any) -> float:
    with two_workers():
        array.blocks[:2, :2].sum().compute()
        return timed(array.sum().compute)[1]


def estimate(folder: Path, name: str) -> None:
    for side in 8192, 32_768:
        if not (path := folder / f"field{side}.zarr").exists():
            make_store(path, side)
        x = da.from_zarr(path)
        read = reading_time(x)
        with two_workers() as peaks:
            for call in ("first", "second") if side == 8192 else ("first",):
                fit, seconds = timed(getattr(jl, name), MODEL, x)
                estimates = np.r_[fit.params["rho"], fit.params["sigma"], fit.trend.coefficients]
                errors = np.r_[fit.stderr["rho"], fit.stderr["sigma"], fit.trend.stderr]
                print(
                    f"{name}, {side} a side, {call} call: {seconds:.0f} s, "
                    f"{seconds / x.size * 1e9:.0f} ns a cell, {seconds / read:.0f} times the "
                    f"{read:.1f} s of reading; workers {peaks()}; "
                    f"{jl.Status(int(fit.status)).name}, off by "
                    f"{((estimates - [*RHO, SIGMA, MEAN]) / errors).round(2)} standard errors",
                    flush=True,
                )


def fill(folder: Path, name: str) -> None:
    source, truth, output = (folder / file for file in ("scene.tif", "truth.npy", "filled.tif"))
    if not source.exists():
        make_scene(source, truth)
    grid = jl.read_grid(source, chunks="auto")
    read = reading_time(grid.values)
    with two_workers() as peaks:
        model = jl.models.exponential(2) if name == "fill_by_model" else None
        filled, learning = timed(jl.fill, grid, model)
        writing, workers = timed(jl.write_grid, output, filled)[1], peaks()
    with rasterio.open(output) as file:
        gaps = (std := file.read(2)) > 0
        errors, std = file.read(1)[gaps] - np.load(truth, "r")[gaps], std[gaps]
    print(
        f"{name}, {gaps.sum():,} gaps: {learning:.0f} s to learn and {writing:.0f} s to fill and "
        f"write, {(learning + writing) / read:.0f} times the {read:.1f} s of reading; workers "
        f"{workers}; RMSE {np.sqrt(np.mean(errors**2)):.1f} of a deviation of 500, "
        f"coverage {np.mean(np.abs(errors) < 1.96 * std):.1%}",
        flush=True,
    )


ROWS = {"modified_whittle": estimate, "fit": estimate, "fill": fill, "fill_by_model": fill}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    options = parser.parse_args()
    for row in options.rows:
        ROWS[row](options.folder.resolve(), row)
