"""A GPU beside the same machine's CPU: `python -m pytest -m gpu tests/gpu`.

It needs only the base dependencies and pytest. With `--on-cpu` it runs small, on two CPU devices.
Most of the time goes to compiling, so a pool of processes works ahead of the tests.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import cases
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl

pytestmark = [pytest.mark.gpu, pytest.mark.parametrize("precision", ["float32", "float64"])]

# For arrays with no standard error, as a share of their root mean square. These are the default
# tolerances of kriging's solver, times a hundred.
TOLERANCE = {"float32": 1e-2, "float64": 1e-6}
# In standard errors. Rounding may stop a search in float32 a thirtieth from the minimum.
MOVE = {"float32": 0.05, "float64": 1e-4}


@pytest.fixture(scope="module")
def jobs(request, tmp_path_factory):
    """The future of each selected test's work, by its case and precision."""
    small = request.config.getoption("--on-cpu")
    if not small and jax.default_backend() != "gpu":
        pytest.exit("JAX finds no GPU. With --on-cpu the same code runs small on a CPU.", 1)
    print("\nDevice:", jax.devices()[0].device_kind)
    workers, context = min(os.cpu_count(), 12), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, cases.start_worker, (small,)) as pool:
        futures = {}
        for test in request.session.items:
            if test.module is request.module:
                name, precision = map(test.callspec.params.get, ["name", "precision"])
                work = (
                    (cases.on_both, name) if name else (cases.resumed, tmp_path_factory.mktemp("s"))
                )
                futures[name, precision] = pool.submit(*work, precision, small)
        yield futures
        pool.shutdown(cancel_futures=True)


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_estimates_agree(jobs, name, precision):
    cpu, gpu = jobs[name, precision].result()
    assert gpu.cov.dtype == precision
    # Among many fits, rounding may take one over the threshold of a status.
    assert np.mean(cpu.status != gpu.status) <= 0.01
    sound = np.isin([cpu.status, gpu.status], [jl.Status.OK, jl.Status.UNRELIABLE_ERRORS]).all(0)
    assert np.mean(sound) > 0.7
    for parameter, error in cpu.stderr.items():
        moves = (gpu.params[parameter] - cpu.params[parameter]) / error
        assert np.abs(moves[sound]).max() < MOVE[precision]
        assert_allclose(gpu.stderr[parameter][sound], error[sound], rtol=MOVE[precision])


@pytest.mark.parametrize("name", cases.PREDICTORS)
def test_predictions_agree(jobs, name, precision):
    cpu, gpu = jobs[name, precision].result()
    assert gpu.mean.dtype == precision
    assert cpu.status == gpu.status == 0
    gaps = cpu.variance > 0
    assert gaps.any()
    assert np.abs((gpu.mean - cpu.mean)[gaps] / np.sqrt(cpu.variance[gaps])).max() < MOVE[precision]
    # The simulated fields behind an iterated variance are solved to a thousandth.
    rounding = 1e-2 if name == "iterative kriging" else 0
    assert_allclose(gpu.variance, cpu.variance, rtol=max(MOVE[precision], rounding))


@pytest.mark.parametrize("name", cases.SIMULATORS | cases.STATISTICS | cases.GRADIENTS)
def test_arrays_agree(jobs, name, precision):
    cpu, gpu = map(jax.tree.leaves, jobs[name, precision].result())
    for expected, found in zip(cpu, gpu, strict=True):
        size = np.std(expected) if expected.size > 2 else np.abs(expected).min()
        assert found.dtype == precision
        assert size > 0
        assert_allclose(found, expected, rtol=0, atol=TOLERANCE[precision] * size, equal_nan=False)


def test_the_gpu_resumes_a_checkpoint_of_the_cpu(jobs, precision):
    saved, resumed = jobs[None, precision].result()
    assert_array_equal(resumed[:40], saved)
    assert len(np.unique(resumed[np.isfinite(resumed)])) == 64
