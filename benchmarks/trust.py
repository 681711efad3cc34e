"""Each estimator from weak dependence to the boundary, for the table in docs/accuracy.md.

A fit *misleads* if its status is OK and its 95% interval misses the truth. For `fit` that is the
interval which its summary prints, and for the others `conf_int()`. A design's figure is the share
of all its fits that mislead, for the worst parameter. With some hundred designs, chance alone would
put several above 10%, so one that is above 8% is measured again on more, fresh fields.
"""

import argparse
import functools
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlattice as jl
from jaxlattice.inference.result import summary_rows

jax.config.update("jax_enable_x64", True)

SHAPES = {1: (200,), 2: (32, 30), 3: (12, 10, 10)}
# The share of the way to the boundary.
STRENGTHS = (0.3, 0.6, 0.8, 0.9, 0.98, 0.995)
LENGTHS = {1: (1, 3, 8, 20, 50, 150), 2: (1, 2, 4, 8, 16, 32), 3: (1, 1.5, 2.5, 4, 8, 12)}
PADDING = {2: 64, 3: 16}
# The fields of a design, and those of its second measurement.
FIELDS = {1: (400, 2000), 2: (150, 600), 3: (150, 600)}
QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}


class Sweep(NamedTuple):
    name: str
    model: jl.Model
    shape: tuple[int, ...]
    truths: list[dict[str, Any]]


def matern(ndim: int) -> jl.Model:
    """Matérn's covariance at ν = 3/2, in the closed form that makes its density affordable."""
    ranges = {"length": jl.Positive(), "sigma": jl.Positive()}

    @jl.from_covariance(ndim=ndim, params=ranges, scale="sigma")
    def matern(lags: tuple[jax.Array, ...], length: jax.Array, sigma: jax.Array) -> jax.Array:
        distance = jnp.sqrt(3 * sum(lag**2 for lag in lags)) / length
        return sigma**2 * (1 + distance) * jnp.exp(-distance)

    return matern


def sweeps(ndim: int) -> Iterator[Sweep]:
    shape, steps = SHAPES[ndim], [tuple(row) for row in np.eye(ndim, dtype=int)]
    shares = lambda name, total: [{name: np.full(ndim, s * total / ndim)} for s in STRENGTHS]
    yield Sweep("AR", jl.models.arma(ar=steps), shape, shares("ar", 1))
    if ndim == 1:
        double_roots = [{"ar": np.array([2 * r, -(r**2)])} for r in (0.3, 0.5, 0.7, 0.8, 0.9, 0.97)]
        yield Sweep("AR(2)", jl.models.arma(ar=[1, 2]), (500,), double_roots)
    yield Sweep("MA", jl.models.arma(ma=steps), shape, shares("ma", 1))
    yield Sweep("SAR", jl.models.sar(ndim), shape, shares("rho", 0.5))
    yield Sweep("CAR", jl.models.car(ndim), shape, shares("rho", 0.5))
    yield Sweep("Matérn", matern(ndim), shape, [{"length": length} for length in LENGTHS[ndim]])


def estimators(sweep: Sweep) -> dict[str, Callable[..., jl.Fit]]:
    found: dict[str, Callable[..., jl.Fit]] = {
        "fit": jl.fit,
        "whittle": jl.whittle,
        "tapered": functools.partial(jl.whittle, taper=("tukey", 0.4)),
        "modified": jl.modified_whittle,
        "debiased": jl.debiased_whittle,
        "least squares": jl.weighted_least_squares,
    }
    if len(sweep.shape) > 1 and sweep.name != "Matérn":
        # At this size `fit` is slow, and for a rough field Vecchia's likelihood is as good.
        found["fit"] = functools.partial(
            jl.vecchia, neighbours=12, padding=PADDING[len(sweep.shape)]
        )
    return found | ({"Yule-Walker": jl.yule_walker} if sweep.name[:2] in ("AR", "MA") else {})


def covariances(spectrum: jl.Spectrum, sweep: Sweep) -> np.ndarray:
    if len(sweep.shape) < 3 or sweep.name == "Matérn":
        return np.asarray(spectrum.autocovariance([side - 1 for side in sweep.shape]))
    # No torus that fits gives these to 1e-6. What wraps around on this one is nearly constant.
    freq = np.ix_(*[2 * np.pi * np.fft.fftfreq(256)] * 2, 2 * np.pi * np.fft.rfftfreq(256))
    wrapped = (2 * np.pi) ** 3 * np.fft.irfftn(spectrum.density(freq))
    return wrapped[np.ix_(*(np.arange(1 - side, side) for side in sweep.shape))]


def fields(sweep: Sweep, index: int, count: int, seed: int) -> np.ndarray:
    """Draw from a dense factor, so that the sweep does not rest on the library's simulator."""
    table = covariances(sweep.model(sigma=1.0, **sweep.truths[index]), sweep)
    cells = np.indices(sweep.shape).reshape(len(sweep.shape), -1)
    lags = cells[:, :, None] - cells[:, None] + np.reshape(sweep.shape, (-1, 1, 1)) - 1
    noise = np.random.default_rng([seed, index]).standard_normal((count, cells.shape[1]))
    return (noise @ np.linalg.cholesky(table[tuple(lags)]).T).reshape(count, *sweep.shape)


def by_conf_int(fit: jl.Fit) -> tuple[jax.Array, jax.Array]:
    """Return the status, and a row with the two ends for each parameter."""
    ends = [jnp.array(pair).reshape(2, -1) for pair in fit.conf_int().values()]
    return fit.status, jnp.hstack(ends).T


def by_summary(fit: jl.Fit) -> tuple[jax.Array, np.ndarray]:
    if not fit.converged:
        return fit.status, np.full((len(fit.names), 2), np.nan)
    return fit.status, np.array([(row.lower, row.upper) for row in summary_rows(fit, 0.95)[0]])


def measure(sweep: Sweep, name: str, counts: tuple[int, int]) -> list[Any]:
    # One field at a time, so that none waits for a lane that runs to the boundary.
    estimator = functools.partial(estimators(sweep)[name], sweep.model)
    compiled = jax.jit(lambda x: by_conf_int(estimator(x)), compiler_options=QUICK)
    # Only a plain call's summary has the profile.
    run = (lambda x: by_summary(estimator(x))) if name == "fit" else compiled
    found = []
    for index, truth in enumerate(sweep.truths):
        values = np.asarray(sweep.model.layout.pack(truth | {"sigma": 1.0}))
        for seed, count in enumerate(counts):
            ok, misses = [], []
            for x in fields(sweep, index, count, seed):
                status, ends = jax.device_get(run(x))
                ok.append(status == 0)
                misses.append(ok[-1] & ~((ends[:, 0] <= values) & (values <= ends[:, 1])))
                # Were a tenth of the fits OK, so many in a row would hardly all be flagged.
                if len(ok) == 50 and not any(ok):
                    break
            misleads = float(np.mean(misses, 0).max())
            if not 0.08 < misleads < 0.2:
                break
        found.append({"misleads": misleads, "flagged": float(1 - np.mean(ok)), "fields": len(ok)})
    return found


def table(results: dict[str, dict[str, list[Any]]]) -> str:
    """Return the worst share that misleads, and those flagged at the first and third strength."""
    names = list(dict.fromkeys(name for row in results.values() for name in row))
    lines = ["| Design | " + " | ".join(names) + " |", "|---" * (len(names) + 1) + "|"]
    for design, row in sorted(results.items()):
        cells = [
            f"{100 * max(s['misleads'] for s in row[name]):.0f} "
            f"({100 * row[name][0]['flagged']:.0f}, {100 * row[name][2]['flagged']:.0f})"
            if name in row
            else ""
            for name in names
        ]
        lines.append(f"| {design} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the results; several runs can share it")
    parser.add_argument("--estimators", nargs="*", help="default: all")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    options.folder.mkdir(exist_ok=True)
    results: dict[str, dict[str, list[Any]]] = {}
    for sweep in (sweep for ndim in SHAPES for sweep in sweeps(ndim)):
        design = f"{len(sweep.shape)}-D {sweep.name}"
        for name in estimators(sweep):
            path = options.folder / f"{design} {name}.json"
            if not path.exists() and name in (options.estimators or [name]):
                path.touch()
                path.write_text(json.dumps(measure(sweep, name, FIELDS[len(sweep.shape)])))
                jax.clear_caches()
            if path.exists() and path.read_text():
                results.setdefault(design, {})[name] = json.loads(path.read_text())
    print(table(results))
