"""Variances that match the errors at hidden cells.

The variance is a weighted sum of some components, times a power of the first component, which is
the models' own variance. A last factor makes the 95% intervals cover 95%.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.lattice.options import normal_quantile

# The weights are fitted to a sample of at most this many hidden cells.
_MOST_CELLS = 20_000
# What the squares of the power and of the logarithms of the weights cost.
_POWER_PENALTY, _WEIGHT_PENALTY = 16.0, 0.5
# With this many hidden cells, the last factor is trusted by half.
_FEW_CELLS = 10


class Calibration(NamedTuple):
    """`limits` bound the first component where it is raised to the `power`."""

    weights: np.ndarray
    power: float
    limits: tuple[float, float]

    def variance(self, components: np.ndarray) -> np.ndarray:
        relative = np.clip(components[0], *self.limits) / self.limits[1]
        return self.weights @ components * relative**self.power

    def times(self, factor: float) -> "Calibration":
        return self._replace(weights=factor * self.weights)


# The variance of a mixture: the models' own plus their disagreement, which is the last component.
AS_MODELLED = Calibration(np.array([1.0, 0, 0, 0, 1]), 0.0, (1.0, 1.0))


def calibrate(components: np.ndarray, errors: np.ndarray, effective_size: float) -> Calibration:
    """Return the variances that suit these errors, worth `effective_size` independent ones."""
    step = -(-len(errors) // _MOST_CELLS)
    some_components, squares = components[:, ::step], errors[::step] ** 2
    means, limits = components.mean(1), (components[0].min(), components[0].max())
    units = means[0] / np.where(means > 0, means, np.inf)
    # Unless the errors say otherwise, the models' variance counts little: it is blind to the data.
    prior_logs = np.where(np.arange(len(components)) == 0, -2.0, 0.0)

    def bind(vector: np.ndarray) -> Calibration:
        """The vector has the log of a factor, the power, and the logs of the weights."""
        factor = np.exp(vector[0]) * (limits[1] / means[0]) ** vector[1]
        return Calibration(
            factor * scipy.special.softmax(prior_logs + vector[2:]) * units, vector[1], limits
        )

    def loss(vector: np.ndarray) -> float:
        # Student's law with five degrees of freedom, so that a few large errors do not rule.
        variance = bind(vector).variance(some_components)
        deviance = np.log(variance / means[0]) + 6 * np.log1p(squares / variance / 3)
        penalty = _POWER_PENALTY * vector[1] ** 2 + _WEIGHT_PENALTY * vector[2:] @ vector[2:]
        return effective_size * deviance.mean() + penalty

    bounds = [(-20, 20), (-0.5, 1), *[(-5, 5)] * len(components)]
    vector = scipy.optimize.minimize(
        loss, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds
    ).x
    found = bind(np.r_[0, vector[1:]])
    quantile = np.quantile(np.abs(errors) / np.sqrt(found.variance(components)), 0.95)
    trust = len(errors) / (len(errors) + _FEW_CELLS)
    return found.times(max(quantile / normal_quantile(0.95), 1e-3) ** (2 * trust))
