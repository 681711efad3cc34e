import functools
import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlattice as jl
from jaxlattice.numerics import compiling, first_calls

RNG = np.random.default_rng(0)
SERIES = np.convolve(RNG.standard_normal(150), 0.8 ** np.arange(20), "valid")
FIELD = RNG.standard_normal((9, 14)).cumsum(0).cumsum(1) / 4 + RNG.standard_normal((9, 14))
HOLED = np.where(RNG.random(FIELD.shape) < 0.15, np.nan, FIELD)


@pytest.fixture
def compiled():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def listen(event, _, **about):
        if event.endswith("backend_compile_duration"):
            names.append(about["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def brief(fn, **options):
    return compiling.quick_jit(brief=compiling.is_small, **options)(fn)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("estimator", "model", "x"),
    [
        (jl.fit, jl.models.matern(2).fix(nu=1.2) + jl.models.white_noise(2), HOLED),
        (jl.fit, jl.models.arma(ar=[1], ma=[1]), SERIES),
        (jl.modified_whittle, jl.models.arma(ar=[1, 2]), SERIES),
    ],
)
def test_a_first_fit_compiles_nothing_and_is_the_compiled_fit(
    estimator, model, x, compiled, monkeypatch
):
    monkeypatch.setattr(first_calls, "_BY_TRACE", {})
    first = estimator(model, x)
    assert first.aic is None or np.isfinite([first.aic, first.bic]).all()
    assert ("converged" in first.summary()) == bool(first.converged)
    assert not compiled
    monkeypatch.setattr(compiling, "can_interpret", lambda _: False)
    later = estimator(model, x)
    assert compiled
    assert jax.tree.structure(first) == jax.tree.structure(later)
    for ours, theirs in zip(*map(jax.tree.leaves, (first, later)), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_a_busy_function_is_compiled_but_a_repeated_call_keeps_its_way_for_longer(
    compiled, monkeypatch
):
    fn = brief(lambda x: lax.fori_loop(0, 3000, lambda _, x: jnp.cos(x), x))
    runs, usual = [], first_calls.Meter
    monkeypatch.setattr(first_calls, "Meter", lambda: runs.append(None) or usual())
    values = (np.float64(value) for value in range(100))
    first = fn(next(values))
    while not compiled:
        np.testing.assert_allclose(fn(next(values)), 0.7390851332151607)
    count = len(runs)
    assert count > 2
    assert fn(np.float64(0)) == first
    assert len(runs) == count + 1
    for _ in range(2 * count):
        fn(np.float64(0))
    assert len(runs) <= 2 * count


def test_static_arguments_weak_types_and_results_of_their_own():
    fn = lambda x, power, y, *, name: {name: x**power, "same": x, "weak": y + 1}
    fn = brief(fn, static_argnums=1, static_argnames=("name",))
    x = np.arange(3.0)
    found = fn(x, 2, 0.5, name="square")
    x[:] = 7
    np.testing.assert_equal(
        jax.device_get(found), {"square": [0, 1, 4], "same": [0, 1, 2], "weak": 1.5}
    )
    assert [leaf.weak_type for leaf in jax.tree.leaves(found)] == [False, False, True]


def test_a_print_in_a_users_function_still_prints(capsys):
    brief(lambda x: jax.debug.print("at {}", x) or x)(np.float64(2))
    jax.effects_barrier()
    assert capsys.readouterr().out == "at 2.0\n"


def test_a_placed_array_stays_placed_and_a_search_for_nans_finds_them():
    fn = brief(lambda x: jnp.log(x))
    put = functools.partial(jax.device_put, -np.ones(2))
    assert fn(put(jax.devices()[0])).committed
    assert not fn(put()).committed
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        brief(lambda x: jnp.sqrt(x))(put())


def test_a_flag_times_nan_is_zero_as_it_is_compiled(compiled):
    @jl.from_covariance(ndim=1, params={"length": jl.Positive()})
    def model(lags, length):
        distance = jnp.abs(lags[0]) / length
        return (distance < 1) * (1 - distance) ** 2.5

    spectrum = model(length=3.0)
    compiled.clear()
    assert int(spectrum.check()) == 0
    assert not compiled


def test_a_failure_is_left_to_xla_if_the_model_is_a_users(compiled):
    density = lambda freq, sigma: sigma**2 * jnp.sqrt(jnp.cos(freq[0]))
    model = jl.from_density(ndim=1, params={"sigma": jl.Positive()}, scale="sigma")(density)
    with pytest.raises(ValueError, match="constant"):
        jl.whittle(jl.models.white_noise(1), np.ones(23))
    assert not compiled
    with pytest.raises(ValueError, match="not finite"):
        jl.whittle(model, SERIES[:23])
    assert "jit(_whittle)" in compiled


def test_an_array_too_large_to_store_is_left_to_xla(compiled):
    fn = brief(lambda x: jnp.exp(-x[:, None] * jnp.linspace(0, 1, 10_000)[None]).mean(1))
    np.testing.assert_allclose(fn(np.ones(4096)), 1 - np.exp(-1), rtol=1e-4)
    assert compiled


def test_a_constant_that_is_changed_later_changes_nothing():
    weights = np.ones(4)
    fn = brief(lambda x: x * weights + jnp.sum(weights))
    fn(np.ones(4))
    weights *= 2
    np.testing.assert_array_equal(fn(np.ones(4)), 5)


@pytest.mark.parametrize("is_on", [True, False])
def test_the_collector_is_left_as_it_was_even_by_an_error(is_on):
    def fail(_):
        raise ValueError(f"collecting: {gc.isenabled()}")

    if not is_on:
        gc.disable()
    try:
        with pytest.raises(ValueError, match="collecting: False"):
            brief(fail)(SERIES)
        assert gc.isenabled() == is_on
    finally:
        gc.enable()


def test_threads_that_share_a_first_call_each_get_their_own_result(compiled):
    @brief
    def power(x, index):
        step = lambda _, total: total * x[index] + 1
        return lax.fori_loop(0, 20, step, jnp.zeros(len(index)))

    orders = [np.roll(np.arange(len(SERIES)), k) for k in range(24)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(functools.partial(power, SERIES / 9), orders))
    assert not compiled and gc.isenabled()
    np.testing.assert_allclose(found, np.polyval(np.ones(20), SERIES / 9)[orders])
