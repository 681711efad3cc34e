"""All estimators on the same simulated fields, for the table in docs/estimators.md.

The figures are for the first dependence parameter. Times are for one fit within a batch.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxlattice as jl

jax.config.update("jax_enable_x64", True)

REPLICATIONS = {1: 400, 2: 400, 3: 100}
SHAPES = {1: (200,), 2: (12, 11), 3: (6, 5, 5)}
ESTIMATORS: dict[str, Callable[..., jl.Fit]] = {
    "maximum_likelihood": jl.maximum_likelihood,
    "whittle": jl.whittle,
    "whittle, Tukey taper": lambda model, x: jl.whittle(model, x, taper=("tukey", 0.4)),
    "modified_whittle": jl.modified_whittle,
    "debiased_whittle": jl.debiased_whittle,
    "weighted_least_squares": jl.weighted_least_squares,
    "yule_walker": jl.yule_walker,
}


def compare(ndim: int) -> None:
    """A moving average with one lag along each axis, whose coefficients sum to 0.3 or to 0.9."""
    model = jl.models.arma(ma=[tuple(row) for row in np.eye(ndim, dtype=int)])
    print(f"\n**{' × '.join(map(str, SHAPES[ndim]))}**\n")
    print(
        "| Estimator | Bias | RMSE ratio | Coverage | Flagged | Time |\n|---|---|---|---|---|---|"
    )
    best: list[float] = []
    for name, estimator in ESTIMATORS.items():
        studies, fit = [], lambda x, estimator=estimator: estimator(model, x)
        for total in 0.3, 0.9:
            truth, start = model(ma=np.full(ndim, total / ndim), sigma=1.0), time.perf_counter()
            studies.append(
                jl.monte_carlo(
                    jax.random.key(0), truth, SHAPES[ndim], fit, REPLICATIONS[ndim], progress=False
                )
            )
        # The second study is already compiled.
        each = (time.perf_counter() - start) / REPLICATIONS[ndim] * 1e3
        best = best or [float(study.rmse["ma"][0]) for study in studies]
        cells = [
            [
                f"{study.bias['ma'][0]:+.3f}",
                f"{study.rmse['ma'][0] / rmse:.2f}",
                f"{study.coverage['ma'][0]:.2f}",
                f"{study.failures / REPLICATIONS[ndim]:.0%}",
            ]
            for study, rmse in zip(studies, best, strict=True)
        ]
        pairs = " | ".join(" / ".join(pair) for pair in zip(*cells, strict=True))
        print(f"| {name} | {pairs} | {each:.2f} ms |", flush=True)


if __name__ == "__main__":
    for ndim in SHAPES:
        compare(ndim)
