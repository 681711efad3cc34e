"""How often the default search finds the best maximum of an ARMA's likelihood.

The roots of each model are random, with moduli from 0.2 to 0.95, and may nearly cancel. The
restarts begin at the truth and at further random models. docs/accuracy.md has the figures.
"""

import argparse
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.signal import lfilter

import jaxlattice as jl

jax.config.update("jax_enable_x64", True)

ORDERS = [orders for orders in itertools.product(range(4), repeat=2) if any(orders)]


def polynomial(rng: np.random.Generator, degree: int) -> np.ndarray:
    roots: list[complex] = []
    while len(roots) < degree:
        root = rng.uniform(0.2, 0.95) * np.exp(1j * rng.uniform(0, np.pi))
        if degree - len(roots) > 1 and rng.random() < 0.6:
            roots += [root, root.conjugate()]
        else:
            roots.append(abs(root) * rng.choice([-1, 1]))
    return np.atleast_1d(np.poly(roots).real)


def shortfalls(
    estimator: Callable[..., jl.Fit],
    orders: tuple[int, int],
    models: int,
    options: argparse.Namespace,
) -> list[float]:
    """Return, for each model, how far the default's log-likelihood is below the restarts' best."""
    rng = np.random.default_rng([options.seed, *orders])
    model = jl.models.arma(ar=list(range(1, orders[0] + 1)), ma=list(range(1, orders[1] + 1)))
    default = jax.jit(lambda x: estimator(model, x).log_likelihood)
    restart = jax.jit(lambda x, initial: estimator(model, x, initial=initial).log_likelihood)
    found = []
    for _ in range(models):
        draws = [[polynomial(rng, order) for order in orders] for _ in range(options.restarts)]
        x = lfilter(*draws[0][::-1], rng.standard_normal(500 + options.length))[500:]
        starts = [{"ar": -a[1:], "ma": b[1:]} for a, b in draws]
        best = np.nanmax([restart(x, {k: v for k, v in s.items() if len(v)}) for s in starts])
        found.append(best - float(default(x)))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimator", choices=["whittle", "fit"])
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--restarts", type=int, default=40)
    parser.add_argument("--length", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--both-parts", action="store_true", help="leave out pure AR and MA")
    options = parser.parse_args()
    orders = [pair for pair in ORDERS if all(pair) or not options.both_parts]
    counts = map(len, np.array_split(range(options.models), len(orders)))
    gaps = []
    for pair, count in zip(orders[::-1], counts, strict=True):
        found = shortfalls(getattr(jl, options.estimator), pair, count, options)
        print(
            f"ARMA{pair}: short by {[round(gap, 2) for gap in found if not gap < 0.1]}", flush=True
        )
        gaps += found
    print(f"Within 0.1 of the best restart: {np.sum(np.less(gaps, 0.1))} of {len(gaps)}")
    print(f"More than 0.1 above it: {np.sum(np.less(gaps, -0.1))}")
