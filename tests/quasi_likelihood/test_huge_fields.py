"""A huge field's sums run over a quadrant. A lower threshold makes a small field's do so."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxlattice as jl
from jaxlattice.lattice.frequencies import Quadrant
from jaxlattice.quasi_likelihood import problem as whittle_problem
from jaxlattice.statistics.intake import take_statistics
from jaxlattice.trends.design import take_field_and_trend
from jaxlattice.trends.least_squares import detrend

# Inside this, JAX uses no trace that was made outside it.
another_trace = functools.partial(jax.make_user_context(False), True)


def shrink(patch):
    patch.setattr(whittle_problem, "_HUGE", 0)
    patch.setattr(whittle_problem, "MOST_FREQUENCIES", 0)


def unmirrored(model):
    return dataclasses.replace(model, family=dataclasses.replace(model.family, mirrored=False))


RANGES = {"rho": jl.Interval(-1, 1), "sigma": jl.Positive()}


@jl.from_density(ndim=2, params=RANGES, scale="sigma")
def zero_at_zero(freq, rho, sigma):
    return sigma**2 * (1 + rho * jnp.cos(freq[0])) * (2 - jnp.cos(freq[0]) - jnp.cos(freq[1]))


@pytest.mark.parametrize(
    ("model", "trend"),
    [
        (jl.models.symmetric_ma(2), "constant"),
        pytest.param(jl.models.sar(2), "none", marks=pytest.mark.extended),
        pytest.param(unmirrored(jl.models.sar(2)), "constant", marks=pytest.mark.extended),
        pytest.param(zero_at_zero, "linear", marks=pytest.mark.slow),
    ],
)
def test_a_huge_fields_fit_is_the_usual_fit(model, trend, monkeypatch):
    # Dependence this strong makes the fit take the branch that corrects its errors.
    truth = jl.models.symmetric_ma(2)(rho=0.2, sigma=3)
    x = jl.simulate(ref.KEY, truth, (71, 66)) + 50 * (trend != "none")
    fit = lambda: jl.modified_whittle(model, x, max_lag=4, trend=trend)
    expected = jax.jit(lambda: fit())()
    shrink(monkeypatch)
    with another_trace():
        found = jax.jit(lambda: fit())()
    for this, that in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(this, that, 1e-8, 1e-16)


@pytest.mark.parametrize(
    ("model", "trend"),
    [
        (jl.models.white_noise(2), "constant"),
        (jl.models.white_noise(3), "none"),
        (unmirrored(jl.models.white_noise(2)), "constant"),
        (unmirrored(jl.models.white_noise(2)), "none"),
        (jl.models.fractional(2), "constant"),
    ],
)
def test_a_huge_fields_list_has_the_truncated_periodogram(model, trend, monkeypatch):
    shrink(monkeypatch)
    # No huge field is short enough for the matrices.
    monkeypatch.setattr(whittle_problem, "suits_matrices", lambda *_: False)
    shape, lags = {2: ((67, 50), (3, 4)), 3: ((26, 25, 51), (1, 1, 2))}[model.ndim]
    x = ref.dependent_field(*shape) + 1

    def both():
        data = take_statistics(x, trend)
        problem = whittle_problem.WhittleProblem(model, data.detrended, data.design)
        assert isinstance(problem.half, Quadrant) == model.family.mirrored
        plain = jl.truncated_periodogram(x, lags, trend=trend)[..., :26] / problem.unit**2
        return problem.truncated_periodogram(lags), problem.half.flatten(plain)

    assert_allclose(*jax.jit(both)(), atol=1e-13)


@pytest.mark.extended
def test_a_huge_fields_gradient_never_meets_the_density_at_zero(monkeypatch):
    shrink(monkeypatch)
    x, direction = ref.noise(23, 18), ref.noise(23, 18, seed=1)
    rho = jax.jit(lambda x: jl.whittle(zero_at_zero, x).params["rho"])
    assert not zero_at_zero.family.poles
    expected = ref.slopes(lambda step: rho(x + step * direction), [0.0])
    assert_allclose(np.sum(jax.jit(jax.grad(rho))(x) * direction), expected, 1e-5)


def test_one_wild_cell_costs_the_periodogram_no_digits_in_float32(monkeypatch):
    monkeypatch.setattr(whittle_problem, "_HUGE", 0)
    x = ref.noise(305, 301)
    x[7, 9] = 1e5
    with jax.enable_x64(False):
        field, design = take_field_and_trend(x, "constant")
        model = unmirrored(jl.models.white_noise(2))
        problem = lambda: whittle_problem.WhittleProblem(model, detrend(field, design), design)
        found = np.asarray(jax.jit(lambda: problem().periodogram())())
    expected = (
        abs(np.fft.rfft2(field.values.astype(float))).ravel() ** 2 / x.size / (2 * np.pi) ** 2
    )
    assert_allclose(found[1:], expected[1:], 2e-5)


def test_a_huge_map_is_whitened_to_its_innovations():
    noise, model = ref.noise(2048, 2049), jl.models.symmetric_ma(2)
    x = 0.95 * noise + 0.05 * ndimage.uniform_filter(noise, 3, mode="wrap") * 9
    assert_allclose(jl.residuals(model(rho=0.05, sigma=1), x, trend="none"), noise, atol=1e-12)
