"""The likelihood's rows of speed.py: beside GPBoost, and on large fields."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose
from rows import LENGTH, Row, peer, python
from timing import seconds, timed
from workloads import clouds

import jaxlattice as jl

MODEL = jl.models.exponential(2) + jl.models.white_noise(2)
TRUTH = {"length": 10.0, "sigma_1": 1.0, "sigma_2": 0.3}

FRESH_FITS = """
import json, re, time, jax, numpy as np, jaxlattice as jl
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
x, times = np.load({path!r}), []
for _ in range({calls}):
    start = time.perf_counter()
    fit = jl.{estimator}(jl.models.exponential(2) + jl.models.white_noise(2), x)
    found = [[float(value) for value in part.values()] for part in (fit.params, fit.stderr)]
    times.append(time.perf_counter() - start)
assert fit.converged
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([times, peak, *found]))
"""


def field(side: int) -> np.ndarray:
    return np.asarray(jl.simulate(jax.random.key(0), MODEL(**TRUTH), (side, side)))


def fresh_fits(estimator: str, x: np.ndarray, calls: int) -> list[np.ndarray]:
    """Return a new process's time for each call, its peak memory, the estimates and errors."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "x.npy"))
        np.save(path, x)
        code = FRESH_FITS.format(path=path, calls=calls, estimator=estimator)
        return list(map(np.array, json.loads(python(code))))


def gpboost() -> Iterator[Row]:
    whole = field(256)
    cloudy = np.where(clouds(whole.shape), whole, np.nan)
    for label, x, target in ("complete", whole, 200), ("a quarter under clouds", cloudy, 20):
        theirs, (values, errors) = peer("gpboost_fit", x)
        # It gives the nugget's variance, the field's, and the length.
        expected = np.r_[values[2], np.sqrt(values[1::-1])]
        expected_errors = errors[::-1] / np.r_[1, 2 * expected[1:]]
        for estimator in "fit", "vecchia":
            times, _, found, found_errors = fresh_fits(estimator, x, 6)
            assert (abs(found - expected) < found_errors / 2).all()
            assert_allclose(found_errors, expected_errors, rtol=0.1)
            work = f"`{estimator}`, exponential plus nugget, 256 x 256, {label}"
            yield Row(work, "GPBoost", np.median(times[1:]), theirs, target)
            yield Row(f"{work}, first call", "GPBoost", times[0], theirs, 5)


def study() -> Iterator[Row]:
    model, key, shape = jl.models.exponential(2), jax.random.key(0), (64, 64)
    truth, fit = model(length=LENGTH, sigma=1.0), lambda x: jl.fit(model, x)
    ours = timed(lambda: jl.monte_carlo(key, truth, shape, fit, 64, progress=False), 3)
    fields = [jl.simulate(jax.random.fold_in(key, i), truth, shape) for i in range(5)]
    theirs, lengths = peer("gpboost_study", np.array(fields))
    # GPBoost always fits a nugget too.
    fits = ours.result.results
    assert (abs(fits.params["length"][:5] - lengths) < fits.stderr["length"][:5]).all()
    work = "Monte Carlo, `fit`, exponential, 64 x 64"
    yield Row(work, "GPBoost", ours.seconds / 64, theirs, 100, ours.compilation)


def evaluation() -> Iterator[Row]:
    logliks = [jl.likelihood(MODEL, field(side)) for side in (2048, 256)]
    # For each cell the two fields are about equally likely.
    assert_allclose(logliks[0](**TRUTH) / 64, logliks[1](**TRUTH), rtol=0.02)
    times = [[seconds(lambda f=f: f(**TRUTH)) for f in logliks] for _ in range(50)]
    yield Row("A call of `likelihood`, 2048 x 2048", "256 x 256", *np.median(times, axis=0), -2)


def memory() -> Iterator[Row]:
    whole = field(4096)
    scattered = np.random.default_rng(0).random(whole.shape) > 0.3
    masks = {
        "complete": True,
        "under clouds": clouds(whole.shape),
        "30% missing at random": scattered,
    }
    for label, mask in masks.items():
        (time,), peak, found, errors = fresh_fits("fit", np.where(mask, whole, np.nan), 1)
        assert (abs(found - list(TRUTH.values())) < 4 * errors).all()
        work = f"`fit`, 4096 x 4096, {label}: peak memory, in a first call of {time:.0f} s"
        yield Row(work, "the field", peak / 1e6, whole.nbytes / 1e6, -22, unit="MB")
