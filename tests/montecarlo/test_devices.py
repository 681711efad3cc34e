import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference as ref
import sharded_study
from numpy.testing import assert_allclose
from reference import KEY

import jaxlattice as jl
from jaxlattice.models import arma, car, symmetric_ma

MODEL = symmetric_ma(2)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.extended
def test_four_devices_give_the_results_of_one(tmp_path, processes):
    port, children = str(free_port()), []
    try:
        for rank in range(processes):
            # Each process names its own folder, as if the hosts shared no disk.
            files = [tmp_path / f"{rank}.npz", tmp_path / f"checkpoint{rank}"]
            cluster = [port, str(rank)] if processes > 1 else []
            children.append(
                subprocess.Popen([sys.executable, sharded_study.__file__, *files, *cluster])
            )
        expected = sharded_study.results()
        assert [child.wait(300) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
            child.wait()
    for rank in range(processes):
        with np.load(tmp_path / f"{rank}.npz") as found:
            for name, value in expected.items():
                assert_allclose(found[name], value, rtol=1e-9, atol=1e-12)


def faults_on_cuda(fn, *arguments):
    text = jax.jit(fn).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    # By default a GPU would keep ten bits of each factor of a product.
    is_rough = lambda line: re.search("dot_general|convolution", line) and "HIGHEST" not in line
    return [
        line for line in text.splitlines() if re.search("callback|lapack", line) or is_rough(line)
    ]


def total(tree):
    return sum(leaf.sum() for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f")


X = ref.dependent_field(9, 8)
MIXED = arma(ar=[(1, 0), (0, 1)], ma=[(1, 1), (-1, -1)])
ON_CUDA = {
    "moving average": lambda t: jl.simulate(KEY, MODEL(rho=t, sigma=1.0), (9, 8), innovations="t"),
    "torus": lambda t: jl.simulate(KEY, car(2)(rho=[t, t], sigma=1.0), (9, 8)),
    "whittle": lambda t: jl.whittle(MIXED, X + t * X**2, taper="cosine", trend="linear"),
    "modified": lambda t: jl.modified_whittle(MODEL, X + t * X**2, initial=jl.GridSearch()),
    "least squares": lambda t: jl.weighted_least_squares(MODEL, X + t * X**2, loss="robust"),
    "Yule-Walker": lambda t: jl.yule_walker(arma(ma=[(1, 0)]), X + t * X**2),
    "likelihood": lambda t: jl.maximum_likelihood(MODEL, X + t * X**2),
    "long series": lambda t: jl.fit(arma(ar=[1]), X.ravel() + t * X.ravel() ** 2),
    "Vecchia": lambda t: jl.vecchia(car(2), X + t * X**2, mask=X + t < 1, neighbours=4),
    "a likelihood to call": lambda t: jl.likelihood(car(2), X, method="vecchia")(
        rho=[t, t], sigma=1
    ),
    "debiased": lambda t: jl.debiased_whittle(jl.models.matern(2), X + t * X**2, mask=X < 1),
    "kriging": lambda t: jl.krige(jl.models.exponential(2)(length=t, sigma=1.0), X, mask=X < 1),
    "study": lambda t: (
        jl.monte_carlo(
            KEY, MODEL(rho=t, sigma=1.0), (9, 8), lambda x: jl.modified_whittle(MODEL, x), 9
        ).bias
    ),
}


@pytest.mark.parametrize("name", ON_CUDA)
@pytest.mark.extended
def test_values_and_gradients_lower_for_cuda_without_callbacks_or_rough_products(name):
    assert not faults_on_cuda(jax.value_and_grad(lambda t: total(ON_CUDA[name](t))), 0.1)


def test_a_callback_or_a_rough_product_would_be_found():
    assert faults_on_cuda(lambda a: a @ a, np.eye(3))
    # Without a GPU, JAX refuses to lower a callback for CUDA at all.
    with pytest.raises(ValueError, match="platform"):
        faults_on_cuda(
            lambda t: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), t.dtype), t), 0.1
        )


@pytest.mark.extended
def test_a_float32_study_agrees_with_a_float64_one():
    def figures(double):
        with jax.enable_x64(double):
            fit = lambda x: jl.modified_whittle(MODEL, x)
            study = jl.monte_carlo(
                KEY, MODEL(rho=0.1, sigma=1), (19, 19), fit, 4000, progress=False
            )
            assert study.results.cov.dtype == ("float64" if double else "float32")
            assert (study.results.status == jl.Status.NOT_CONVERGED).sum() == 0
            frame = study.to_frame()
            return frame[["bias", "std"]].to_numpy(), frame[["bias_se", "std_se"]].to_numpy()

    (single, error), (double, _) = figures(False), figures(True)
    assert (abs(single - double) < 4 * np.sqrt(2) * error).all()
