"""The studies whose first 8 replications commit 7d2962f saved in checkpoints/format-1-7d2962f."""

import jax
import numpy as np

import jaxlattice as jl

RING, EXPONENTIAL = jl.models.symmetric_ma(2), jl.models.exponential(2)


def both(x):
    return {"plain": jl.whittle(RING, x), "modified": jl.modified_whittle(RING, x)}


def trial(x):
    variety = np.array(list("ABCDE"))[np.arange(156).reshape(13, 12) ** 2 % 11 % 5]
    return jl.fit(EXPONENTIAL, x, trend={"variety": variety})


STUDIES = {
    "likelihood-with-a-factor": (True, EXPONENTIAL, {"length": 2.0, "sigma": 1.0}, trial, None),
    "moving-average-float32": (False, RING, {"rho": 0.05, "sigma": 1.0}, both, None),
    "likelihood-with-gaps": (
        True,
        EXPONENTIAL,
        {"length": 2.0, "sigma": 1.0},
        lambda x: jl.fit(EXPONENTIAL, x),
        np.arange(156).reshape(13, 12) % 7 > 0,
    ),
}


def run(name, folder, count):
    double, model, truth, estimator, mask = STUDIES[name]
    with jax.enable_x64(double):
        design = jax.random.key(0), model(**truth), (13, 12), estimator, count
        return jl.monte_carlo(*design, mask=mask, checkpoint=folder, progress=False)
