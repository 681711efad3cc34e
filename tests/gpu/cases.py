"""The work that test_gpu.py compares between two devices. Each process of a pool runs some."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage, signal

import jaxlattice as jl
from jaxlattice.models import arma, car, exponential, matern, sar, symmetric_ma, white_noise

RING = symmetric_ma(2)


@jl.from_density(ndim=2, params={"rho": jl.Interval(-0.25, 0.25), "s": jl.Positive()}, scale="s")
def own_density(freq, rho, s):
    return s**2 / (2 * jnp.pi) ** 2 / (1 - 2 * rho * (jnp.cos(freq[0]) + jnp.cos(freq[1])))


class Data:
    """Fields made by NumPy, so that both devices get the same. `small` is for a rehearsal."""

    def __init__(self, small):
        rng = np.random.default_rng(0)
        self.key, self.shape = jax.random.key(0), (23, 18) if small else (151, 120)
        noise = rng.standard_normal((4, *self.shape))
        self.fields = 50 + 3 * (noise + 0.1 * 9 * ndimage.uniform_filter(noise, (1, 3, 3)))
        self.x, self.patches = self.fields[0], self.fields[:, :15, :12]
        sky = ndimage.gaussian_filter(rng.standard_normal(self.shape), 1.5)
        self.mask = sky > np.quantile(sky, 0.2)
        self.series = signal.lfilter([1, 0.3], [1, -0.7], rng.standard_normal(601))
        self.replications = 16 if small else 1000

    @property
    def spectrum(self):
        return (exponential(2) + white_noise(2))(length=3.0, sigma_1=3.0, sigma_2=1.0)

    def study(self, count, **options):
        truth, fit = RING(rho=0.05, sigma=1.0), lambda x: jl.modified_whittle(RING, x)
        return jl.monte_carlo(self.key, truth, (19, 16), fit, count, progress=False, **options)


def gradient(fn, at):
    return jax.jit(jax.grad(fn))(jnp.asarray(at))


SIMULATORS = {
    "moving average": lambda d: jl.simulate(
        d.key, RING(rho=0.1, sigma=2.0), d.shape, innovations="t"
    ),
    "torus": lambda d: jl.simulate(d.key, sar(2)(rho=[0.2, 0.1], sigma=1.0), d.shape),
    "embedding": lambda d: jl.simulate(d.key, matern(2)(length=2.0, nu=0.8, sigma=1.0), d.shape),
    "conditional": lambda d: jl.simulate_conditional(d.key, d.spectrum, d.x, mask=d.mask),
}
ESTIMATORS = {
    "whittle": lambda d: jl.whittle(sar(2), d.x, taper="tukey", trend="linear"),
    "modified_whittle": lambda d: jl.modified_whittle(own_density, d.x, optimizer=optax.lbfgs()),
    "debiased_whittle": lambda d: jl.debiased_whittle(exponential(2), d.x, mask=d.mask),
    "weighted_least_squares": lambda d: jl.weighted_least_squares(RING, d.x),
    "minimum_contrast": lambda d: jl.minimum_contrast(
        RING, d.x, lambda f, i: (f - i) ** 2, max_lag="auto"
    ),
    "panel": lambda d: jl.maximum_likelihood(
        jl.models.separable(jl.models.white_noise(1), exponential(2)), d.patches - 50
    ),
    "two variables": lambda d: jl.modified_whittle(
        jl.models.var([(1, 0), (0, 1)], variables=2), {"a": d.x, "b": d.x[::-1, ::-1]}
    ),
    "yule_walker": lambda d: jl.yule_walker(arma(ma=[(1, 0), (0, 1)]), d.x),
    "maximum_likelihood": lambda d: jax.vmap(lambda x: jl.maximum_likelihood(exponential(2), x))(
        d.patches - 50
    ),
    "vecchia": lambda d: jl.vecchia(exponential(2), d.x, mask=d.mask, neighbours=10),
    "fit": lambda d: jl.fit(arma(ar=[1], ma=[1]), d.series),
    "random effects": lambda d: jl.fit(
        exponential(2), d.patches[0] + np.arange(12) % 5, random={"col": np.indices((15, 12))[1]}
    ),
    "monte_carlo": lambda d: d.study(d.replications).results,
}
STATISTICS = {
    "spectra without a model": lambda d: [
        jl.ar_spectrum(d.x, order=1).coefficients,
        jl.smoothed_periodogram(d.x, half_width=2).ordinates,
        jl.truncated_periodogram(d.x, 5),
    ],
    "efficient_regression": lambda d: jl.efficient_regression(d.x, "linear").coefficients,
    "profile": lambda d: jl.profile(exponential(1), d.series[:200], of="sigma").conf_int(),
}
PREDICTORS = {
    "direct kriging": lambda d: jl.krige(d.spectrum, d.patches[0], mask=d.mask[:15, :12]),
    "iterative kriging": lambda d: jl.krige(d.spectrum, d.x, mask=d.mask, draws=16),
    "forecast": lambda d: jl.forecast(arma(ar=[1], ma=[1])(ar=0.7, ma=0.3, sigma=1), d.series, 5),
    "predict": lambda d: jl.predict(
        jl.ar_spectrum(d.x, order=1), np.pad(d.x, [(0, 2), (0, 0)], constant_values=np.nan)
    ),
}
GRADIENTS = {
    "of an estimate": lambda d: gradient(
        lambda x: jl.modified_whittle(RING, x).params["rho"], d.x - 50
    ),
    "of a likelihood": lambda d: gradient(
        lambda length: jl.likelihood(exponential(2), d.patches[0])(length=length, sigma=3.0), 2.0
    ),
    "of kriging": lambda d: gradient(
        lambda length: jl.krige(
            exponential(2)(length=length, sigma=1.0), d.x, mask=d.mask, draws=0
        ).mean.var(),
        2.0,
    ),
    "of a simulation": lambda d: gradient(
        lambda rho: jl.simulate(d.key, car(2)(rho=rho, sigma=1.0), d.shape).var(), [0.1, 0.2]
    ),
}
CASES = SIMULATORS | ESTIMATORS | STATISTICS | PREDICTORS | GRADIENTS


def start_worker(small):
    # Without a GPU, a second CPU device stands in for it.
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", small)


@contextlib.contextmanager
def on(side, precision, small):
    """Run on the `"cpu"` or the `"gpu"`, and yield that device."""
    device = jax.devices("cpu")[side == "gpu"] if small else jax.devices(side)[0]
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        yield device


def on_both(name, precision, small):
    """Return a case's result from the CPU and from the GPU."""
    results = []
    for side in "cpu", "gpu":
        with on(side, precision, small) as device, warnings.catch_warnings():
            # The statuses are compared instead.
            warnings.simplefilter("ignore", RuntimeWarning)
            result = CASES[name](Data(small))
        assert {own for leaf in jax.tree.leaves(result) for own in leaf.devices()} == {device}
        results.append(jax.device_get(result))
    return results


def resumed(folder, precision, small):
    """Return the estimates that the CPU saved, and those of the GPU going on from them."""
    estimates = []
    for side, count in ("cpu", 40), ("gpu", 64):
        with on(side, precision, small), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            fits = Data(small).study(count, checkpoint=folder).results
        estimates.append(np.asarray(fits.params["rho"]))
    return estimates
