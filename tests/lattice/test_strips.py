"""Large fields go through strips. Here the strips are made small, so that small fields do."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxlattice as jl
from jaxlattice.fitting import whittle_problem
from jaxlattice.lattice import strips
from jaxlattice.lattice.frequencies import HalfSpectrum, Quadrant
from jaxlattice.lattice.trends import take_field_and_trend
from jaxlattice.spectral.pairs import lagged_products, torus_products

# Inside this, JAX uses no trace that was made outside it.
another_trace = functools.partial(jax.make_user_context(False), True)


def shrink(patch, entries):
    for name, value in {"_STRIP": entries, "_FEWEST": 2, "_SHORTEST": 2}.items():
        patch.setattr(strips, name, value)
    patch.setattr(whittle_problem, "_HUGE", 0)
    patch.setattr(whittle_problem, "MOST_FREQUENCIES", 0)


def unmirrored(model):
    return dataclasses.replace(model, family=dataclasses.replace(model.family, mirrored=False))


@pytest.mark.parametrize(("kind", "entries"), [(HalfSpectrum, 15), (Quadrant, 10)])
@given(st.lists(st.integers(6, 9), min_size=2, max_size=3).map(tuple), st.booleans())
def test_strips_count_each_frequency_once(kind, entries, shape, skip_zero):
    power = ref.periodogram(ref.noise(*shape))
    wave = lambda freq: 4 + sum(jnp.cos(axis * (k + 1)) for k, axis in enumerate(freq))
    expected = (power / wave(ref.frequencies(shape))).ravel()[int(skip_zero) :].mean()
    half = kind(shape, skip_zero)
    ratio = lambda freq, weights, power: (weights * power / wave(freq)).sum()
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch, entries)
        own, listed = strips.Strips(half), half.flatten(power[..., : shape[-1] // 2 + 1])
        assert own.are_worthwhile
        total, waves = jax.jit(lambda: (own.sum(ratio, listed), own.listed(wave)))()
    assert_allclose([total, (half.weights() * listed / waves).sum()], expected, 1e-12)


def test_only_arithmetic_is_done_again_for_each_strip():
    suit = strips.Strips(HalfSpectrum((4096, 4096), True)).suit
    assert suit(lambda freq: 1 / (3 - jnp.cos(freq[0]) - jnp.cos(freq[1])))
    assert not suit(lambda freq: 2 + jnp.cos(freq[0] + freq[1]))


@pytest.mark.parametrize(
    ("shape", "max_lag"),
    [((41,), (5,)), ((67, 50), (3, 4)), ((9, 33), (0, 4)), ((26, 25, 49), (1, 1, 2))],
)
def test_lagged_products_from_a_transform_without_padding(shape, max_lag, monkeypatch):
    shrink(monkeypatch, 64)
    x = ref.dependent_field(*shape)
    on_torus = lambda x: torus_products(jnp.fft.rfftn(x), shape, max_lag)
    found = jax.jit(lambda x: lagged_products(x, max_lag, on_torus(x)))(x)
    assert_allclose(found / x.size, ref.covariances(x, max_lag, unbiased=False), atol=1e-12)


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
def test_a_fit_in_strips_is_the_fit_on_one_list(model, trend, monkeypatch):
    # Dependence this strong makes the fit take the branch that corrects its errors.
    truth = jl.models.symmetric_ma(2)(rho=0.2, sigma=3)
    x = jl.simulate(ref.KEY, truth, (71, 66)) + 50 * (trend != "none")
    fit = lambda: jl.modified_whittle(model, x, max_lag=4, trend=trend)
    expected = jax.jit(lambda: fit())()
    shrink(monkeypatch, 300)
    sums, original = [], strips.Strips.sum
    monkeypatch.setattr(strips.Strips, "sum", lambda *given: sums.append(1) or original(*given))
    with another_trace():
        found = jax.jit(lambda: fit())()
    assert sums
    for this, that in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(this, that, 1e-8, 1e-16)


def huge_problem(model, x, trend, max_lag):
    problem = whittle_problem.WhittleProblem(model, *take_field_and_trend(x, trend))
    problem.share_lags(max_lag)
    return problem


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
def test_shared_lags_give_the_truncated_periodogram(model, trend, monkeypatch):
    shrink(monkeypatch, 300)
    # No huge field is short enough for the matrices.
    monkeypatch.setattr(whittle_problem, "suits_matrices", lambda *_: False)
    shape, lags = {2: ((67, 50), (3, 4)), 3: ((26, 25, 51), (1, 1, 2))}[model.ndim]
    x = ref.dependent_field(*shape) + 1

    def both():
        problem = huge_problem(model, x, trend, lags)
        assert problem._on_torus is not None
        assert isinstance(problem.half, Quadrant) == model.family.mirrored
        plain = jl.truncated_periodogram(x, lags, trend=trend)[..., :26] / problem.unit**2
        return problem.truncated_periodogram(lags), problem.half.flatten(plain)

    assert_allclose(*jax.jit(both)(), atol=1e-13)


@pytest.mark.parametrize("trend", ["constant", pytest.param("none", marks=pytest.mark.extended)])
def test_short_lags_put_the_start_at_the_minimum_unless_they_mislead(trend, monkeypatch):
    shrink(monkeypatch, 3000)
    model = jl.models.symmetric_ma(2)
    x = jl.simulate(ref.KEY, model(rho=0.02, sigma=1), (330, 320))

    @jax.jit
    def decrements(distortion):
        problem = huge_problem(model, x, trend, (20, 20))
        power, problem._on_torus = problem.periodogram(), problem._on_torus * distortion
        near = problem.starts(power, {})[0]
        problem._on_torus = None
        rough = problem.starts(power, {})[0]
        return [problem.profile.objective(start, power).decrement for start in (near, rough)]

    near, rough = decrements(np.ones((41, 41)))
    # A thousandth of a standard error.
    assert near * x.size / 2 < 1e-6 < rough * x.size / 2
    misled, rough = decrements(np.where(np.arange(41 * 41).reshape(41, 41) == 840, 1.0, -1.0))
    assert misled == rough


@pytest.mark.extended
def test_a_gradient_in_strips_never_meets_the_density_at_zero(monkeypatch):
    shrink(monkeypatch, 60)
    x, direction = ref.noise(23, 18), ref.noise(23, 18, seed=1)
    rho = jax.jit(lambda x: jl.whittle(zero_at_zero, x).params["rho"])
    assert not zero_at_zero.family.poles
    expected = ref.slopes(lambda step: rho(x + step * direction), [0.0])
    assert_allclose(np.sum(jax.jit(jax.grad(rho))(x) * direction), expected, 1e-5)


def test_one_wild_cell_costs_the_shared_transform_no_digits_in_float32(monkeypatch):
    monkeypatch.setattr(whittle_problem, "_HUGE", 0)
    x = ref.noise(305, 301)
    x[7, 9] = 1e5
    with jax.enable_x64(False):
        field, design = take_field_and_trend(x, "constant")
        model = unmirrored(jl.models.white_noise(2))
        problem = lambda: whittle_problem.WhittleProblem(model, field, design)
        found = np.asarray(jax.jit(lambda: problem().periodogram())())
    expected = (
        abs(np.fft.rfft2(field.values.astype(float))).ravel() ** 2 / x.size / (2 * np.pi) ** 2
    )
    assert_allclose(found[1:], expected[1:], 2e-5)


def test_a_huge_map_is_whitened_one_axis_at_a_time_to_its_innovations():
    noise, model = ref.noise(2048, 2049), jl.models.symmetric_ma(2)
    x = 0.95 * noise + 0.05 * ndimage.uniform_filter(noise, 3, mode="wrap") * 9
    assert_allclose(jl.residuals(model(rho=0.05, sigma=1), x, trend="none"), noise, atol=1e-12)
