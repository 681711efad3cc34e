"""Field trials: the coverage of contrasts and BLUPs, and fits beside a dense REML in SciPy.

`contrasts` has 60 fixed varieties in two plots each on 12 × 10, under AR1 × AR1 with a nugget.
`mixed` has random rows and columns, with varieties fixed or random. `search` compares the maxima
that the two find, and `speed` their times.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize
from timing import timed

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


def indicators(labels: np.ndarray) -> np.ndarray:
    return (labels.reshape(-1, 1) == np.unique(labels)).astype(float)


class DenseFit(NamedTuple):
    rho: np.ndarray
    # That of a plot, and then that of each random factor.
    variances: np.ndarray
    log_likelihood: float


def dense_mixed_reml(
    yields: np.ndarray, columns: np.ndarray, factors: list[np.ndarray], starts: int = 1
) -> DenseFit:
    """Return REML for AR1 × AR1 with random factors and these fixed columns. NaN is a gap."""
    used = np.isfinite(yields).ravel()
    shared = [(labels.reshape(-1, 1) == labels.ravel())[used][:, used] for labels in factors]
    data = np.c_[columns, yields.ravel()][used]
    freedom = used.sum() - columns.shape[1]

    def solve(point: np.ndarray) -> tuple[float, float]:
        cov = correlation(tuple(point[:2]), 0, yields.shape)[used][:, used]
        cov += sum(ratio * same for ratio, same in zip(point[2:], shared, strict=True))
        root = linalg.cholesky(cov, lower=True)
        pivots = np.abs(np.diag(np.linalg.qr(linalg.solve_triangular(root, data, lower=True), "r")))
        variance = pivots[-1] ** 2 / freedom
        volume = 2 * np.log(np.r_[np.diag(root), pivots[:-1]]).sum()
        return freedom * (np.log(2 * np.pi * variance) + 1) + volume, variance

    bounds = [(-0.999, 0.999)] * 2 + [(0, None)] * len(factors)
    points = [(0.3, 0.3, 0.3), (0.9, 0.9, 0.05), (0, 0, 3), (0.9, 0, 0.05), (0, 0.9, 0.05)][:starts]
    options = {"ftol": 1e-14} if starts > 1 else {}
    runs = [
        optimize.minimize(
            lambda point: solve(point)[0],
            [a, b, *[c] * len(factors)],
            bounds=bounds,
            options=options,
        )
        for a, b, c in points
    ]
    best = min(runs, key=lambda run: run.fun)
    return DenseFit(best.x[:2], solve(best.x)[1] * np.r_[1, best.x[2:]], -best.fun / 2)


def draw_mixed(
    rng: np.random.Generator, factors: dict[str, np.ndarray], deviations: dict[str, float]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return yields under AR1 × AR1 with the correlations 0.5 and 0.3, and the true effects."""
    shape = next(iter(factors.values())).shape
    yields, effects = draw(rng, (0.5, 0.3), 0, 2, shape)[0], {}
    for name, deviation in deviations.items():
        columns = indicators(factors[name])
        effects[name] = rng.normal(0, deviation, columns.shape[1])
        yields = yields + (columns @ effects[name]).reshape(shape)
    return yields, effects


def lay_out(rng: np.random.Generator, varieties: int, shape: tuple[int, int]) -> dict:
    cells = rng.permutation(np.prod(shape)).reshape(shape)
    names = np.array([f"V{k:03}" for k in range(varieties)])
    row, col = np.indices(shape)
    return {"variety": names[cells % varieties], "row": row, "col": col}


def _share(name: str, shares: list[float]) -> str:
    return f"{name} {np.mean(shares):.1%} ± {100 * np.std(shares) / np.sqrt(len(shares)):.1f}"


def _score(trends: list[jl.Trend]) -> str:
    """Return the contrasts' coverage and the F test's size, where varieties do not differ."""
    pairs = (trend.contrasts("variety") for trend in trends)
    covered = [((table["lower"] < 0) & (table["upper"] > 0)).mean() for table in pairs]
    tests = [trend.test("variety") for trend in trends]
    rejected = _share("the F test rejects", [float(test.p_value) < 0.05 for test in tests])
    noted = np.mean([bool(test.notes) for test in tests])
    return f"{_share('contrasts cover', covered)}, {rejected} ({noted:.0%} with a note)"


def _statuses(fits: list[jl.Fit]) -> dict[str, int]:
    names = [jl.Status(int(fit.status)).name for fit in fits]
    return {name: names.count(name) for name in sorted(set(names))}


def contrasts(options: argparse.Namespace) -> None:
    model, rng = jl.models.separable_ar(2) + jl.models.white_noise(2), np.random.default_rng(0)
    layout = draw(rng, (0, 0), 0)[1]
    fit = jax.jit(lambda yields: jl.fit(model, yields, trend={"variety": layout}))
    for rho, nugget in DESIGNS:
        fields = [draw(rng, rho, nugget)[0] for _ in range(options.replications)]
        fits, distances = [jax.device_get(fit(yields)) for yields in fields], []
        for yields, found in zip(fields[: options.compared], fits, strict=False):
            params, means, cov = dense_reml(yields, layout)
            ours = found.trend.means("variety").iloc[:, :2].to_numpy()
            distance = np.abs(ours / np.c_[means, np.diag(cov) ** 0.5] - 1).max()
            # At a unit root the likelihood has no maximum, and each search stops where it will.
            at_root = np.abs([params[:2], found.params["rho"]]).max() > 0.999
            distances.append("(unit root)" if at_root else f"{distance:.0e}")
        print(f"rho {rho}, nugget {nugget}: {_score([f.trend for f in fits])}, {_statuses(fits)}")
        print("  off the dense REML by", *distances, flush=True)


def mixed(options: argparse.Namespace) -> None:
    model, rng = jl.models.separable_ar(2), np.random.default_rng(0)
    for varieties, shape in (25, (15, 10)), (60, (12, 10)), (160, (20, 10)):
        factors = lay_out(rng, varieties, shape)
        lines, title = {name: factors[name] for name in ("row", "col")}, f"{varieties} on {shape}"
        trend = {"variety": factors["variety"]}
        fit = jax.jit(lambda yields: jl.fit(model, yields, trend=trend, random=lines))  # noqa: B023
        draws = (
            draw_mixed(rng, factors, {"row": 0.6, "col": 0.3})[0]
            for _ in range(options.replications)
        )
        fits = [jax.device_get(fit(yields)) for yields in draws]
        print(f"{title}, fixed: {_score([f.trend for f in fits])}, {_statuses(fits)}")
        fit = jax.jit(lambda yields: jl.fit(model, yields, random=factors))  # noqa: B023
        fits, covered = [], []
        for _ in range(options.replications):
            yields, effects = draw_mixed(rng, factors, {"variety": 1, "row": 0.6, "col": 0.3})
            fits.append(jax.device_get(fit(yields)))
            table = fits[-1].random.effects("variety")
            covered.append(
                (
                    abs(table["estimate"] - effects["variety"]) < table["upper"] - table["estimate"]
                ).mean()
            )
        variance = np.mean([found.random.variances["variety"] for found in fits])
        scores = f"{_share('BLUPs cover', covered)}, variance {variance:.3f} for 1"
        print(f"{title}, random: {scores}, {_statuses(fits)}", flush=True)


def search(options: argparse.Namespace) -> None:
    """Print by how much the best of five dense searches is higher, for variances from 0 to 100."""
    model, rng = jl.models.separable_ar(2), np.random.default_rng(0)
    for varieties, shape in (12, (8, 6)), (25, (15, 10)), (100, (12, 10)):
        factors = lay_out(rng, varieties, shape)
        fit = jax.jit(lambda yields: jl.fit(model, yields, random=factors))  # noqa: B023
        fits, gaps = [], []
        for _ in range(10 * options.compared):
            deviations = dict(zip(factors, rng.choice([0, 0.3, 1, 10], 3), strict=True))
            yields = draw_mixed(rng, factors, deviations)[0]
            fits.append(jax.device_get(fit(yields)))
            dense = dense_mixed_reml(yields, np.ones((yields.size, 1)), list(factors.values()), 5)
            gaps.append(dense.log_likelihood - fits[-1].log_likelihood)
        lower = [f"{gap:.3f}" for gap in gaps if not gap < 1e-4]
        print(f"{varieties} on {shape}: {_statuses(fits)}; lower than SciPy by {lower}", flush=True)


def speed(_: argparse.Namespace) -> None:
    ar, rng = jl.models.separable_ar(2), np.random.default_rng(0)
    for varieties, shape, is_random in (
        (56, (16, 14), False),
        (56, (16, 14), True),
        (800, (40, 25), True),
    ):
        factors = lay_out(rng, varieties, shape)
        yields = draw_mixed(rng, factors, {"variety": 1, "row": 0.6, "col": 0.3})[0]
        trend = "constant" if is_random else {"variety": factors.pop("variety")}
        columns = np.ones((yields.size, 1)) if is_random else indicators(trend["variety"])
        start = time.perf_counter()
        dense = dense_mixed_reml(yields, columns, list(factors.values()))
        scipy_seconds = time.perf_counter() - start
        kind = "random" if is_random else "fixed"
        print(f"{yields.size} plots, {varieties} {kind} varieties: SciPy {scipy_seconds:.2f} s")
        for model in ar, ar + jl.models.white_noise(2):
            with warnings.catch_warnings(action="ignore"):
                ours = timed(lambda: jl.fit(model, yields, trend=trend, random=factors))  # noqa: B023
            gain = ours.result.log_likelihood - dense.log_likelihood
            print(
                f"  {model.name}: first call {ours.seconds + ours.compilation:.1f} s, later "
                f"{ours.seconds:.3f} s, {ours.seconds / scipy_seconds:.2f} of SciPy's; "
                f"log-likelihood {gain:+.1e}",
                flush=True,
            )


def main() -> None:
    parts = {part.__name__: part for part in (contrasts, mixed, search, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="contrasts")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--compared", type=int, default=10, help="trials also fitted densely")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[options.part](options)


if __name__ == "__main__":
    main()
