"""The script that a user would write in SciPy for a small field. It gives no standard errors."""

import numpy as np
from scipy import linalg, optimize, spatial, special


def dense_fit(x: np.ndarray, is_matern: bool) -> float:
    """Return the largest log-likelihood of a covariance plus a nugget, with a constant mean.

    The mean and the scale are concentrated out, and the correlation is computed once for each
    distinct distance. L-BFGS takes numerical gradients.
    """
    cells = np.argwhere(np.isfinite(x))
    count, columns = len(cells), np.c_[x[*cells.T], np.ones(len(cells))]
    distances, places = np.unique(spatial.distance.cdist(cells, cells), return_inverse=True)

    def correlations(length: float, nu: float = 0.5) -> np.ndarray:
        if not is_matern:
            return np.exp(-distances[1:] / length)
        s = np.sqrt(2 * nu) * distances[1:] / length
        return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)

    def deviance(logs: np.ndarray) -> float:
        nugget, *shape = np.exp(logs)
        matrix = np.r_[1 + nugget, correlations(*shape)][places].reshape(count, count)
        factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        values, ones = linalg.solve_triangular(factor, columns, lower=True, check_finite=False).T
        variance = (values @ values - (values @ ones) ** 2 / (ones @ ones)) / count
        return 2 * np.log(factor.diagonal()).sum() + count * (np.log(2 * np.pi * variance) + 1)

    size = 3 if is_matern else 2
    start, bounds = np.log([0.2, 3, 1]), np.log([(1e-8, 1e3), (0.05, 1e3), (0.05, 50)])
    found = optimize.minimize(deviance, start[:size], method="L-BFGS-B", bounds=bounds[:size])
    return -found.fun / 2
