"""The search reaches the minimum past a constraint, and among several."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import jaxlattice as jl
from jaxlattice.models import arma
from jaxlattice.models.layout import Layout
from jaxlattice.optimize.constraints import constraint_normal
from jaxlattice.optimize.loop import minimize
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search

RANGES = {"ar": jl.Real(2), "sigma": jl.Positive()}
in_triangle = lambda ar, sigma: (abs(ar[1]) < 1) & (abs(ar[0]) < 1 - ar[1])


@jl.from_transfer(ndim=1, params=RANGES, scale="sigma", valid=in_triangle)
def own(freq, ar, sigma):
    return sigma / (1 - ar[0] * jnp.exp(-1j * freq[0]) - ar[1] * jnp.exp(-2j * freq[0]))


@pytest.mark.parametrize("model", [arma(ar=[1, 2]), own], ids=["catalogue", "a predicate"])
@pytest.mark.extended
def test_a_minimum_beside_the_boundary_is_reached(model):
    series = lfilter([1], [1, -1.8, 0.81], ref.noise(20, 3000))[:, 1000:]
    fit = jax.jit(lambda x: jl.whittle(model, x, taper="cosine"))
    for x in series:
        expected = np.linalg.lstsq(np.c_[x[1:-1], x[:-2], np.ones(1998)], x[2:])[0][:2]
        # The taper doubles the variance, so the two differ by about one error of 0.013.
        assert_allclose(fit(x).params["ar"], expected, atol=0.06)


def test_the_normal_of_a_wall_is_found_from_a_predicate():
    normal = np.array([0.6, -0.8, 0.0])
    found = constraint_normal(lambda point: point @ normal < 1e-6, jnp.zeros(3))
    assert_allclose(found / np.linalg.norm(found), normal, atol=0.02)


def test_moments_give_a_start_near_a_seasonal_model():
    ar, ma = np.zeros(14), np.array([1, 0.4])
    ar[[0, 1, 12, 13]] = 1, -0.6, -0.8, 0.48
    x = lfilter(ma, ar, ref.noise(5000))
    guesses = jax.jit(arma(ar=[1, 12, 13], ma=[1]).family.guesses)(x)
    assert_allclose(ref.flat(guesses), [0.6, 0.8, -0.48, 0.4], atol=0.1)


@pytest.mark.extended
def test_the_sunspots_reach_the_maximum_that_statsmodels_finds_from_a_good_start():
    x = pd.read_csv(ref.data_file("sunspots_yearly.csv")).iloc[:, -1].to_numpy()
    start = [x.mean(), 2.56, -2.47, 0.89, -1.5, 0.65, 0, 225]
    expected = ARIMA(x, order=(3, 0, 3)).fit(start, method_kwargs={"maxiter": 500})
    found = jl.fit(arma(ar=[1, 2, 3], ma=[1, 2, 3]), x)
    assert found.converged
    assert_allclose(found.log_likelihood, expected.llf, atol=0.01)


def search_from(starts, residuals, ranges, stops_early):
    """Return the least squares of `residuals`, and the number of evaluations."""
    calls = []

    def objective(vector):
        jax.debug.callback(lambda: calls.append(1))
        errors, slopes = residuals(vector), jax.jacfwd(residuals)(vector)
        return LocalQuadratic(errors @ errors / 2, errors @ slopes, slopes.T @ slopes)

    layout, search = Layout(tuple(ranges.items())), Search(stops_early=stops_early)
    allows = lambda _: jnp.asarray(True)
    found = jax.jit(lambda rows: minimize(objective, layout, allows, rows, search, 100))(starts)
    return np.asarray(found.vector), len(calls)


def test_a_start_stops_at_a_known_minimum_and_goes_on_to_a_better_one():
    # The minimum near −1 is the worse by little, and that at 1 is exact.
    residuals = lambda v: jnp.array([v[0] ** 2 - 1, (v[0] - 1) / 100])
    starts = jnp.array([[-2.0], [-3.0], [-0.5], [2.0]])
    (whole, all_calls), (short, calls) = (
        search_from(starts, residuals, {"a": jl.Real()}, stops_early)
        for stops_early in (False, True)
    )
    assert_allclose([whole, short], 1, 1e-9)
    assert calls < all_calls


def test_a_start_that_leaves_the_boundary_is_not_taken_for_one_that_ended_there():
    # A small component helps only if `place` is positive, and then explains everything.
    residuals = lambda v: jnp.array([v[0] ** 2 * v[1] - 1, v[0] ** 2 * (v[1] ** 2 - 1)])
    starts = jnp.array([[0.01, -1.0], [0.01, 1.0]])
    ranges = {"size": jl.Positive(), "place": jl.Real()}
    assert_allclose(search_from(starts, residuals, ranges, True)[0], 1, 1e-6)
