"""What is lowered for CUDA has none of the CPU's tunings, and gives the CPU's results."""

import functools
import re

import jax
import numpy as np
import pytest
import reference as ref
from jax import lax
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.numerics.linalg import inverse_and_log_determinant, solve_positive

# Inside this, JAX uses no trace that was made outside it.
another_trace = functools.partial(jax.make_user_context(False), True)
MODEL = jl.models.exponential(2)
X = ref.dependent_field(37, 30)
MASK = ref.blobs(X.shape, 1.5, 0.2)


def lowered(platform, fn, *arguments):
    return jax.jit(fn).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("fn", [inverse_and_log_determinant, lambda a: solve_positive(a, a)])
def test_only_a_cpu_factorises_a_batch_one_matrix_at_a_time(fn):
    def operands(platform):
        text = lowered(platform, jax.vmap(fn), np.ones((5, 7, 7)))
        return set(re.findall(r"potrf.*: \(tensor<(\S+)xf64>", text))

    assert (operands("cpu"), operands("cuda")) == ({"7x7"}, {"5x7x7"})


def test_only_a_cpu_draws_through_a_conditional():
    spectrum = jl.models.symmetric_ma(2)(rho=0.1, sigma=1.0)
    draw = lambda key: jl.simulate(key, spectrum, (5, 4))
    for word in "optimization_barrier", "complex":
        assert word in lowered("cpu", draw, ref.KEY)
        assert word not in lowered("cuda", draw, ref.KEY)


def test_cuda_kriges_in_large_chunks():
    spectrum, mask = MODEL(length=3.0, sigma=1.0), ref.blobs((200, 190), 3, 0.2)
    text = lowered("cuda", lambda x: jl.krige(spectrum, x, mask=mask, draws=0), np.ones(mask.shape))
    assert set(re.findall(r"tensor<32x32x(\d+)xf64>", text)) - {"1"} == {"16384"}


@pytest.mark.extended
@pytest.mark.parametrize(
    "work",
    [
        lambda: jl.krige(MODEL(length=3.0, sigma=1.0), X, mask=MASK, draws=16),
        lambda: jl.vecchia(MODEL, X, mask=MASK, neighbours=8),
        lambda: jax.vmap(lambda x: jl.maximum_likelihood(MODEL, x))(
            X[:36].reshape(3, 12, 30)[..., :7]
        ),
        lambda: jl.simulate(ref.KEY, MODEL(length=3.0, sigma=1.0), (9, 8)),
    ],
    ids=["krige", "vecchia", "maximum_likelihood", "simulate"],
)
def test_an_accelerators_branches_give_the_results_of_the_cpus(work, monkeypatch):
    expected, taken = work(), []

    def take_default(*arguments, default, cpu):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(lax, "platform_dependent", take_default)
    with another_trace():
        found = work()
    assert taken
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6, atol=1e-9), found, expected)
