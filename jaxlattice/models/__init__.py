"""The catalogue of models. Each function returns a `Model`."""

from jaxlattice.models.lag_polynomials import arma
from jaxlattice.models.neighbours import car, sar, spacetime_ma, symmetric_ma, white_noise
from jaxlattice.models.physical import (
    aki_omega_cube,
    aki_omega_square,
    bloomfield,
    lumley_panofsky,
    pierson_moskowitz,
    slutsky_gaussian,
)

__all__ = [
    "aki_omega_cube",
    "aki_omega_square",
    "arma",
    "bloomfield",
    "car",
    "lumley_panofsky",
    "pierson_moskowitz",
    "sar",
    "slutsky_gaussian",
    "spacetime_ma",
    "symmetric_ma",
    "white_noise",
]
