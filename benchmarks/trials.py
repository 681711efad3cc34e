"""Variety contrasts under AR1 × AR1 with a nugget: beside a dense REML, and their coverage.

A trial has 60 varieties in two plots each, laid out at random on 12 × 10.
"""

import argparse

import jax
import numpy as np
from scipy import linalg, optimize

import jaxlattice as jl

# The correlations along the axes, and the nugget's share of the variance.
DESIGNS = (((0.6, 0.4), 0.2), ((0.8, 0.6), 0.3), ((0.9, 0.3), 0.1), ((0.4, 0.3), 0.5))


def correlation(rho: tuple[float, ...], nugget: float, shape: tuple[int, ...]) -> np.ndarray:
    axes = (linalg.toeplitz(r ** np.arange(side)) for r, side in zip(rho, shape, strict=True))
    return (1 - nugget) * np.kron(*axes) + nugget * np.eye(np.prod(shape))


def draw(
    rng: np.random.Generator,
    rho: tuple[float, ...],
    nugget: float,
    varieties: int = 60,
    shape: tuple[int, ...] = (12, 10),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the yields and the varieties, which do not differ."""
    root = np.linalg.cholesky(correlation(rho, nugget, shape))
    variety = [f"V{k % varieties:02}" for k in rng.permutation(len(root))]
    return (10 + root @ rng.standard_normal(len(root))).reshape(shape), np.reshape(variety, shape)


def dense_reml(yields: np.ndarray, variety: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the correlations and the two standard deviations, the means, and their covariance."""
    columns = variety.reshape(-1, 1) == np.unique(variety)
    freedom = yields.size - columns.shape[1]

    def solve(point: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        root = np.linalg.cholesky(correlation(tuple(point[:2]), point[2], yields.shape))
        whitened = linalg.solve_triangular(root, np.c_[columns, yields.ravel()], lower=True)
        design, target = whitened[:, :-1], whitened[:, -1]
        cov = np.linalg.inv(design.T @ design)
        means = cov @ design.T @ target
        variance = np.sum((target - design @ means) ** 2) / freedom
        volume = 2 * np.log(np.diag(root)).sum() - np.linalg.slogdet(cov)[1]
        return freedom * np.log(variance) + volume, variance, means, variance * cov

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 3000}
    bounds = [(-0.9999, 0.9999)] * 2 + [(0, 1)]
    deviance = lambda point: solve(point)[0]
    runs = [
        optimize.minimize(deviance, start, method="Nelder-Mead", bounds=bounds, options=options)
        for start in ([0.5, 0.5, 0.2], [0.8, 0.8, 0.6])
    ]
    best = min(runs, key=lambda run: run.fun).x
    _, variance, means, cov = solve(best)
    return np.r_[best[:2], np.sqrt(variance * np.array([1 - best[2], best[2]]))], means, cov


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--compared", type=int, default=10, help="trials also fitted densely")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    model, rng = jl.models.separable_ar(2) + jl.models.white_noise(2), np.random.default_rng(0)
    layout = draw(rng, (0, 0), 0)[1]
    fit = jax.jit(lambda yields: jl.fit(model, yields, trend={"variety": layout}))
    for rho, nugget in DESIGNS:
        covered, statuses, distances = [], [], []
        for number in range(options.replications):
            yields = draw(rng, rho, nugget)[0]
            found = jax.device_get(fit(yields))
            pairs = found.trend.contrasts("variety")
            covered.append(((pairs["lower"] < 0) & (pairs["upper"] > 0)).mean())
            statuses.append(jl.Status(int(found.status)).name)
            if number < options.compared:
                params, means, cov = dense_reml(yields, layout)
                ours = found.trend.means("variety").iloc[:, :2].to_numpy()
                distance = np.abs(ours / np.c_[means, np.diag(cov) ** 0.5] - 1).max()
                # At a unit root the likelihood has no maximum, and each search stops where it will.
                at_root = np.abs([params[:2], found.params["rho"]]).max() > 0.999
                distances.append("(unit root)" if at_root else f"{distance:.0e}")
        error = np.std(covered) / np.sqrt(len(covered))
        counts = {name: statuses.count(name) for name in sorted(set(statuses))}
        print(
            f"rho {rho}, nugget {nugget}: coverage {np.mean(covered):.3f} ± {error:.3f}, {counts}"
        )
        print("  off the dense REML by", *distances, flush=True)


if __name__ == "__main__":
    main()
