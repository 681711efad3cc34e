"""The rows of speed.py for kriging large fields under clouds."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from likelihood_speed import TRUTH, field
from rows import Row, peer, python
from workloads import clouds

FRESH_KRIGING = """
import json, re, time, jax, numpy as np, jaxlattice as jl
jax.config.update("jax_enable_x64", True)
x, times = np.load({path!r}), []
spectrum = (jl.models.exponential(2) + jl.models.white_noise(2))(**{truth})
for _ in range({calls}):
    start = time.perf_counter()
    found = jax.block_until_ready(jl.krige(spectrum, x))
    times.append(time.perf_counter() - start)
assert found.converged
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
np.save({path!r}, [np.asarray(part)[np.isnan(x)] for part in (found.mean, found.variance)])
print(json.dumps([times, peak]))
"""


def fresh_kriging(x: np.ndarray, calls: int) -> tuple[list[float], int, np.ndarray]:
    """Return a new process's time for each call, its peak memory, and the means and variances."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "x.npy"))
        np.save(path, x)
        times, peak = json.loads(python(FRESH_KRIGING.format(path=path, calls=calls, truth=TRUTH)))
        return times, peak, np.load(path)


def cloudy(side: int) -> tuple[np.ndarray, np.ndarray]:
    whole, seen = field(side), clouds((side, side))
    return np.where(seen, whole, np.nan), whole[~seen]


def large_kriging() -> Iterator[Row]:
    x, truth = cloudy(512)
    theirs, (their_mean, _) = peer("gpboost_prediction", x)
    times, _, (mean, _) = fresh_kriging(x, 6)
    ours, other = (np.sqrt(np.mean((truth - found) ** 2)) for found in (mean, their_mean))
    assert ours <= other
    work = f"`krige` with variances, 512 x 512, a quarter under clouds, RMSE {ours:.4f}"
    yield Row(work, f"GPBoost, RMSE {other:.4f}", np.median(times[1:]), theirs, 5)
    yield Row("The same, first call", "GPBoost", times[0], theirs, 2)

    x, truth = cloudy(4096)
    (time,), peak, (mean, variance) = fresh_kriging(x, 1)
    assert abs(np.mean((truth - mean) ** 2 / variance) - 1) < 0.02
    work = f"`krige`, 4096 x 4096, under clouds: peak memory, in a first call of {time:.0f} s"
    yield Row(work, "the field", peak / 1e6, x.nbytes / 1e6, -29, unit="MB")
