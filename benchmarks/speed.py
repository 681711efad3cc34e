"""jaxlattice beside its peers, on the same work in float64. `make bench` runs this.

Each row checks that the two sides agree before it reports a ratio.
"""

import argparse
from collections.abc import Iterator

import everyday
import first_calls
import jax
import jax.numpy as jnp
import kriging_speed
import likelihood_speed
import numpy as np
import rows
from numpy.testing import assert_allclose
from numpy_baseline import Baseline
from rows import LENGTH, Row, describe, peer, python
from scipy import ndimage
from timing import seconds, timed
from workloads import EXPONENTIAL, RING, clouds, draws_and_ffts, own_density

import jaxlattice as jl

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)


def ring_study(side: int, count: int, model: jl.Model, target: float) -> Row:
    truth, shape, baseline = RING(rho=0.05, sigma=1.0), (side, side), Baseline(side)
    rng, fit = np.random.default_rng(0), lambda x: jl.modified_whittle(model, x)
    ours = lambda: jl.monte_carlo(KEY, truth, shape, fit, count, progress=False)
    theirs = lambda: [baseline.fit(baseline.simulate(rng, 0.05)) for _ in range(500)]
    first = timed(ours, 1)
    for i in range(10):
        x = jl.simulate(jax.random.fold_in(KEY, i), truth, shape)
        expected = baseline.fit(np.asarray(x, float))
        fits = first.result.results
        assert_allclose(
            [fits.params["rho"][i], fits.params["sigma"][i], fits.stderr["rho"][i]],
            np.ravel(expected)[:3],
            atol=1e-5,
        )
    # Alternating the two keeps a drift of the machine's speed out of the ratio.
    library, loop = np.median([(seconds(ours), seconds(theirs)) for _ in range(5)], axis=0)
    work = f"Monte Carlo, modified Whittle, {side} x {side}" + (
        ", a user's density" if model is own_density else ""
    )
    if not jax.config.jax_enable_x64:
        work += ", float32"
    return Row(work, "NumPy/SciPy loop", library / count, loop / 500, target, first.compilation)


def modified() -> Iterator[Row]:
    for model in RING, own_density:
        yield ring_study(19, 30_000, model, 30)
        yield ring_study(64, 4_000, model, 6)
    jax.config.update("jax_enable_x64", False)
    # On a CPU no other kind of key is quicker than the default.
    single = [ring_study(19, 30_000, RING, 70), ring_study(64, 4_000, RING, 15)]
    jax.config.update("jax_enable_x64", True)
    yield from single


def floor() -> Iterator[Row]:
    least = lambda key: draws_and_ffts(key, 64)
    truth, fit = RING(rho=0.05, sigma=1.0), lambda x: jl.modified_whittle(RING, x)
    ours = lambda: jl.monte_carlo(KEY, truth, (64, 64), fit, 4_000, progress=False)
    theirs = lambda: jl.replicate(KEY, least, 4_000, progress=False)
    times = np.median([(seconds(ours), seconds(theirs)) for _ in range(8)][1:], axis=0) / 4_000
    yield Row("Monte Carlo, modified Whittle, 64 x 64", "its draws and five FFTs", *times, -1.1)


def debiased() -> Iterator[Row]:
    truth = EXPONENTIAL(length=LENGTH, sigma=1.0)
    # The peer takes the mean as known.
    estimates = jax.jit(lambda x: jl.debiased_whittle(EXPONENTIAL, x, trend="none").params)
    study = timed(lambda: jl.monte_carlo(KEY, truth, (64, 64), estimates, 512, progress=False), 3)
    theirs, expected = peer(
        "debiased_study", jl.simulate(jax.random.fold_in(KEY, 0), truth, (64, 64))
    )
    assert_allclose([values[0] for values in study.result.results.values()], expected, rtol=5e-3)
    name = "debiased-spatial-whittle"
    yield Row(
        "Monte Carlo, debiased Whittle, 64 x 64, estimates",
        name,
        study.seconds / 512,
        theirs,
        10,
        study.compilation,
    )

    field = timed(lambda: jl.simulate(KEY, truth, (512, 512)), 15)
    fit = timed(lambda: estimates(field.result))
    theirs, expected = peer("debiased_fit", field.result)
    assert_allclose(list(fit.result.values()), expected, rtol=5e-3)
    yield Row(
        "One debiased Whittle fit, 512 x 512, estimates",
        name,
        fit.seconds,
        theirs,
        5,
        fit.compilation,
    )

    roughness = lambda x: np.mean(np.diff(x, axis=0) ** 2) / 2
    for task, beside, target in ("debiased_field", name, 3), ("gstools_field", "GSTools", 100):
        theirs, drawn = peer(task, field.result)
        # GSTools sums 1,000 random waves, which leaves its variogram off by some percent.
        assert_allclose(
            [roughness(field.result), roughness(drawn)], 1 - np.exp(-1 / LENGTH), rtol=0.2
        )
        yield Row(
            "Exponential field, 512 x 512", beside, field.seconds, theirs, target, field.compilation
        )


def sandwich() -> Iterator[Row]:
    x = np.asarray(jl.simulate(KEY, EXPONENTIAL(length=LENGTH, sigma=1.0), (1024, 1024)))
    mask = clouds(x.shape)
    whole = timed(lambda: jl.debiased_whittle(EXPONENTIAL, x, mask=mask), 3)
    estimates = jax.jit(lambda x, mask: jl.debiased_whittle(EXPONENTIAL, x, mask=mask).params)
    bare = timed(lambda: estimates(x, mask), 3)
    assert abs(bare.result["length"] - LENGTH) < 4 * whole.result.stderr["length"]
    work = "One debiased Whittle fit, 1024 x 1024, a quarter under clouds"
    yield Row(work, "its estimates", whole.seconds, bare.seconds, -4, whole.compilation)


def kriging() -> Iterator[Row]:
    truth = EXPONENTIAL(length=LENGTH, sigma=1.0)
    sky = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((100, 100)), 3)
    x, mask = jl.simulate(KEY, truth, (100, 100)), sky > np.quantile(sky, 0.3)
    means = jax.jit(lambda spectrum, x, mask: jl.krige(spectrum, x, mask=mask).mean)
    ours = timed(lambda: means(truth, x, mask))
    theirs, expected = peer("pykrige_means", np.where(mask, x, np.nan))
    assert_allclose(ours.result[~mask], expected, atol=1e-5)
    yield Row(
        "Kriging means, 100 x 100, 30% missing",
        "PyKrige",
        ours.seconds,
        theirs,
        100,
        ours.compilation,
    )


def arma() -> Iterator[Row]:
    model = jl.models.arma(ar=[1], ma=[1])
    truth = model(ar=[0.6], ma=[0.3], sigma=1.0)
    series = jl.replicate(KEY, lambda key: jl.simulate(key, truth, 1024), 1000)
    fit = jax.jit(jax.vmap(lambda x: jl.whittle(model, x)))
    ours = timed(lambda: fit(series))
    theirs, expected = peer("statsmodels_arma", series[:100])
    # The two estimators differ by an end effect of order 1/n, which is small beside their error.
    found, errors = (
        np.hstack([part["ar"], part["ma"]])[:100]
        for part in (ours.result.params, ours.result.stderr)
    )
    assert np.sqrt(np.mean(((found - expected) / errors) ** 2)) < 0.25
    yield Row(
        "1,000 ARMA(1,1) series of 1,024, Whittle",
        "statsmodels",
        ours.seconds,
        1000 * theirs,
        100,
        ours.compilation,
    )


def large() -> Iterator[Row]:
    x, transform = jl.simulate(KEY, RING(rho=0.05, sigma=1.0), (4096, 4096)), jax.jit(jnp.fft.rfftn)
    ours, theirs = lambda: jl.modified_whittle(RING, x), lambda: transform(x)
    fit = timed(ours, 1)
    assert abs(fit.result.params["rho"] - 0.05) < 4 * fit.result.stderr["rho"]
    # The FFT's time doubles when fresh memory comes slowly, so the two take turns.
    times = np.median([(seconds(ours), seconds(theirs)) for _ in range(10)][1:], axis=0)
    work = "One modified Whittle fit, 4096 x 4096"
    yield Row(work, "one real FFT", *times, -6, fit.compilation)
    yield Row(
        f"{work}, peak memory",
        "the field",
        float(python(MEMORY)) / 1e6,
        x.nbytes / 1e6,
        -5,
        unit="MB",
    )


MEMORY = """
import re, jax, numpy as np, jaxlattice as jl
jax.config.update("jax_enable_x64", True)
status = lambda: open("/proc/self/status").read()
size = lambda name: 1024 * int(re.search(name + r":\\s*(\\d+)", status())[1])
rng, model = np.random.default_rng(0), jl.models.symmetric_ma(2)
jl.modified_whittle(model, rng.standard_normal((200, 200)))
before = size("VmRSS")
x = jax.numpy.asarray(rng.standard_normal((4096, 4096)))
jl.modified_whittle(model, x)
print(size("VmHWM") - before)
"""


def gradient() -> Iterator[Row]:
    x = jl.simulate(KEY, RING(rho=0.05, sigma=1.0), (256, 256))
    influence = jax.jit(jax.grad(lambda x: jl.modified_whittle(RING, x).params["rho"]))
    ours, fit = timed(lambda: influence(x), 50), timed(lambda: jl.modified_whittle(RING, x), 50)
    moved = [jl.modified_whittle(RING, x + step * x**3).params["rho"] for step in (1e-5, -1e-5)]
    assert_allclose((ours.result * x**3).sum(), (moved[0] - moved[1]) / 2e-5, rtol=1e-5)
    yield Row(
        "Gradient in the data, 256 x 256",
        "the fit",
        ours.seconds,
        fit.seconds,
        -3,
        ours.compilation,
    )


GROUPS = {
    group.__name__: group
    for group in (
        *(likelihood_speed.gpboost, likelihood_speed.evaluation, likelihood_speed.memory),
        *(likelihood_speed.study, modified, floor, debiased, sandwich, kriging),
        *(kriging_speed.large_kriging, arma, large, gradient),
        *(everyday.small_fits, everyday.second_shape, everyday.six_rasters, first_calls.start),
    )
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; default: all")
    parser.add_argument(
        "--peers", default=rows.PEER_PYTHON, help="the Python that has peer-requirements.txt"
    )
    options = parser.parse_args()
    rows.PEER_PYTHON = options.peers
    print(
        "| Work | jaxlattice | Beside | Ratio | Target | Compilation |\n|---|---|---|---|---|---|"
    )
    for name in options.groups or GROUPS:
        for row in GROUPS[name]():
            print(describe(row), flush=True)
