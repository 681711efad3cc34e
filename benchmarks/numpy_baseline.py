"""Modified Whittle estimation of symmetric_ma(2) as a careful NumPy and SciPy user writes it.

It does the work of one replication of the library: simulate, minimise the concentrated Whittle
objective by L-BFGS-B with its exact gradient, take two Newton steps on the truncated periodogram,
and compute the standard errors of (2.10). It uses real FFTs and half of the spectrum, and computes
every trigonometric term once.
"""

import numpy as np
from scipy import fft, optimize

LOWER, UPPER = -1 / 8, 1 / 4


class Baseline:
    def __init__(self, side: int) -> None:
        self.side, self.lag = side, (side - 1) // 2
        rows = 1 + 2 * np.cos(2 * np.pi * fft.fftfreq(side))
        self.ring = np.outer(rows, rows[: side // 2 + 1]) - 1
        self.v = self.ring.ravel()[1:]
        index = np.arange(side // 2 + 1)
        copies = np.where((index == 0) | (2 * index == side), 1, 2)
        self.weights = np.tile(copies, side)[1:] / (side**2 - 1)
        self.padded = (fft.next_fast_len(side + self.lag, real=True),) * 2
        lags = np.arange(-self.lag, self.lag + 1)
        self.lags = np.ix_(lags, lags)
        self.pairs = np.outer(side - abs(lags), side - abs(lags))

    def simulate(self, rng: np.random.Generator, rho: float) -> np.ndarray:
        noise = rng.standard_normal((self.side + 2, self.side + 2))
        rows = noise[:-2] + noise[1:-1] + noise[2:]
        return (1 - rho) * noise[1:-1, 1:-1] + rho * (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:])

    def fit(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates of (rho, sigma) and their standard errors."""
        v, weights = self.v, self.weights
        x = x - x.mean()
        transform = fft.rfft2(x)
        power = (transform.real**2 + transform.imag**2).ravel()[1:] * weights / x.size

        def objective(rho: np.ndarray) -> tuple[float, np.ndarray]:
            b = 1 + rho[0] * v
            ratio, score = power / b**2, 2 * v / b
            level = ratio.sum()
            slope = weights @ score - ratio @ score / level
            return np.log(level) + 2 * weights @ np.log(b), np.array([slope])

        bounds = [(LOWER + 1e-6, UPPER - 1e-6)]
        rho = optimize.minimize(objective, [0.0], jac=True, method="L-BFGS-B", bounds=bounds).x[0]
        theta = np.array([rho, np.sqrt((power / (1 + rho * v) ** 2).sum())])

        wide = fft.rfft2(x, self.padded)
        folded = np.zeros(x.shape)
        products = fft.irfft2(wide.real**2 + wide.imag**2, self.padded)
        folded[self.lags] = products[self.lags] / self.pairs
        truncated = fft.rfft2(folded).real.ravel()[1:]
        for step in range(3):
            b = 1 + theta[0] * v
            score = np.stack([2 * v / b, np.full_like(v, 2 / theta[1])])
            weighted = score * weights
            inverse = np.linalg.inv(weighted @ score.T)
            if step < 2:
                move = inverse @ (weighted @ (truncated / (theta[1] * b) ** 2 - 1))
                while not (LOWER < theta[0] + move[0] < UPPER and theta[1] + move[1] > 0):
                    move /= 2
                theta = theta + move

        squares = fft.irfft2(transform / (theta[1] * (1 + theta[0] * self.ring)), x.shape) ** 2
        cumulant = (squares**2).mean() - squares.mean() ** 2 - 2
        lean = inverse @ weighted.sum(1)
        return theta, np.sqrt((2 * np.diag(inverse) + cumulant * lean**2) / (x.size - 1))
