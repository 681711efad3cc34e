"""Sums over one quadrant of the frequencies, beside those over half of them."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.lattice.frequencies import Quadrant
from jaxlattice.quasi_likelihood.problem import WhittleProblem
from jaxlattice.statistics.intake import take_statistics

M = jl.models
LEANING = M.arma(ar=[(1, 1)])
MODELS = [
    *(M.white_noise(2), M.symmetric_ma(3), M.spacetime_ma(3), M.sar(2), M.car(2)),
    *(M.separable_ar(2), M.sar(2) + M.white_noise(2), LEANING, LEANING + M.white_noise(2)),
    M.separable(M.sar(2), M.arma(ar=[1], ma=[1])),
    M.separable(LEANING, M.arma(ar=[1])),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_model_is_called_mirrored_only_if_its_covariances_are(model):
    layout = model.layout
    params = layout.unpack(layout.constrain(np.linspace(0.2, 0.6, layout.size)))
    covariances = jax.jit(lambda params: model.bind(params).autocovariance(2))(params)
    assert np.isfinite(covariances).all()
    flips = (np.flip(covariances, axis) for axis in range(model.ndim))
    assert model.family.mirrored == all(np.allclose(covariances, flip) for flip in flips)


@given(shape=st.sampled_from([(7,), (2, 2), (6, 3), (3, 4, 5)]), skip_zero=st.booleans())
def test_a_mean_over_the_quadrant_is_that_over_all_frequencies(shape, skip_zero):
    x = np.random.default_rng(shape).standard_normal(shape)
    even = lambda freq: sum((axis + 1) * np.cos(own) ** 3 for axis, own in enumerate(freq))
    terms = np.abs(np.fft.fftn(x)) ** 2 * even(jl.fourier_frequencies(shape))
    quadrant = Quadrant(shape, skip_zero)
    listed = quadrant.flatten(np.abs(np.fft.rfftn(x)) ** 2) * even(quadrant.frequencies())
    assert_allclose(listed @ quadrant.weights(), terms.ravel()[skip_zero:].mean(), atol=1e-12)


@pytest.mark.parametrize("shape", [(12, 9), (5, 140)], ids=["by matrices", "by FFT"])
def test_the_moments_are_the_same_on_a_field_that_leans_one_way(shape):
    noise = np.random.default_rng(shape).standard_normal(np.add(shape, 1))
    x, model = noise[1:, 1:] + 0.9 * noise[:-1, :-1], M.sar(2)
    unknown = dataclasses.replace(model, family=dataclasses.replace(model.family, mirrored=False))

    @jax.jit
    def moments(model, x):
        data = take_statistics(x, "constant")
        problem = WhittleProblem(model, data.detrended, data.design)
        assert isinstance(problem.half, Quadrant) == model.family.mirrored
        powers = problem.periodogram(), problem.truncated_periodogram((3, 4))
        return [problem.sampled.moments(np.array([0.2, -0.1, 1.3]), power) for power in powers]

    for ours, theirs in zip(
        *(jax.tree.leaves(moments(m, x)) for m in (model, unknown)), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


def test_a_density_from_an_fft_keeps_the_list_on_which_its_rounding_is_judged():
    model = M.separable(M.squared_exponential(1), M.arma(ar=[1]))
    data = take_statistics(np.random.default_rng(0).standard_normal((8, 6)), "constant")
    given = data.detrended, data.design
    weights = jax.eval_shape(lambda: WhittleProblem(model, *given).sampled.weights)
    assert model.family.mirrored and weights.shape == (8 * 4,)
