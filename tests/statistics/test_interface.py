"""A field in memory and one in tiles answer the same questions alike."""

import chunking
import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.statistics import in_memory
from jaxlattice.statistics.intake import take_statistics
from jaxlattice.tiles.intake import accepts_tiles


@pytest.mark.parametrize("in_tiles", [False, True])
def test_the_sums_are_those_of_the_residuals(in_tiles):
    x = chunking.with_holes(ref.dependent_field(31, 26) + 5)
    observed = np.isfinite(x)
    residuals = np.where(observed, x - np.nanmean(x), 0)

    @accepts_tiles
    def sums(x):
        data = take_statistics(x, "constant", gaps=True)
        assert data.is_in_memory != in_tiles
        products, pairs = data.lagged_products((1, 2))
        moments = data.lag_moments(((1, 2),)).moments()
        in_units = np.array([products[2, 4], moments[0, 1], data.variance()]) * data.unit**2
        return *in_units, pairs[2, 4], data.complete_cells(((1, 2),))

    with chunking.tiles_of(200):
        found = sums(chunking.ragged(x) if in_tiles else x)
    total = (residuals[1:, 2:] * residuals[:-1, :-2]).sum()
    pairs = (observed[1:, 2:] & observed[:-1, :-2]).sum()
    assert_allclose(found, [total, total / pairs, np.nanvar(x, ddof=1), pairs, pairs])


def test_a_fit_in_several_stages_removes_the_trend_once(monkeypatch):
    calls, detrend = [], in_memory._detrend
    monkeypatch.setattr(in_memory, "_detrend", lambda *given: calls.append(0) or detrend(*given))
    assert jl.vecchia(jl.models.arma(ar=[1]), ref.dependent_field(300), neighbours=3).converged
    assert len(calls) == 1


def test_covariates_may_have_keys_of_several_types():
    x, first, second = ref.dependent_field(60), ref.noise(60, seed=1), ref.noise(60, seed=2)
    named = jl.ar_spectrum(x, trend={0: first, "b": second})
    stacked = jl.ar_spectrum(x, trend=np.column_stack([first, second]))
    assert_allclose(named.coefficients, stacked.coefficients)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_field_leaves_the_derivative_in_a_shared_shift_alone(bad):
    fields, shift = ref.noise(2, 40), ref.noise(40, seed=1)
    fields[1, 3] = bad
    sigma = lambda x: jl.whittle(jl.models.white_noise(1), x).params["sigma"]
    found = jax.jit(jax.grad(lambda t: jax.vmap(lambda x: sigma(x + t * shift))(fields)[0]))(0.1)
    assert_allclose(found, ref.slopes(lambda t: np.std(fields[0] + t * shift, ddof=1), [0.1])[0])


@pytest.mark.extended
def test_bad_lanes_leave_the_derivative_in_a_shared_covariate_alone():
    x, covariate = ref.noise(40), ref.noise(40, 1, seed=1)
    # After a good lane come a bad field, a bad covariate, a covariate of zeros, and no cells.
    fields = np.stack([x, np.full(40, np.nan), x, x, x])
    factors, masks = np.array([1, 1, 1, 0, 1]), np.arange(5)[:, None] + np.zeros(40) < 4
    shifts = np.array([0, 0, np.inf, 0, 0])

    def fits(z):
        fit = lambda x, factor, shift, mask: jl.debiased_whittle(
            jl.models.white_noise(1), x, mask=mask, trend=z * factor + shift, probes=0
        )
        found = jax.vmap(fit)(fields, factors, shifts, masks)
        return found.params["sigma"][0], found.status

    def by_least_squares(z):
        design = np.column_stack([np.ones(40), z])
        return np.sqrt(np.linalg.lstsq(design, x)[1][0] / 39)

    slopes, statuses = jax.jit(jax.grad(fits, has_aux=True))(covariate)
    assert_allclose(slopes[:, 0], ref.slopes(by_least_squares, covariate[:, 0]), atol=1e-8)
    names = [jl.Status(status).name for status in statuses[1:].tolist()]
    assert names == ["NONFINITE_FIELD", "INVALID_TREND", "INVALID_TREND", "TOO_FEW_CELLS"]
