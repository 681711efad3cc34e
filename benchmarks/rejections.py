"""How often the tests reject a true null at the 5% level.

    python benchmarks/rejections.py [--replications 2000] [--exact-shape 40 36]

The exact likelihood takes an hour of one core at this size, so it can be given a smaller field.
"""

import argparse
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxlattice as jl
from jaxlattice.models import exponential, sar, white_noise

SHAPE, SKEWED = (40, 36), ("chi2", 3)
PLAIN, STRETCHED = exponential(2), exponential(2, anisotropy="axes")
NOISY = PLAIN + white_noise(2)


def with_dependence(x: jax.Array) -> dict[str, jl.HypothesisTest]:
    plain, stretched = jl.fit(PLAIN, x), jl.fit(STRETCHED, x)
    noisy = jl.fit(NOISY, x)
    by_reml = [jl.fit(model, x, restricted=True) for model in (PLAIN, NOISY)]
    log_ratio = lambda length: jnp.log(length[0] / length[1])
    return {
        "isotropy, `fit`, Wald": jl.wald_test(stretched, log_ratio),
        "isotropy, `fit`, likelihood ratio": jl.likelihood_ratio_test(plain, stretched),
        "no nugget, `fit`, likelihood ratio": jl.likelihood_ratio_test(plain, noisy),
        "no nugget, `fit` by REML, likelihood ratio": jl.likelihood_ratio_test(*by_reml),
    }


def without_dependence(x: jax.Array) -> dict[str, jl.HypothesisTest]:
    test = jl.likelihood_ratio_test(jl.fit(white_noise(2), x), jl.fit(PLAIN, x))
    return {"no dependence, `fit`, likelihood ratio": test}


def by_whittle(name: str, fn: Callable[..., jax.Array]) -> Callable[..., dict]:
    label = f"{name}, `modified_whittle`, Wald"
    return lambda x: {label: jl.wald_test(jl.modified_whittle(sar(2), x), fn)}


def p_values(replications: int, exact_shape: tuple[int, ...]) -> Iterator[tuple[str, np.ndarray]]:
    isotropy = by_whittle("isotropy", lambda rho: rho[0] - rho[1])
    independence = by_whittle("no dependence", lambda rho: rho)
    designs = [
        (sar(2)(rho=[0.1, 0.1], sigma=1), SHAPE, SKEWED, isotropy),
        (white_noise(2)(sigma=1), SHAPE, SKEWED, independence),
        (PLAIN(length=2, sigma=1), exact_shape, "gaussian", with_dependence),
        (white_noise(2)(sigma=1), exact_shape, "gaussian", without_dependence),
    ]
    for seed, (truth, shape, innovations, tests) in enumerate(designs):
        key = jax.random.key(seed)
        study = jl.monte_carlo(key, truth, shape, tests, replications, innovations=innovations)
        for name, test in study.results.items():
            yield f"{name}, {shape[0]} × {shape[1]}", np.asarray(test.p_value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--exact-shape", type=int, nargs=2, default=SHAPE)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Null, estimator, test and field | Rejected | No p-value |\n|---|---|---|")
    for name, found in p_values(options.replications, tuple(options.exact_shape)):
        print(f"| {name} | {(found < 0.05).mean():.1%} | {np.isnan(found).sum()} |", flush=True)


if __name__ == "__main__":
    main()
