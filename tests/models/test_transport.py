import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import advection_diffusion


def advected(shape, velocity, diffusion, damping, seed=0):
    """Step the equation on a larger torus, with no blending of aliases, and cut a piece out."""
    rng, torus = np.random.default_rng(seed), [side + 51 for side in shape[:-1]]
    waves = np.stack(ref.frequencies(torus), -1)
    step = np.exp(-damping - diffusion * (waves**2).sum(-1) - 1j * waves @ velocity)
    frames = [np.zeros(torus)]
    for _ in range(100 + shape[-1]):
        carried = np.fft.ifftn(np.fft.fftn(frames[-1]) * step).real
        frames.append(carried + rng.standard_normal(torus))
    return np.stack(frames[-shape[-1] :], -1)[tuple(map(slice, shape))]


def test_the_density_equals_its_formula():
    a, b, time = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 9))
    spectrum = advection_diffusion(3)(velocity=[1.3, -0.4], diffusion=0.2, damping=0.1, sigma=2)
    step = np.exp(-0.1 - 0.2 * (a**2 + b**2) - 1j * (1.3 * a - 0.4 * b))
    expected = 4 / abs(1 - step * np.exp(-2j * time)) ** 2 / (2 * np.pi) ** 3
    assert_allclose(spectrum.density((a, b + 2 * np.pi, 2 * time)), expected, rtol=1e-7)


def test_a_whole_velocity_with_no_diffusion_is_an_autoregression_on_a_slant():
    spectrum = advection_diffusion(2)(velocity=[-2], diffusion=1e-12, damping=0.5, sigma=1)
    expected = np.zeros((9, 5))
    expected[[8, 6, 4, 2, 0], range(5)] = np.exp(-0.5 * abs(np.arange(-2, 3))) / (1 - np.exp(-1))
    assert_allclose(spectrum.autocovariance((4, 2)), expected, atol=1e-6)


@pytest.mark.extended
def test_jit_vmap_grad_and_float32():
    def covariances(v):
        spectrum = advection_diffusion(2)(velocity=v[0], diffusion=v[1], damping=v[2], sigma=1.0)
        return spectrum.autocovariance((2, 1)).ravel()

    values = np.array([[0.7, 0.3, 0.6], [0, 0.1, 0.8]])
    expected = [ref.slopes(covariances, row).T for row in values]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(covariances)))(values), expected, atol=1e-7)
    with jax.enable_x64(False):
        single = covariances(values[0])
    assert_allclose(single, covariances(values[0]), atol=1e-5)


@pytest.mark.extended
def test_a_fast_drift_is_recovered():
    fit = jl.fit(advection_diffusion(2), advected((45, 40), [-4.6], 0.4, 0.3))
    assert fit.converged
    assert (abs(ref.flat(fit.params) - [-4.6, 0.4, 0.3, 1]) < 3 * ref.flat(fit.stderr)).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jl.fit, jl.debiased_whittle])
def test_the_velocity_of_a_cube_is_recovered(estimator):
    fit = estimator(advection_diffusion(3), advected((48, 48, 40), [1.3, -0.6], 0.3, 0.15))
    print(fit.summary())
    assert fit.converged
    assert (abs(fit.params["velocity"] - np.array([1.3, -0.6])) < 3 * fit.stderr["velocity"]).all()
