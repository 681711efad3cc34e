import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import jaxlattice as jl
from jaxlattice.models import arma, white_noise

extended = pytest.mark.extended
X = signal.lfilter([1, 0.3], [1, -0.6], ref.noise(300))
RANGES = {"lags": {"past": {"ar": jl.Interval(-1, 1)}, "ma": jl.Interval(-1, 1)}}


@jl.from_transfer(
    ndim=1,
    params=RANGES | {"sigma": jl.Positive()},
    scale="sigma",
    valid=lambda lags, sigma: lags["ma"] < 0.9,
    start=lambda x: {"lags": {"ma": 0.1}},
)
def NESTED(freq, lags, sigma):
    shift = jnp.exp(-1j * freq[0])
    return sigma * (1 + lags["ma"] * shift) / (1 - lags["past"]["ar"] * shift)


def network(width):
    layers = {
        "inner": jl.Real((2, width)),
        "middle": jl.Real((width, width)),
        "outer": jl.Real(width),
    }

    @jl.from_density(ndim=1, params={"net": layers, "sigma": jl.Positive()}, scale="sigma")
    def density(freq, net, sigma):
        features = jnp.stack([jnp.cos(freq[0]), jnp.ones_like(freq[0])], -1)
        hidden = jnp.tanh(jnp.tanh(features @ net["inner"]) @ net["middle"])
        return sigma**2 * jnp.exp(hidden @ net["outer"])

    return density


def ridge(params):
    return optax.tree.norm(params, squared=True) / 2


@pytest.mark.extended
def test_a_nested_model_is_the_flat_one():
    fit, plain = jl.whittle(NESTED, X), jl.whittle(arma(ar=[1], ma=[1]), X)
    for own, other in (fit.params, plain.params), (fit.stderr, plain.stderr):
        found = [own["lags"]["past"]["ar"], own["lags"]["ma"], own["sigma"]]
        assert_allclose(found, ref.flat(other), rtol=1e-6)
    assert fit.names == ("lags.past.ar", "lags.ma", "sigma")
    assert "lags.past.ar" in fit.summary()
    assert_allclose(fit.conf_int()["lags"]["ma"], np.ravel(plain.conf_int()["ma"]), rtol=1e-6)
    assert (
        fit.spectrum.params["lags"]["ma"] == fit.params["lags"]["ma"] == fit.path["lags"]["ma"][-1]
    )
    assert_allclose(NESTED(**fit.params).density(1.0), plain.spectrum.density(1.0), rtol=1e-6)


def test_nested_models_are_fixed_and_combined():
    held = NESTED.fix(lags={"ma": 0}) + NESTED.fix(lags={"past": {"ar": 0}, "ma": 0.5})
    assert list(held.layout.ranges) == ["lags_1.past.ar", "sigma_1", "sigma_2"]
    spectrum = held(lags_1={"past": {"ar": 0.6}}, sigma_1=0.8, sigma_2=2)
    assert_allclose(spectrum.autocovariance(1), [2.6, 6, 2.6])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: NESTED(lags={"ma": 0}, sigma=1), TypeError, "needs a value for lags.past.ar"),
        (lambda: NESTED.fix(lags={"am": 0}), TypeError, "no free parameter 'lags.am'"),
        (lambda: NESTED(lags={"past": {"ar": 0}, "ma": 0.95}, sigma=1), ValueError, "valid"),
        (lambda: jl.from_density(ndim=1, params={"a": {"b": 1}}), TypeError, "range of 'a.b'"),
        (lambda: jl.from_density(ndim=1, params={"a": {}}), TypeError, "range of 'a'"),
        (lambda: jl.from_density(ndim=1, params={"a": {"b.c": jl.Real()}}), TypeError, "dot"),
        (lambda: jl.whittle(NESTED, X, penalty=0.1), TypeError, "function of the dict"),
        (lambda: jl.whittle(NESTED, X, penalty=lambda p: p["sigma"]), ValueError, "the scale"),
        (lambda: jl.whittle(NESTED, X, penalty=lambda p: jnp.ones(2)), TypeError, "one number"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@extended
def test_a_study_keeps_the_nesting_through_a_checkpoint(tmp_path):
    truth = NESTED(lags={"past": {"ar": 0.6}, "ma": 0.3}, sigma=1)
    estimate = lambda x: jl.whittle(NESTED, x)
    study = jl.monte_carlo(ref.KEY, truth, 300, estimate, 50, checkpoint=tmp_path)
    values = jl.read_study(tmp_path)["params/lags/past/ar"]
    assert_allclose(study.bias["lags"]["past"]["ar"], values.mean() - 0.6)
    assert "lags.past.ar" in study.summary()


@extended
@pytest.mark.parametrize("estimator", [jl.fit, jl.vecchia])
def test_a_penalised_likelihood_is_the_dense_one(estimator):
    def loss(vector):
        matrix = (
            vector[1] ** 2 * linalg.toeplitz(vector[0] ** np.arange(300)) / (1 - vector[0] ** 2)
        )
        return (
            100 * vector[0] ** 2
            - ref.dense_likelihood(np.linalg.inv(matrix), X, np.ones((300, 1)))[0]
        )

    best = optimize.minimize(loss, [0.5, 1], bounds=[(0, 0.9), (0.5, 2)], tol=1e-13)
    fit = estimator(arma(ar=[1]), X, penalty=lambda params: 100 * params["ar"][0] ** 2)
    ar = fit.params["ar"][0]
    assert_allclose(ref.flat(fit.params), best.x, rtol=1e-5)
    assert_allclose(fit.log_likelihood, 100 * ar**2 - best.fun)
    assert_allclose(fit.stderr["ar"], (300 / (1 - ar**2) + 200) ** -0.5, rtol=0.01)
    assert fit.aic is None


@extended
@pytest.mark.parametrize("estimator", [jl.whittle, jl.debiased_whittle])
def test_the_weight_of_a_penalty_has_a_derivative(estimator):
    def estimate(weight):
        penalty = lambda params: weight * params["ar"][0] ** 2
        return estimator(arma(ar=[1]), X, penalty=penalty).params["ar"][0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([49.9, 50, 50.1]))
    assert slopes[1] < 0
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.2, rtol=1e-4)


def log_error(spectrum):
    freq = np.linspace(0, np.pi, 50)
    truth = abs(signal.freqz([1, 0.3], [1, -0.6], freq)[1]) ** 2 / (2 * np.pi)
    return np.sqrt(np.mean(np.log(spectrum.density(freq) / truth) ** 2))


@pytest.mark.parametrize(
    "optimizer",
    [pytest.param(None, marks=pytest.mark.slow), pytest.param(optax.adam(0.02), marks=extended)],
    ids=["scoring", "adam"],
)
def test_weights_are_not_identified_and_the_spectrum_is(optimizer):
    with pytest.warns(RuntimeWarning, match="not identified") as caught:
        fit = jl.whittle(network(15), X, optimizer=optimizer, max_iterations=100)
    assert fit.status == jl.Status.NOT_IDENTIFIED
    assert not any(word in str(w.message) for w in caught for word in ("boundary", "trend"))
    assert len(fit.names) == 271
    # The likelihood is at least that of the true form of the model, less chance.
    assert fit.log_likelihood > jl.whittle(arma(ar=[1], ma=[1]), X).log_likelihood - 3
    assert fit.log_likelihood > jl.whittle(white_noise(1), X).log_likelihood + 50


@extended
@pytest.mark.parametrize("estimator", [jl.whittle, jl.fit])
def test_a_penalty_identifies_hundreds_of_weights(estimator):
    fit = estimator(network(15), X, optimizer=optax.lbfgs(), penalty=ridge)
    assert fit.converged
    # The data can only narrow the prior, whose standard deviation is one.
    assert all(((s > 0) & (s < 1.01)).all() for s in jax.tree.leaves(fit.stderr["net"]))
    # Five effective parameters would give √(2 × 5 / 300) = 0.18.
    assert log_error(fit.spectrum) < 0.36
