"""A plain call sees a user's function as it is now, and a decorated model pickles."""

import dataclasses
import pickle
import subprocess
import sys
from types import SimpleNamespace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import KEY, compilations
from scipy import optimize, signal

import jaxlattice as jl
from jaxlattice.models import arma, white_noise

SERIES = signal.lfilter([1], [1, -0.7], ref.noise(151))
SIGMA = {"sigma": jl.Positive()}


def test_a_ridge_path_is_scipys_and_compiles_once():
    model, now = arma(ar=[1]), SimpleNamespace()
    ridge = lambda params: now.weight * jax.nn.relu(params["ar"] ** 2).sum()
    power, cosine = ref.periodogram(SERIES)[1:], np.cos(ref.frequencies(SERIES.shape)[0][1:])

    def loss(ar):
        gain = 1 - 2 * ar * cosine + ar**2
        return 75 * (np.log((power * gain).mean()) - np.log(gain).mean()) + now.weight * ar**2

    for now.weight in 0.0, 30.0, 3000.0:
        with compilations() as compiled:
            fit = jl.whittle(model, SERIES, penalty=ridge)
        best = optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9})
        assert_allclose(fit.params["ar"], best.x, atol=1e-6)
        assert bool(compiled) == (now.weight == 0)


@pytest.mark.extended
def test_an_estimate_has_a_derivative_in_the_weight_of_its_penalty():
    def estimate(weight):
        ridge = lambda params: weight * (params["ar"] ** 2).sum()
        return jl.fit(arma(ar=[1]), SERIES, penalty=ridge).params["ar"][0]

    expected = ref.slopes(lambda vector: estimate(vector[0]), [20.0], 1e-2)
    assert_allclose(jax.grad(estimate)(20.0), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "spectrum", [lambda: white_noise(1)(sigma=1), lambda: arma(ar=[1])(ar=0.5, sigma=1)]
)
def test_innovations_follow_a_variable(spectrum):
    now = SimpleNamespace()
    sampler, draws = lambda key, shape: now.size * jax.random.normal(key, shape), []
    for now.size in 1.0, 3.0:
        draws.append(jl.simulate(KEY, spectrum(), 6, innovations=sampler))
        study = jl.monte_carlo(KEY, spectrum(), 6, lambda x: x, 2, innovations=sampler)
        draws.append(study.results[0])
    assert_allclose(draws[2:], 3 * np.array(draws[:2]))


@pytest.mark.parametrize(
    ("decorator", "formula"),
    [
        (jl.from_density, lambda freq, size: size**2 / (2 * np.pi) + 0 * freq[0]),
        (jl.from_transfer, lambda freq, size: size + 0 * freq[0]),
        (jl.from_covariance, lambda lags, size: size**2 * (lags[0] == 0)),
    ],
)
def test_a_model_follows_an_array_that_is_changed_in_place(decorator, formula):
    factors = np.ones(2)
    own = lambda at, sigma: formula(at, sigma * jnp.prod(factors))
    model = decorator(ndim=1, params=SIGMA, scale="sigma")(own)
    spectrum, x = model(sigma=1.0), ref.noise(40)
    both = (model + white_noise(1))(sigma_1=1.0, sigma_2=1.0)
    for factors[0] in 1, 4:
        assert_allclose(jl.whittle(model, x).params["sigma"], x.std(ddof=1) / factors[0])
        assert_allclose(spectrum.density(0.3), factors[0] ** 2 / (2 * np.pi))
        assert_allclose(both.density(0.3), (factors[0] ** 2 + 1) / (2 * np.pi))
    with compilations() as compiled:
        jl.whittle(model, x)
    assert not compiled


@pytest.mark.extended
def test_a_study_and_a_spectrum_follow_a_range_that_grows():
    now = SimpleNamespace()

    @jl.from_density(ndim=1, params=SIGMA, scale="sigma")
    def model(freq, sigma):
        loop = lambda _, gain: gain - now.ar * jnp.cos(freq[0])
        return sigma**2 / (2 * np.pi) / jax.lax.fori_loop(0, 2, loop, 1 + now.ar**2 + 0 * freq[0])

    now.ar = 0.1
    spectrum = model(sigma=1.0)
    # The first torus would be far too small for the second.
    for now.ar in 0.1, 0.999:
        variance, count = 1 / (1 - now.ar**2), 2000
        study = jl.monte_carlo(KEY, spectrum, 2, lambda x: x[0] ** 2, count, progress=False)
        assert abs(study.results.mean() / variance - 1) < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_study_follows_an_array_that_is_changed_in_place(shape):
    factor = np.ones(shape)

    @jl.from_density(ndim=1, params=SIGMA)
    def model(freq, sigma):
        return jax.lax.fori_loop(0, 2, lambda _, own: own * jnp.sum(factor), sigma**2 + 0 * freq[0])

    spectrum = model(sigma=1.0)
    density = lambda key: spectrum.density(jax.random.uniform(key, (1,)))
    for factor[...] in 1, 3:
        assert_allclose(spectrum.density([0.3]), factor**2)
        assert_allclose(jl.replicate(KEY, density, 2).ravel(), factor.item() ** 2)


def test_a_custom_derivative_follows_an_array():
    now = SimpleNamespace()
    squares = jax.custom_jvp(lambda ar: now.weight * ar**2)
    squares.defjvp(lambda ar, slope: (squares(*ar), 2 * now.weight * ar[0] * slope[0]))
    fit = lambda penalty: jl.whittle(arma(ar=[1]), SERIES, penalty=penalty).params["ar"]
    custom = lambda params: squares(params["ar"]).sum()
    for now.weight in jnp.array([[1.0], [100.0]]):
        assert_allclose(fit(custom), fit(lambda params: now.weight @ params["ar"] ** 2))


def test_a_callback_compiles_again_only_for_a_new_value():
    now = SimpleNamespace()

    @jl.from_density(ndim=1, params=SIGMA, scale="sigma")
    def model(freq, sigma):
        level = now.level
        on_host = lambda freq: np.full_like(freq, level)
        return sigma**2 * jax.pure_callback(on_host, freq[0], freq[0], vmap_method="sequential")

    for now.level, is_new in (1.0, True), (1.0, False), (2.0, True):
        with compilations() as compiled:
            assert_allclose(model(sigma=1.0).density([0.3]), now.level)
        assert bool(compiled) == is_new


def test_users_functions_work_on_explicit_axes():
    sampler = lambda key, shape: jax.random.poisson(key, 1.0, shape) - 1.0
    ridge = lambda params: 3 * params["shape"]["ar"] ** 2

    def work():
        x = jl.simulate(KEY, arma(ma=[1])(ma=0.5, sigma=1.0), 40, innovations=sampler)
        return jl.whittle(decorated, x, penalty=ridge).params["sigma"]

    expected = work()
    with jax.set_mesh(jax.make_mesh((1,), ("a",))):
        assert_allclose(work(), expected)


def test_poles_and_the_valid_region_follow_a_variable():
    now = SimpleNamespace(place=0.0, most=2.0)

    @jl.from_density(ndim=1, params=SIGMA, valid=lambda sigma: sigma < now.most)
    def model(freq, sigma):
        return sigma**2 * jnp.abs(jnp.cos(freq[0]) - np.cos(now.place)) ** -0.2

    for now.place in 0.0, np.pi:
        assert [pole.place for pole in model.family.poles] == [(now.place,)]
    model(sigma=1.0)
    now.most = 0.5
    with pytest.raises(ValueError, match="valid"):
        model(sigma=1.0)


@pytest.mark.parametrize(
    "estimator", [jl.whittle, pytest.param(jl.vecchia, marks=pytest.mark.extended)]
)
def test_the_start_follows_a_variable(estimator):
    now = SimpleNamespace()
    # It may rely on the field's own shape.
    start = lambda x: {"root": now.sign * 0.5 + 0 * x @ np.ones(len(SERIES))}

    @jl.from_transfer(
        ndim=1, params={"root": jl.Interval(-1, 1)} | SIGMA, scale="sigma", start=start
    )
    def model(freq, root, sigma):
        return sigma / (1 - root**2 * jnp.exp(-1j * freq[0]))

    for now.sign in 1, -1:
        assert np.sign(estimator(model, SERIES).params["root"]) == now.sign


def test_a_schedule_follows_a_variable():
    now = SimpleNamespace(rate=0.0)
    optimizer = optax.chain(jl.fisher_scoring(), optax.scale_by_schedule(lambda _: now.rate))
    fit = lambda: jl.whittle(arma(ar=[1]), SERIES, optimizer=optimizer, max_iterations=50)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit()
    now.rate = 1.0
    assert fit().converged


@jl.from_density(
    ndim=1,
    params={"shape": {"ar": jl.Interval(-1, 1)}} | SIGMA,
    scale="sigma",
    valid=lambda shape, sigma: shape["ar"] > -0.9,
)
@jax.jit
def decorated(freq, shape, sigma):
    return sigma**2 / (2 * np.pi) / (1 - 2 * shape["ar"] * jnp.cos(freq[0]) + shape["ar"] ** 2)


def undecorated(lags, sigma):
    return sigma**2 * (lags[0] == 0)


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_a_decorated_model_and_all_that_holds_it_pickle(dumps):
    again = lambda value: pickle.loads(dumps(value))
    fit = jl.whittle(decorated, SERIES)
    jl.simulate(KEY, spectrum := fit.spectrum, 5)
    jax.tree.map(assert_array_equal, again(fit), fit)
    assert again(fit).summary() == fit.summary()
    assert again(spectrum).density(0.3) == spectrum.density(0.3)
    both = decorated.fix(sigma=2) + jl.from_covariance(ndim=1, params=SIGMA)(undecorated)
    assert again(both).family == both.family


@dataclasses.dataclass(frozen=True)
class Flat:
    level: float

    def density(self, freq, sigma):
        return self.level * sigma**2

    @staticmethod
    def one(freq, sigma):
        return sigma**2


@pytest.mark.parametrize("method", [Flat(1.0).density, Flat.one])
def test_a_model_made_from_a_method_pickles_and_equals_its_like(method):
    make = lambda: jl.from_density(ndim=1, params=SIGMA)(method)
    assert make().family == make().family
    assert pickle.loads(pickle.dumps(make()))(sigma=3.0).density(0.3) == 9


SCRIPT = """
import sys, cloudpickle, jaxlattice as jl
@jl.from_density(ndim=1, params={"level": jl.Positive()})
def flat(freq, level):
    return level + 0 * freq[0]
sys.stdout.buffer.write(cloudpickle.dumps(flat))
"""


def test_a_model_of_a_script_reaches_a_worker_that_cannot_import_it():
    sent = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True).stdout
    assert pickle.loads(sent)(level=2.0).density(0.3) == 2
