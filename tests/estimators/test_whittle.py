import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose
from numpy_baseline import Baseline
from reference import KEY, flat
from scipy import optimize, signal
from statsmodels.tsa.arima.model import ARIMA

import jaxlattice as jl
from jaxlattice.estimators.modified_whittle import default_steps
from jaxlattice.models import arma, car, sar, symmetric_ma, white_noise

X = ref.dependent_field(14, 11)
FREQ = ref.frequencies(X.shape)
MODEL = symmetric_ma(2)


def density(theta):
    return ref.ring_density(FREQ, *theta).ravel()[1:]


def objective(theta, power):
    return np.mean(np.log(density(theta)) + power.ravel()[1:] / density(theta))


def information(theta):
    score = ref.slopes(lambda theta: np.log(density(theta)), theta, 1e-6)
    return score, score @ score.T / score.shape[1]


@pytest.mark.parametrize(
    ("model", "flip", "plain", "modified", "errors"),
    [
        (
            arma(ar=[(1, 0), (0, 1)]),
            -1,
            [0.495279, 0.200130, 0.379363],
            [0.481979, 0.202372, 0.380006],
            [0.0382, 0.0382],
        ),
        (
            sar(2),
            1,
            [0.223211, 0.096879, 0.359569],
            [0.218042, 0.096366, 0.360989],
            [0.0181, 0.0185],
        ),
    ],
)
def test_wheat(model, flip, plain, modified, errors):
    x = ref.field_trial("mercer_wheat.csv", "grain")[::flip]
    fit = jl.modified_whittle(model, x, max_lag=(9, 12), steps=2)
    assert_allclose(flat(jl.whittle(model, x).params), plain, atol=1e-5)
    assert_allclose(flat(fit.params), modified, atol=1e-5)
    assert_allclose(flat(fit.stderr)[:2], errors, rtol=0.01)


@pytest.mark.parametrize("tapered", [False, True])
def test_whittle_minimises_its_objective(tapered):
    window = np.outer(np.hamming(14), np.hamming(11)) if tapered else np.ones(X.shape)
    power = ref.periodogram(X - X.mean(), window)
    best = optimize.minimize(objective, [0.05, 1], (power,), "Nelder-Mead", tol=1e-10).x
    fit = jl.whittle(MODEL, X, taper=window if tapered else None)
    assert_allclose(flat(fit.params), best, atol=1e-6)
    inflation = np.mean(window**4) / np.mean(window**2) ** 2
    variance = 2 * np.linalg.inv(information(best)[1])[0, 0] / (X.size - 1) * inflation
    assert_allclose(fit.stderr["rho"] ** 2, variance, rtol=1e-5)


@pytest.mark.parametrize("update", [False, True])
def test_recursions_follow_the_paper(update):
    power = ref.cosine_sum(ref.covariances(X - X.mean(), (4, 7)), X.shape).ravel()[1:]
    path = [np.array([-0.1, 3.0])]
    for _ in range(6):
        score, matrix = information(path[-1])[0], information(path[-1] if update else path[0])[1]
        step = np.linalg.solve(matrix, score @ (power / density(path[-1]) - 1) / len(power))
        while not (-1 / 8 < path[-1][0] + step[0] < 1 / 4 and path[-1][1] + step[1] > 0):
            step /= 2
        path.append(path[-1] + step)
    options = {"max_lag": (4, 7), "steps": 6, "update_information": update}
    fit = jax.jit(
        lambda x: jl.modified_whittle(MODEL, x, initial={"rho": -0.1, "sigma": 3}, **options)
    )(X)
    assert_allclose(np.transpose(list(fit.path.values())), path, atol=1e-6)


def test_estimates_and_errors_equal_the_numpy_baseline():
    x = ref.dependent_field(19, 19) ** 3
    fit = jl.modified_whittle(MODEL, x)
    assert_allclose([flat(fit.params), flat(fit.stderr)], Baseline(19).fit(x), rtol=1e-5)


def test_a_step_that_leaves_the_valid_region_is_halved():
    x = signal.convolve(ref.noise(16, 13), np.ones((3, 3)), "valid")
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = jl.modified_whittle(MODEL, x, initial={"rho": 0.15}, steps=6)
    assert fit.status == jl.Status.BOUNDARY
    assert ((fit.path["rho"] > -1 / 8) & (fit.path["rho"] < 1 / 4)).all()


def test_grid_search():
    power = ref.periodogram(X - X.mean())
    level = lambda rho: np.sqrt(np.mean(power.ravel()[1:] / density([rho, 1])))
    for search, points in [
        (jl.GridSearch(rho=[0.3, -0.05, 0.02, 0.1]), [-0.05, 0.02, 0.1]),
        (jl.GridSearch(), np.linspace(-1 / 8, 1 / 4, 16)[1:-1]),
    ]:
        best = min(points, key=lambda rho: objective([rho, level(rho)], power))
        path = jl.modified_whittle(MODEL, X, initial=search).path
        assert_allclose([path["rho"][0], path["sigma"][0]], [best, level(best)])


@pytest.mark.extended
def test_grid_search_over_a_vector_and_over_no_bounds():
    start = jl.modified_whittle(sar(2), X, initial=jl.GridSearch(rho=np.arange(-25, 25) / 50))
    assert_allclose(start.path["rho"][0], jl.whittle(sar(2), X).params["rho"], atol=0.011)
    series, model = X.ravel(), arma(ar=[1])
    start = jl.modified_whittle(model, series, initial=jl.GridSearch())
    assert_allclose(start.path["ar"][0], jl.whittle(model, series).params["ar"])


def test_default_steps_follow_theorem_1():
    # Table 1 and section 3 of the paper give u, which is one more than the steps.
    for update, table, grid in [
        (False, [2, 2, 3, 3, 4, 4, 5, 5, 6], [3, 4, 5]),
        (True, [2, 2, 3, 3, 3, 3, 4, 4, 4], [3, 3, 4]),
    ]:
        found = [default_steps((7,) * d, update, False) for d in range(2, 11)]
        assert found == [max(2, u - 1) for u in table]
        assert [default_steps((7,) * d, update, True) + 1 for d in (2, 3, 4)] == grid
    assert default_steps((4, 4096), False, False) == 3


@pytest.mark.extended
def test_a_series_agrees_with_statsmodels():
    x = signal.lfilter([1, 0.4], [1, -0.6, 0.3], ref.noise(3000))[200:] + 5
    exact = ARIMA(x, order=(2, 0, 1)).fit(cov_type="oim")
    model = arma(ar=[1, 2], ma=[1])
    plain = jl.whittle(model, x)
    for fit in plain, jl.modified_whittle(model, x):
        assert (abs(flat(fit.params)[:3] - exact.params[1:4]) < exact.bse[1:4] / 3).all()
        assert_allclose(flat(fit.stderr)[:3], exact.bse[1:4], rtol=0.05)
        assert_allclose(fit.trend.stderr, exact.bse[:1], rtol=0.02)
    # Whittle's approximation errs by a term of order one, here beside about 4,000.
    assert_allclose(
        [plain.log_likelihood, plain.aic, plain.bic], [exact.llf, exact.aic, exact.bic], rtol=2e-3
    )
    assert_allclose(plain.bic - plain.aic, exact.bic - exact.aic)


def test_white_noise_has_closed_forms():
    fit = jl.whittle(white_noise(2), X)
    assert_allclose(fit.params["sigma"], X.std(ddof=1))
    assert_allclose(fit.trend.stderr, [X.std(ddof=1) / np.sqrt(X.size)])
    known = jl.whittle(white_noise(2), X + 1, trend="none")
    assert_allclose(known.params["sigma"], np.sqrt(np.mean((X + 1) ** 2)))
    assert_allclose(
        known.log_likelihood, -X.size / 2 * (np.log(2 * np.pi * np.mean((X + 1) ** 2)) + 1)
    )


def test_a_density_may_be_infinite_at_zero():
    @jl.from_density(ndim=1, params={"d": jl.Interval(-0.5, 0.5), "s": jl.Positive()}, scale="s")
    def fractional(freq, d, s):
        return s**2 / (2 * jnp.pi) * jnp.abs(2 * jnp.sin(freq[0] / 2)) ** (-2 * d)

    weights = np.cumprod(np.r_[1, (np.arange(1, 20_000) - 0.7) / np.arange(1, 20_000)])
    fit = jl.whittle(fractional, signal.fftconvolve(ref.noise(40_000), weights, "valid"))
    assert abs(fit.params["d"] - 0.3) < 4 * fit.stderr["d"]
    assert_allclose(fit.stderr["d"], np.sqrt(6 / np.pi**2 / 20_000), rtol=0.01)


def test_a_fixed_scale_is_not_concentrated_out():
    power = ref.periodogram(X - X.mean())
    best = optimize.minimize_scalar(
        lambda rho: objective([rho, 1.3], power), bounds=(-0.1, 0.2), options={"xatol": 1e-9}
    )
    fit = jl.whittle(MODEL.fix(sigma=1.3), X)
    assert fit.names == ("rho",)
    assert_allclose(fit.params["rho"], best.x, atol=1e-7)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_any_optax_optimiser(optimizer):
    expected = flat(jl.whittle(MODEL, X).params)
    assert_allclose(flat(jl.whittle(MODEL, X, optimizer=optimizer).params), expected, atol=1e-6)


def test_the_start_of_a_model_chooses_between_equal_minima():
    for sign in 1, -1:
        model = jl.from_density(
            ndim=2,
            params={"root": jl.Real(), "sigma": jl.Positive()},
            scale="sigma",
            start=lambda x, sign=sign: {"root": sign * 0.1 * x.std()},
        )(lambda freq, root, sigma: MODEL(rho=root**2, sigma=sigma).density(freq))
        expected = sign * np.sqrt(jl.whittle(MODEL, X).params["rho"])
        assert_allclose(jl.whittle(model, X).params["root"], expected)


@pytest.mark.parametrize("trend", ["linear", "quadratic", "covariates", "with ones"])
def test_trends_and_their_covariance(trend):
    rows, cols = np.indices(X.shape) - np.array([6.5, 5])[:, None, None]
    one, extra = np.ones(X.shape), ref.noise(14, 11, seed=1)
    columns = {
        "linear": [one, rows, cols],
        "quadratic": [one, rows, cols, rows**2, rows * cols, cols**2],
        "covariates": [one, 1e3 + extra, rows],
        "with ones": [extra, 2 * one],
    }[trend]
    design = np.stack(columns, -1)
    x = X + design @ np.arange(1.0, len(columns) + 1)
    fit = jl.whittle(
        MODEL, x, trend={"covariates": design[..., 1:], "with ones": design}.get(trend, trend)
    )
    weights = np.linalg.pinv(design.reshape(X.size, -1))
    coefficients, used = weights @ x.ravel(), slice(-len(columns), None)
    assert_allclose(fit.trend.coefficients[used], coefficients)
    assert_allclose(flat(fit.params), flat(jl.whittle(MODEL, x - design @ coefficients).params))
    kernel = np.full((3, 3), fit.params["rho"])
    kernel[1, 1] = 1
    lagged = np.pad(signal.correlate(kernel, kernel), [(11, 11), (8, 8)]) * fit.params["sigma"] ** 2
    expected = weights @ ref.covariance_matrix(lagged, X.shape) @ weights.T
    assert_allclose(fit.trend.cov[used, used], expected, rtol=1e-7, atol=1e-12)


def test_the_error_of_the_mean_along_a_short_side():
    with pytest.warns(RuntimeWarning, match="edge bias"):
        fit = jl.whittle(arma(ar=[(1, 0)]).fix(ar=0.9), X[:5])
    column = np.mean(0.9 ** abs(np.subtract.outer(range(5), range(5)))) / 0.19
    assert_allclose(fit.trend.stderr, fit.params["sigma"] * np.sqrt(column / 11), rtol=0.015)


def test_fit_and_summary():
    fit = jl.modified_whittle(sar(2), X)
    assert fit.names == ("rho[0]", "rho[1]", "sigma")
    assert fit.aic is None
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) == 9
    lower, upper = fit.conf_int(0.9)["rho"]
    assert_allclose((upper - lower) / 2, 1.6448536 * np.sqrt(np.diag(fit.cov))[:2])
    row = next(line for line in fit.summary().splitlines() if line.startswith("rho[1]")).split()
    assert_allclose(
        [float(row[1]), float(row[2])], [fit.params["rho"][1], fit.stderr["rho"][1]], atol=5e-5
    )
    assert "non-Gaussian" in fit.summary()
    assert "Gaussian formula" in jl.whittle(car(2), X).summary()


def test_a_second_fit_compiles_nothing(caplog):
    def work(seed):
        model = arma(ma=[(1, 0), (0, 1)])
        truth = model(ma=[0.1 * seed, 0.2], sigma=seed)
        x = jl.simulate(jax.random.key(seed), truth, (13, 12))
        jl.modified_whittle(model.fix(sigma=seed), x)
        jl.replicate(KEY, lambda key: jl.simulate(key, truth, (3, 4)), 5)

    compiled = lambda: [r.message for r in caplog.records if "Compiling" in r.message]
    with jax.log_compiles():
        work(1)
        assert compiled()
        caplog.clear()
        work(2)
    assert not compiled()
