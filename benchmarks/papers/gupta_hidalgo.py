"""The prediction experiment of Gupta & Hidalgo (2021), on fresh fields.

The paper predicts one fixed cell of one fixed field, so its figures depend on that draw. Here each
replication estimates from one field and predicts hidden cells of another. Each entry is the mean
squared error over the least possible for one step, its Monte Carlo error, and the coverage of two
95% intervals: the normal one, and one from the quantile of the residuals. Uniform errors never
reach 1.96 standard deviations, so only the second can be right for them.
"""

import argparse
import collections

import jax
import numpy as np

import jaxlattice as jl

LAWS = {"uniform": "uniform", "gaussian": "gaussian", "chi2(9)": ("chi2", 9)}
TAUS = (0.05, 0.075, 0.10)
# The paper's sizes, with a half-width and an order that it uses for each; then the defaults.
DESIGNS = {(11, 21): (1, 1), (21, 41): (2, 2), (41, 81): (4, 3), (64, 64): (None, None)}
TARGET = (120, 120)
HIDDEN = np.zeros(TARGET, bool)
HIDDEN[10:-10:9, 10:-10:9] = True


def predictors(x: jax.Array, half_width: int | None, order: int | None) -> dict[str, jl.Spectrum]:
    direct = jl.ar_spectrum(x, order=order)
    return {
        "periodogram": jl.factorize(jl.smoothed_periodogram(x, half_width=half_width), order=order),
        "AR spectrum": jl.factorize(direct, order=order and order + 1),
        "direct AR": direct,
    }


def run(
    shape: tuple[int, int], tau: float, law: object, replications: int
) -> dict[str, np.ndarray]:
    """Return each predictor's ratio, the ratio's Monte Carlo error, and the two coverages."""
    truth = jl.models.symmetric_ma(2)(rho=tau, sigma=1.0)
    best, scores = jl.factorize(truth), collections.defaultdict(list)
    optimum = float(best.innovation_variance)
    for keys in jax.random.split(jax.random.key(0), (replications, 2)):
        x, y = (
            jl.simulate(k, truth, s, innovations=law)
            for k, s in zip(keys, (shape, TARGET), strict=True)
        )
        # The residuals of a factor are its one-step errors, at every cell at once.
        errors = lambda factor, y=y: (
            jl.residuals(factor, y, trend="none") * factor.innovation_variance**0.5
        )[10:-10, 10:-10]
        least = np.mean(errors(best) ** 2)
        for name, factor in predictors(x, *DESIGNS[shape]).items():
            filled = jl.predict(factor, y, mask=~HIDDEN, trend="none")
            lower, upper = filled.conf_int()
            covered = np.asarray((lower < y) & (y < upper))[HIDDEN].mean()
            reach = np.quantile(np.abs(jl.residuals(factor, x)[2:-2, 2:-2]), 0.95) * filled.std
            within = np.asarray(abs(y - filled.mean) < reach)[HIDDEN].mean()
            # The best predictor's errors on the same cells take most of the noise out.
            ratio = 1 + (np.mean(errors(factor) ** 2) - least) / optimum
            scores[name].append((ratio, covered, within))
    return {
        name: np.array(
            [rows[:, 0].mean(), rows[:, 0].std() / len(rows) ** 0.5, *rows[:, 1:].mean(0)]
        )
        for name, rows in ((name, np.array(rows)) for name, rows in scores.items())
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--defaults", action="store_true", help="run only the 64 x 64 design")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    missed = False
    for shape, (half_width, order) in DESIGNS.items():
        if options.defaults and order is not None:
            continue
        print(f"\n{shape}, half-width {half_width or 'default'}, order {order or 'default'}")
        for label, law in LAWS.items():
            for tau in TAUS:
                results = run(shape, tau, law, options.replications)
                cells = (
                    "{} {:.4f} ({:.4f}) {:.3f} {:.3f}".format(name, *row)
                    for name, row in results.items()
                )
                print(f"{label:9}{tau:<6}", "   ".join(cells), flush=True)
                missed |= order is None and any(
                    ratio > 1.02 or not 0.93 <= (within if law == "uniform" else normal) <= 0.97
                    for ratio, _, normal, within in results.values()
                )
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
