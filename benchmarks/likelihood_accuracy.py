"""How close `vecchia` comes to the exact likelihood, and how often `fit`'s intervals cover.

python benchmarks/likelihood_accuracy.py efficiency|coverage [DESIGN...] [--replications N]
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize
from workloads import clouds

import jaxlattice as jl
from jaxlattice.models import (
    arma,
    car,
    exponential,
    matern,
    sar,
    separable,
    symmetric_ma,
    white_noise,
)
from jaxlattice.models.raw_spectrum import field_covariances

jax.config.update("jax_enable_x64", True)


class Design(NamedTuple):
    model: jl.Model
    truth: dict[str, object]
    mask: np.ndarray


def designs() -> dict[str, Design]:
    whole, (rows, columns) = np.ones((40, 40), bool), np.indices((40, 40))
    holes = (np.hypot(rows - 12, columns - 14) > 6) & (np.hypot(rows - 28, columns - 27) > 5)
    noisy, ar1 = matern(2).fix(nu=1.5) + white_noise(2), arma(ar=[1])
    # The first factor's innovations, for a field of variance one.
    unit = ((1 - 0.95**2) * (1 - 0.3**2)) ** 0.5
    return {
        "exponential": Design(exponential(2), {"length": 8, "sigma": 1}, whole),
        "matern-1.5": Design(matern(2), {"length": 6, "nu": 1.5, "sigma": 1}, holes),
        "nugget-0.1": Design(noisy, {"length": 6, "sigma_1": 1, "sigma_2": 0.1}, holes),
        "nugget-0.7": Design(noisy, {"length": 6, "sigma_1": 1, "sigma_2": 0.7}, whole),
        "matern-2.5": Design(matern(2), {"length": 8, "nu": 2.5, "sigma": 1}, holes),
        "sar": Design(sar(2), {"rho": [0.245, 0.245], "sigma": 1}, whole),
        "car": Design(car(2), {"rho": [0.2495, 0.2495], "sigma": 1}, whole),
        "symmetric-ma": Design(symmetric_ma(2), {"rho": 0.1, "sigma": 1}, whole),
        "ar1-by-ar1": Design(
            separable(ar1, ar1) + white_noise(2),
            {"ar_1": 0.95, "ar_2": 0.3, "sigma_1": unit, "sigma_2": 0.5},
            whole,
        ),
        "ma": Design(arma(ma=[(1, 0), (0, 1)]), {"ma": [0.45, 0.45], "sigma": 1}, whole),
        "space-time": Design(
            separable(exponential(2), ar1) + white_noise(3),
            {"length": 3, "ar": 0.8, "sigma_1": 0.6, "sigma_2": 0.3},
            np.ones((10, 11, 14), bool),
        ),
        "seasonal": Design(
            arma(ar=[1, 24], ma=[24]),
            {"ar": [0.4, 0.5], "ma": 0.4, "sigma": 1},
            np.ones(1000, bool),
        ),
    }


def flat(params: dict[str, jax.Array]) -> np.ndarray:
    return np.hstack([np.ravel(value) for value in params.values()])


class Dense:
    """The exact likelihood by SciPy. Only the covariances at each lag are the library's."""

    def __init__(self, design: Design) -> None:
        model, shape = design.model, design.mask.shape
        torus = tuple(side + (400 if len(shape) == 2 else 4096) for side in shape)
        bound = lambda vector: model.bind(model.layout.unpack(vector))
        table = lambda vector: field_covariances(bound(vector), shape, torus).ravel()
        self.tables = jax.jit(lambda v: (model.allows(v), table(v), jax.jacfwd(table)(v)))
        cells = np.argwhere(design.mask).T
        lags = cells[:, :, None] - cells[:, None] + np.reshape(shape, (-1, 1, 1)) - 1
        self.places = np.ravel_multi_index(lags, [2 * side - 1 for side in shape])

    def matrix(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self.tables(vector)[1])[self.places]

    def deviance(self, vector: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log-likelihood, with the mean at its best, and its gradient."""
        allowed, table, slopes = jax.device_get(self.tables(vector))
        factor, failed = linalg.lapack.dpotrf(table[self.places].T, lower=True, overwrite_a=True)
        if failed or not allowed:
            return 1e9, np.zeros(len(vector))
        solved, ones = linalg.cho_solve((factor, True), np.c_[y, y**0], check_finite=False).T
        weighted = solved - solved.sum() / ones.sum() * ones
        value = np.log(np.diag(factor)).sum() + weighted @ y / 2
        triangle = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
        triangle[np.diag_indices(len(y))] /= 2
        pull = triangle - np.outer(weighted, weighted / 2)
        return value, np.bincount(self.places.ravel(), pull.ravel(), len(table)) @ slopes

    def maximum(self, y: np.ndarray, start: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Search in units of standard errors, to a hundredth of one."""
        root = linalg.cholesky(cov, lower=True)

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.deviance(start + root @ z, y)
            return value, gradient @ root

        found = optimize.minimize(objective, 0 * start, jac=True, method="BFGS", tol=0.01)
        return start + root @ found.x


def efficiency(name: str, design: Design, count: int) -> str:
    """Return the worst parameter's RMSE over the exact likelihood's, with a bootstrap error."""
    model, mask, dense = design.model, design.mask, Dense(design)
    truth = flat(model.layout.unpack(model.layout.pack(model(**design.truth).params)))
    rng, root = np.random.default_rng(0), linalg.cholesky(dense.matrix(truth), lower=True)
    errors, flagged, cov = [], 0, None
    for _ in range(count):
        x = np.full(mask.shape, np.nan)
        x[mask] = root @ rng.standard_normal(len(root))
        fit = jl.vecchia(model, x)
        flagged, found = flagged + (not fit.converged), flat(fit.params)
        cov = np.asarray(fit.cov) if fit.converged or cov is None else cov
        exact = dense.maximum(x[mask], found if fit.converged else truth, cov)
        errors.append([found - truth, exact - truth])
    ratios = lambda errors: np.divide(*np.sqrt(np.mean(np.square(errors), 0)))
    worst = ratios(errors).argmax()
    spread = np.std([ratios(rng.choice(errors, count))[worst] for _ in range(500)])
    return (
        f"| {name} | {ratios(errors)[worst]:.3f} ({spread:.3f}) | {fit.names[worst]} | {flagged} |"
    )


COVERAGE = {
    "matern": (matern(2) + white_noise(2), {"length": 6, "nu": 1, "sigma_1": 1, "sigma_2": 0.3}),
    "sar": (sar(2), {"rho": [0.245, 0.245], "sigma": 1}),
}


def coverage(name: str, count: int) -> str:
    """Return the share of 95% intervals that cover, by plain calls. Flagged fits count too."""
    (model, values), mask = COVERAGE[name], clouds((128, 128))
    truth, covered, flagged, refitted = model(**values), [], 0, 0
    for number in range(count):
        x = jl.simulate(jax.random.fold_in(jax.random.key(0), number), truth, mask.shape)
        fit = jl.fit(model, x, mask=mask)
        flagged, refitted = flagged + (not fit.converged), refitted + ("too few" in fit.summary())
        covers = lambda ends: {
            k: (a <= truth.params[k]) & (truth.params[k] <= b) for k, (a, b) in ends.items()
        }
        mean = abs(fit.trend.coefficients[0]) <= 1.959964 * fit.trend.stderr[0]
        covered.append(
            [[*flat(covers(fit.conf_int(0.95, inside))), mean] for inside in (False, True)]
        )
    shares = zip((*fit.names, "const"), *np.mean(covered, 0), strict=True)
    cells = ", ".join(f"{label} {plain:.1%} ({inside:.1%})" for label, plain, inside in shares)
    return f"| {name} | {cells} | {flagged} flagged, {refitted} refitted |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("efficiency", "coverage"))
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--replications", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    if options.study == "efficiency":
        print("| Design | RMSE ratio | Worst parameter | Flagged |\n|---|---|---|---|")
        for name in options.designs or designs():
            print(efficiency(name, designs()[name], options.replications or 200), flush=True)
    else:
        print("| Design | Coverage (within the range) | Fits |\n|---|---|---|")
        for name in options.designs or COVERAGE:
            print(coverage(name, options.replications or 800), flush=True)
