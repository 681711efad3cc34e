import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY

import jaxlattice as jl
from jaxlattice.kriging.arguments import take_arguments
from jaxlattice.kriging.direct import krige_directly
from jaxlattice.kriging.problem import Options, take_settings
from jaxlattice.models import arma, exponential, matern, squared_exponential, white_noise

AR = arma(ar=[(0, 1), (1, 0)])(ar=[0.4, 0.3], sigma=2)


@pytest.mark.extended
def test_the_recursion_inside_and_beyond_each_edge():
    x = np.pad(ref.dependent_field(12, 31), 2, constant_values=np.nan)
    x[7, 9] = np.nan
    result = jl.predict(AR, x, trend="none")
    observed = np.isfinite(x)
    assert_allclose(result.mean[observed], x[observed], atol=1e-14)
    assert (result.variance[observed] == 0).all()
    assert_allclose([result.mean[7, 9], result.variance[7, 9]], [0.4 * x[7, 8] + 0.3 * x[6, 9], 4])
    # Theorem 4: in a whole missing row, the errors run on along the row.
    assert_allclose(result.variance[[1, 14], 17], 4 / (1 - 0.4**2), rtol=1e-3)
    assert_allclose(result.mean[14, 25], 0.3 * 0.4 ** np.arange(20) @ x[13, 25:5:-1], atol=1e-6)
    assert_allclose(result.mean[1, 8], 0.3 * 0.4 ** np.arange(20) @ x[2, 8:28], atol=1e-6)
    # To the side, the half-plane whose slowest axis is the columns runs on down the column.
    assert_allclose(result.variance[8, [1, 33]], 4 / (1 - 0.3**2), rtol=1e-3)
    assert result.variance[15, 17] > result.variance[14, 17]


@pytest.mark.extended
def test_the_variance_is_that_of_the_errors_in_a_large_hole():
    mask = np.ones((16, 35), bool)
    mask[3:12, 5:19] = False
    fields = jl.replicate(KEY, lambda key: jl.simulate(key, AR, mask.shape), 2000)
    results = jax.vmap(lambda x: jl.predict(AR, x, mask=mask, trend="none"))(fields)
    ratio = ((results.mean - fields) ** 2).mean(0)[~mask] / results.variance[0][~mask]
    assert abs(ratio - 1).max() < 4.5 * np.sqrt(2 / 2000)


def test_a_far_forecast_under_strong_dependence():
    x = np.pad(ref.noise(9, 7), [(0, 20), (0, 0)], constant_values=np.nan)
    result = jl.predict(arma(ar=[(1, 0)])(ar=[0.95], sigma=1), x, trend="none")
    steps = np.arange(1, 21)[:, None]
    assert_allclose(result.mean[9:], 0.95**steps * x[8], atol=1e-4)
    assert_allclose(result.variance[9:], np.tile((1 - 0.9025**steps) / 0.0975, 7), rtol=0.01)


def distances(shape):
    return np.sqrt(sum(axis**2 for axis in np.ogrid[tuple(slice(1 - n, n) for n in shape)]))


def with_gaps(*shape):
    return np.where(ref.blobs(shape, 2), ref.dependent_field(*shape) + 3, np.nan)


@pytest.mark.parametrize(
    ("spectrum", "covariance", "shape", "nugget"),
    [
        (arma(ar=[1])(ar=[0.9], sigma=1), lambda r: 0.9**r / 0.19, (90,), 0),
        (
            matern(2)(length=12, nu=1.5, sigma=2),
            lambda r: 4 * (1 + r / 48**0.5) * np.exp(-r / 48**0.5),
            (24, 19),
            0,
        ),
        (
            (exponential(3) + white_noise(3))(length=3, sigma_1=1, sigma_2=0.5),
            lambda r: np.exp(-r / 3) + 0.25 * (r == 0),
            (8, 7, 6),
            0.25,
        ),
    ],
)
@pytest.mark.parametrize(("draws", "error"), [(None, 1e-7), (128, 0.1)])
def test_kriging_equals_the_dense_solution(spectrum, covariance, shape, nugget, draws, error):
    x = with_gaps(*shape)
    design = np.column_stack([np.ones(x.size), *np.indices(shape).reshape(len(shape), -1)])
    mean, cov = ref.dense_kriging(
        ref.covariance_matrix(covariance(distances(shape)), shape), x, design, nugget
    )
    result = jl.krige(spectrum, x, trend="linear", include_nugget=not nugget, draws=draws)
    assert_allclose(result.mean.ravel(), mean, atol=1e-5)
    unknown = np.isnan(x).ravel() | bool(nugget)
    errors = result.std.ravel()[unknown] / np.sqrt(np.diag(cov)[unknown]) - 1
    assert np.sqrt(np.mean(errors**2)) < error
    assert (result.variance.ravel()[~unknown] == 0).all()


@pytest.mark.extended
def test_conditional_draws_have_the_joint_covariance():
    x, count = with_gaps(7, 6), 3000
    mean, cov = ref.dense_kriging(
        ref.covariance_matrix(np.exp(-distances(x.shape) / 3), x.shape), x, np.ones((42, 1))
    )
    spectrum = exponential(2)(length=3, sigma=1)
    draws = jl.replicate(
        KEY, lambda key: jl.simulate_conditional(key, spectrum, x).ravel(), count, progress=False
    )
    gaps = np.isnan(x).ravel()
    assert abs(draws[:, ~gaps] - x.ravel()[None, ~gaps]).max() < 1e-12
    errors, cov = np.asarray(draws - mean[None])[:, gaps], cov[gaps][:, gaps]
    assert abs(errors.mean(0) / np.sqrt(np.diag(cov) / count)).max() < 4
    spread = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / count)
    assert abs((errors.T @ errors / count - cov) / spread).max() < 4.5


@pytest.mark.extended
def test_predictors_are_differentiable_beside_gaps():
    x = with_gaps(30)
    mask = np.isfinite(x)

    def total(t):
        spectrum, field = (
            arma(ar=[1])(ar=t, sigma=1.0),
            jnp.where(mask, np.nan_to_num(x) * t, jnp.nan),
        )
        results = (
            jl.predict(spectrum, field, mask=mask, order=1),
            jl.krige(spectrum, field, mask=mask, draws=0),
        )
        return sum(jnp.sum(result.mean + result.variance) for result in results)

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(0.6)[1], ref.slopes(lambda t: both(t[0])[0], [0.6])[0], rtol=1e-5)


def test_a_solve_that_does_not_converge_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = jl.krige(squared_exponential(1)(length=9, sigma=1), with_gaps(60), draws=0)
    assert result.status == jl.Status.NOT_CONVERGED


@pytest.mark.parametrize("predictor", [jl.krige, jl.predict])
def test_bad_fields(predictor):
    with pytest.raises(ValueError, match="no observed cell"):
        predictor(AR, np.full((4, 5), np.nan))
    with pytest.raises(ValueError, match="infinite"):
        predictor(AR, [[1, np.nan], [np.inf, 2]])
    with pytest.raises(ValueError, match="covariates have missing"):
        predictor(AR, with_gaps(7, 6), trend=with_gaps(7, 6)[..., None])


@pytest.mark.parametrize("predictor", [jl.krige, jl.predict])
def test_a_covariate_may_be_missing_in_a_gap(predictor):
    covariate = ref.noise(7, 6, seed=3)
    x = 2 * covariate + ref.noise(7, 6)
    x[2:4, 1:4] = covariate[3, 2] = np.nan
    seen = np.isfinite(x)
    line = np.polyval(np.polyfit(covariate[seen], x[seen], 1), covariate)
    filled = predictor(white_noise(2)(sigma=1), x, trend=covariate[..., None])
    assert_allclose(filled.mean, np.where(seen, x, line), atol=1e-7)
    assert np.argwhere(np.isnan(filled.variance)).tolist() == [[3, 2]]
    covariate[0, 0] = np.nan
    with pytest.raises(ValueError, match="covariates have missing"):
        predictor(white_noise(2)(sigma=1), x, trend=covariate[..., None])


@pytest.mark.extended
def test_a_smooth_field_in_a_large_hole_has_the_dense_deviations_or_says_not():
    mask = np.hypot(*(np.indices((37, 34)) - np.array([18, 16])[:, None, None])) > 12
    spectrum, seen = jl.models.matern(2)(length=40, nu=2.5, sigma=1), mask.ravel()
    scaled = 5**0.5 * ref.distances(np.ones(mask.shape, bool)) / 40
    matrix = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    cross = matrix[seen][:, ~seen]
    expected = np.sqrt(1 - (cross * np.linalg.solve(matrix[seen][:, seen], cross)).sum(0))
    error = lambda found: np.sqrt(np.mean((found.std[~mask] / expected - 1) ** 2))
    x = np.zeros(mask.shape)
    found = jl.krige(spectrum, x, mask=mask, trend="none", draws=16)
    assert found.converged
    assert error(found) < 0.01
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="may be off by more than 5%"):
        single = jl.krige(
            jl.models.matern(2)(length=40, nu=2.5, sigma=1), x, mask=mask, trend="none", draws=16
        )
    assert single.status == jl.Status.INEXACT_VARIANCE


@pytest.mark.parametrize("x64", [False, True])
def test_a_small_field_is_exact_or_is_left_to_the_iteration(x64):
    x, direct = with_gaps(13, 10), []
    gaps, cells = np.isnan(x).ravel(), ref.distances(np.ones(x.shape, bool))
    for length in np.geomspace(0.5, 4, 16):
        with jax.enable_x64(x64):
            spectrum, field, design = take_arguments(
                squared_exponential(2)(length=length, sigma=1), x, None, "constant"
            )
            settings = take_settings(spectrum, field, Options())
            found = jax.device_get(krige_directly(spectrum, field, design, settings, True))
        direct.append(found.converged)
        if found.converged:
            mean, cov = ref.dense_kriging(
                np.exp(-((cells / length) ** 2) / 2), x, np.ones((130, 1))
            )
            std = np.sqrt(np.diag(cov)[gaps])
            assert_allclose(found.variance.ravel()[gaps], std**2, rtol=0.01)
            assert (abs(found.mean.ravel() - mean)[gaps] < std / 20).all()
    assert direct[0]
    assert not direct[-1]


@pytest.mark.extended
def test_a_singular_lane_leaves_the_others_and_their_derivatives_exact():
    x = with_gaps(30)
    mask, cells = np.isfinite(x), ref.distances(np.ones(30, bool))

    def total(length):
        found = jl.krige(squared_exponential(1)(length=length, sigma=1.0), x, mask=mask)
        return jnp.sum(found.mean + found.variance), found.status

    def expected(length):
        mean, cov = ref.dense_kriging(np.exp(-((cells / length) ** 2) / 2), x, np.ones((30, 1)))
        return mean.sum() + np.trace(cov)

    (values, statuses), slopes = jax.vmap(jax.value_and_grad(total, has_aux=True))(
        jnp.array([1.0, 9.0])
    )
    assert statuses.tolist() == [jl.Status.OK, jl.Status.NOT_CONVERGED]
    assert_allclose(values[0], expected(1.0))
    assert_allclose(slopes[0], ref.slopes(expected, [1.0])[0], rtol=1e-6)


def test_the_means_alone_draw_no_fields():
    spectrum, mask = exponential(1)(length=3, sigma=1), np.arange(1500) % 7 > 1

    def program(part):
        call = lambda x: getattr(jl.krige(spectrum, x, mask=mask), part)
        return jax.jit(call).lower(np.zeros(1500)).as_text()

    assert "threefry" in program("variance")
    assert "threefry" not in program("mean")
