"""The catalogue of models. Each function returns a `Model`."""

from jaxlattice.models.lag_polynomials import arma
from jaxlattice.models.neighbours import car, sar, spacetime_ma, symmetric_ma, white_noise

__all__ = ["arma", "car", "sar", "spacetime_ma", "symmetric_ma", "white_noise"]
