"""Tables 1 and 2 of Chiu (1986), and what the robust loss does about a periodic peak.

The design is an AR(2) of length 256. Figures are in his signs and order: (σ², a₁, a₂). The
reference comes from an independent NumPy implementation with 1,000 replications.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlattice as jl

MODEL = jl.models.arma(ar=[1, 2])
LIMIT = 4.0
# Means, and variances times 1,000.
REFERENCE = {
    "true weights": ([0.993, -0.595, 0.295], [8.0, 3.8, 4.2]),
    "no weights": ([0.952, -0.624, 0.315], [30.9, 16.8, 12.0]),
    "first reweighting": ([0.987, -0.581, 0.283], [9.0, 4.8, 4.1]),
    "second reweighting": ([0.990, -0.600, 0.298], [9.9, 5.2, 4.5]),
}


def truth() -> jl.Spectrum:
    return MODEL(ar=[0.6, -0.3], sigma=1.0)


def largest_distance(replications: int) -> float:
    """Print the tables; return their largest distance from the reference, in Monte Carlo errors."""
    spectrum = truth()

    def estimator(x: jax.Array) -> jax.Array:
        best = jl.weighted_least_squares(
            MODEL, x, weights=lambda freq: spectrum.density(freq) ** -2
        )
        paths = best.path, jl.weighted_least_squares(MODEL, x, steps=2).path
        return jnp.concatenate([jnp.column_stack([p["sigma"] ** 2, -p["ar"]]) for p in paths])

    study = jl.monte_carlo(
        jax.random.key(0), spectrum, 256, estimator, replications, progress=False
    )
    means, variances = (np.array(column) for column in zip(*REFERENCE.values(), strict=True))
    both = np.sqrt(1 + replications / 1000)
    distances = np.maximum(
        abs(study.mean - means) / (both * study.bias_se),
        abs(study.std - np.sqrt(variances / 1000)) / (both * study.std_se),
    )
    print(f"{'':20}{'mean':24}{'reference':24}{'variance x 1000':20}{'reference':20}z")
    row = lambda values, form: "".join(format(value, form) for value in values) + "  "
    for i, name in enumerate(REFERENCE):
        figures = row(study.mean[i], "7.3f") + row(means[i], "7.3f")
        figures += row(1000 * study.std[i] ** 2, "6.1f") + row(variances[i], "6.1f")
        print(f"{name:20}{figures}{distances[i].max():5.1f}")
    return float(distances.max())


def peaks(replications: int) -> None:
    """Print the length of the bias vector of (ar, sigma) when a sinusoid is added."""
    spectrum = truth()
    fields = jl.replicate(
        jax.random.key(0), lambda key: jl.simulate(key, spectrum, 256), replications
    )
    both = lambda x: [
        jl.weighted_least_squares(MODEL, x, loss=loss) for loss in ("squared", "robust")
    ]
    fit = jax.jit(jax.vmap(both))
    print("\namplitude  cycles  plain bias  robust bias  ratio")
    for amplitude, cycles in (0, 0), (2, 40), (2, 81.5), (5, 40.5), (5, 90), (10, 12.3):
        wave = amplitude * np.cos(2 * np.pi * cycles * np.arange(256) / 256 + 1)
        plain, robust = (
            np.linalg.norm(np.column_stack(list(fits.params.values())).mean(0) - [0.6, -0.3, 1])
            for fits in fit(fields + wave[None])
        )
        print(f"{amplitude:9}{cycles:8}{plain:12.3f}{robust:13.3f}{robust / plain:7.2f}")


def drill_pattern() -> None:
    """Wiebe's (1935) wheat, whose drill left a period of 8 rows, with and without that pattern."""
    x = jl.read_grid(Path(os.environ["JAXLATTICE_DATA"]) / "wiebe_wheat.csv").values
    pattern = np.array([x[phase::8].mean() - x.mean() for phase in range(8)])
    cleaned, model = x - np.resize(pattern, len(x))[:, None], jl.models.sar(2)
    print("\nWiebe's wheat: rho along the rows and the columns, and sigma")
    for loss in "squared", "robust":
        for name, field in ("as it is", x), ("pattern removed", cleaned):
            fit = jl.weighted_least_squares(model, field, loss=loss, taper="cosine")
            print(f"{loss:8}{name:16}", np.hstack(list(fit.params.values())).round(3))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    distance = largest_distance(4000)
    peaks(1000)
    if "JAXLATTICE_DATA" in os.environ:
        drill_pattern()
    raise SystemExit(int(distance > LIMIT))
