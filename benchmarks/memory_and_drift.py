"""How often intervals cover under long memory, and for the velocity of an advected field.

    python benchmarks/memory_and_drift.py [series small map fast velocity] [--replications N]

The fields come from NumPy, and the fits use their defaults. A fit that is flagged counts too,
except under `fast`, which gives the share that miss although their status is OK.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy

import jaxlattice as jl

MEMORIES = (-0.3, 0.0, 0.2, 0.45)
PAIRS = ((-0.3, 0.2), (0.45, 0.1))
FAST = (jl.whittle, jl.modified_whittle, jl.debiased_whittle, jl.weighted_least_squares)
VELOCITY, DIFFUSION, DAMPING = np.array([1.3, -0.6]), 0.3, 0.15


def fractional_fields(
    memories: tuple[float, ...], shape: tuple[int, ...], count: int
) -> np.ndarray:
    fields = np.random.default_rng(0).standard_normal((count, *shape))
    for d, side in zip(memories, shape, strict=True):
        lags = np.arange(1, side)
        line = np.cumprod(np.r_[1, (lags - 1 + d) / (lags - d)])
        line *= scipy.special.gamma(1 - 2 * d) / scipy.special.gamma(1 - d) ** 2
        fields = np.tensordot(fields, np.linalg.cholesky(scipy.linalg.toeplitz(line)), (1, 1))
    return fields


def advected_fields(count: int) -> Iterator[np.ndarray]:
    """Step the equation on a torus, wave by wave, and cut 48 x 48 x 40 out."""
    rng, side = np.random.default_rng(0), 127
    waves = np.stack(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side)] * 2, indexing="ij"), -1)
    step = np.exp(-DAMPING - DIFFUSION * (waves**2).sum(-1) - 1j * waves @ VELOCITY)
    for _ in range(count):
        frames = np.fft.fft2(rng.standard_normal((140, side, side)))
        for time in range(1, len(frames)):
            frames[time] += step * frames[time - 1]
        yield np.moveaxis(np.fft.ifft2(frames[-40:]).real[:, :48, :48], 0, -1)


def scores(
    fit: Callable[[jax.Array], jl.Fit], fields: Iterator[np.ndarray], name: str, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each estimate's error in standard errors, and whether its status is OK."""
    fits = [jax.device_get((f.params[name], f.stderr[name], f.converged)) for f in map(fit, fields)]
    estimates, errors, converged = map(np.array, zip(*fits, strict=True))
    return (estimates - truth) / errors, converged


def show(title: str, errors: np.ndarray, converged: np.ndarray) -> None:
    print(
        f"{title}: cover {(100 * (abs(errors) < 1.96).mean(0)).round(1)}%, bias "
        f"{np.nanmean(errors, 0).round(2)} standard errors, flagged {1 - converged.mean():.1%}",
        flush=True,
    )


def memory(designs: list[tuple[float, ...]], shape: tuple[int, ...], count: int) -> None:
    fit = lambda x: jl.fit(jl.models.fractional(len(shape)), x)
    for d in designs:
        fields = iter(fractional_fields(d, shape, count))
        show(f"fit, d = {d} on {shape}", *scores(fit, fields, "d", np.array(d)))


def fast(count: int) -> None:
    for designs, shape in ([(d,) for d in MEMORIES], (1000,)), (PAIRS, (64, 60)):
        for estimator in FAST:
            model = jl.models.fractional(len(shape))
            fit = jax.jit(jax.tree_util.Partial(estimator, model))
            for d in designs:
                fields = iter(fractional_fields(d, shape, count))
                errors, converged = scores(fit, fields, "d", np.array(d))
                misleads = (converged[:, None] & ~(abs(errors) < 1.96)).mean(0).max()
                print(
                    f"{estimator.__name__}, d = {d}: mislead {misleads:.1%}, "
                    f"flagged {1 - converged.mean():.1%}",
                    flush=True,
                )


def velocity(count: int) -> None:
    fit = lambda x: jl.fit(jl.models.advection_diffusion(3), x)
    show("fit, velocity", *scores(fit, advected_fields(count), "velocity", VELOCITY))


ROWS: dict[str, Callable[[int | None], None]] = {
    "series": lambda count: memory([(d,) for d in MEMORIES], (1000,), count or 1000),
    "small": lambda count: memory(list(PAIRS), (24, 20), count or 1000),
    "map": lambda count: memory([PAIRS[1]], (64, 60), count or 1000),
    "fast": lambda count: fast(count or 1000),
    "velocity": lambda count: velocity(count or 12),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--replications", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    for row in options.rows:
        ROWS[row](options.replications)
