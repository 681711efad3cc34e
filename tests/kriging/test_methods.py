"""The three solvers behind `krige`, and how a prediction says which ran."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.kriging import methods
from jaxlattice.models import arma, exponential, squared_exponential

extended = pytest.mark.extended
SHAPE = 17, 14
SPECTRUM = exponential(2)(length=4, sigma=2)
MASK = ref.blobs(SHAPE, 2)
COVARIATE = ref.noise(*SHAPE, seed=3)
X = np.where(MASK, ref.dependent_field(*SHAPE) + 2 * COVARIATE + np.arange(14), np.nan)
# Each `trend=`, with its regressors.
TRENDS = {
    "none": ("none", np.zeros((X.size, 0))),
    "linear": ("linear", np.c_[np.ones(X.size), np.indices(SHAPE).reshape(2, -1).T]),
    "covariate": ({"z": COVARIATE}, np.c_[np.ones(X.size), COVARIATE.ravel()]),
}


def assert_is_best(result, design, mean_error=1e-9, std_error=1e-9):
    matrix = 4 * np.exp(-ref.distances(np.ones(SHAPE, bool)) / 4)
    mean, cov = ref.dense_kriging(matrix, X, design)
    assert result.converged
    assert_allclose(result.mean.ravel(), mean, atol=mean_error)
    ratios = result.std[~MASK] / np.sqrt(np.diag(cov)[~MASK.ravel()])
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < std_error
    assert not result.variance[MASK].any()


@pytest.mark.parametrize(
    ("method", "trend"),
    [
        *((method, trend) for method in ("direct", "patches") for trend in TRENDS),
        ("iterative", "covariate"),
        pytest.param("iterative", "none", marks=extended),
        pytest.param("iterative", "linear", marks=extended),
    ],
)
def test_each_method_equals_the_bordered_system(method, trend):
    given, design = TRENDS[trend]
    result = jl.krige(SPECTRUM, X, trend=given, method=method)
    assert result.method == method
    # The promises are 5% for estimated deviations, and 2.5% for patches, whose means are then
    # within 0.225 of a deviation, which is at most 2.
    errors = {"direct": (1e-9, 1e-9), "iterative": (1e-5, 0.05), "patches": (0.45, 0.025)}
    assert_is_best(result, design, *errors[method])


def test_a_patch_that_has_all_the_cells_is_exact():
    x = X[:9, :8]
    expected = jl.krige(SPECTRUM, x, trend="linear", method="direct")
    found = jl.krige(SPECTRUM, x, trend="linear", method="patches")
    assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=1e-9)


@extended
def test_a_singular_matrix_is_left_to_iteration_unless_the_method_is_named():
    x = np.where(ref.blobs((60,), 2), ref.noise(60), np.nan)
    spectrum = squared_exponential(1)(length=9, sigma=1)
    with pytest.warns(RuntimeWarning, match="singular"):
        named = jl.krige(spectrum, x, method="direct")
    assert (named.method, named.status) == ("direct", jl.Status.SINGULAR)
    assert_array_equal(np.isnan(named.mean), np.isnan(x))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert jl.krige(spectrum, x).method == "iterative"


def test_a_plain_call_and_a_compiled_one_say_which_ran(monkeypatch):
    krige = lambda x, **options: jl.krige(SPECTRUM, x, mask=MASK, **options)
    compiled = lambda **options: jax.eval_shape(jax.jit(functools.partial(krige, **options)), X)
    assert krige(X).method == compiled().method == "direct"
    assert compiled(draws=0).method == "iterative"
    monkeypatch.setattr(methods, "MOST_DIRECT", 0)
    monkeypatch.setattr(methods, "_MOST_ITERATED", 0)
    assert (krige(X).method, compiled().method) == ("patches", "iterative")
    assert compiled(method="direct").method == "direct"


def test_the_method_is_no_part_of_the_structure():
    made = lambda method, x: jl.Prediction(x, x, jnp.int32(0), method=method)
    direct, patches = (made(method, jnp.ones(2)) for method in ("direct", "patches"))
    assert jax.tree.structure(direct) == jax.tree.structure(patches)
    assert jax.tree.map(jnp.subtract, direct, patches).mean.tolist() == [0, 0]
    branches = (functools.partial(made, method) for method in ("direct", "iterative"))
    assert jax.lax.cond(False, *branches, jnp.ones(2)).mean.shape == (2,)
    batch = jax.jit(jax.vmap(functools.partial(made, "iterative")))(jnp.ones((3, 2)))
    assert batch.method == jax.tree.map(lambda leaf: leaf[0], batch).method == "iterative"
    # One trace serves both arguments, so it must not keep the method of the first.
    passed = jax.jit(lambda prediction: prediction)
    assert [passed(direct).method, passed(patches).method] == [None, None]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dense"}, "method must be None, 'direct'"),
        ({"method": "direct", "draws": 8}, "no use for draws="),
        ({"method": "direct", "max_iterations": 8}, "no use for max_iterations="),
        ({"method": "patches", "tolerance": 1e-3}, "no use for tolerance="),
    ],
)
def test_options_that_do_not_go_with_a_method(options, message):
    with pytest.raises(ValueError, match=message):
        jl.krige(SPECTRUM, X, **options)


def test_a_method_that_cannot_run_is_refused():
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(lambda x: jl.krige(SPECTRUM, x, mask=MASK, method="patches"))(X)
    with pytest.raises(ValueError, match="at most 4,096 cells"):
        jl.krige(SPECTRUM, ref.noise(70, 60), method="direct")


@pytest.mark.parametrize("x", [[3.0], [1, np.nan], [1, np.nan, 4]])
def test_patches_take_the_shortest_series(x):
    ar1 = arma(ar=[1])(ar=[0.5], sigma=1)
    matrix = 0.5 ** ref.distances(np.ones(len(x), bool)) / 0.75
    mean, cov = ref.dense_kriging(matrix, np.array(x), np.ones((len(x), 1)))
    found = jl.krige(ar1, x, method="patches")
    assert_allclose([found.mean, found.variance], [mean, np.diag(cov)], atol=1e-9)
