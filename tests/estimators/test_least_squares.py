import chiu
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY, flat
from scipy import integrate, optimize, signal
from statsmodels.datasets import sunspots
from statsmodels.tsa.ar_model import AutoReg

import jaxlattice as jl
from jaxlattice import models

X = ref.dependent_field(14, 11)
FREQ = ref.frequencies(X.shape)
POWER = ref.periodogram(X - X.mean())
RING = models.symmetric_ma(2)
AR2 = models.arma(ar=[1, 2])
CHIU = AR2(ar=[0.6, -0.3], sigma=1)


def least_squares(weights):
    root = np.sqrt(weights).ravel()[1:]
    errors = lambda theta: root * (ref.ring_density(FREQ, *theta) - POWER).ravel()[1:]
    return optimize.least_squares(errors, [0.05, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x


def test_given_weights_and_a_band_with_the_sandwich_of_theorem_5():
    weights = ref.noise(14, 11, seed=1) ** 2
    length = np.hypot(*FREQ)
    inside = (length >= 0.5) & (length <= 3)
    model = jl.from_density(
        ndim=2, params={"rho": jl.Interval(-1 / 8, 1 / 4), "sigma": jl.Positive()}
    )(lambda freq, rho, sigma: RING(rho=rho, sigma=sigma).density(freq))
    fit = jl.weighted_least_squares(model, X, weights=weights, band=(0.5, 3))
    best = least_squares(weights * inside)
    assert_allclose(flat(fit.params), best, atol=1e-6)
    phi = (weights + np.roll(weights[::-1, ::-1], 1, (0, 1)))[inside] / 2
    density = lambda theta: ref.ring_density(FREQ, *theta)[inside]
    slopes = ref.slopes(density, best)
    bread, meat = (
        np.linalg.inv(slopes * phi @ slopes.T),
        slopes * (phi * density(best)) ** 2 @ slopes.T,
    )
    assert_allclose(fit.cov, 2 * bread @ meat @ bread, rtol=1e-4)


def test_iterated_weights_follow_remark_4_and_end_at_whittle():
    path = [least_squares(np.ones(X.shape))]
    for _ in range(2):
        path.append(least_squares(ref.ring_density(FREQ, *path[-1]) ** -2))
    fit = jl.weighted_least_squares(RING, X)
    assert_allclose(np.transpose(list(fit.path.values()))[:3], path, atol=1e-6)
    assert_allclose(flat(fit.params), flat(jl.whittle(RING, X).params), atol=1e-7)


@pytest.mark.extended
def test_sunspots_agree_with_statsmodels_where_plain_reweighting_cycles():
    x = sunspots.load().data["SUNACTIVITY"].to_numpy()
    exact = AutoReg(x, 2).fit()
    assert (
        abs(jl.weighted_least_squares(AR2, x).params["ar"] - exact.params[1:]) < exact.bse[1:]
    ).all()
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jl.weighted_least_squares(AR2, x, steps=3)


@pytest.mark.extended
def test_the_robust_loss_resists_a_peak_and_is_consistent_without_one():
    fields = signal.lfilter([1], [1, -0.6, 0.3], ref.noise(200, 356))[:, 100:]
    wave = 3 * np.cos(2.0 * np.arange(256))
    fit = lambda **options: jax.jit(
        jax.vmap(lambda x: jl.weighted_least_squares(AR2, x, **options).params)
    )
    errors = lambda params: np.column_stack(list(params.values())) - [0.6, -0.3, 1]
    robust = fit(loss="robust")
    plain = np.linalg.norm(
        errors(jax.vmap(lambda x: jl.whittle(AR2, x).params)(fields + wave)).mean(0)
    )
    assert np.linalg.norm(errors(robust(fields + wave)).mean(0)) < plain / 5
    clean = errors(robust(fields))
    assert (abs(clean.mean(0)) < 4 * clean.std(0) / np.sqrt(200)).all()


@pytest.mark.extended
def test_a_band_does_not_magnify_the_fourth_cumulant():
    model = models.white_noise(1)
    fit = lambda x: jl.weighted_least_squares(model, x, weights=None, band=(0, 1))
    study = jl.monte_carlo(
        KEY, model(sigma=1), 2048, fit, 2000, innovations="uniform", progress=False
    )
    assert (
        abs(study.results.stderr["sigma"].mean() - study.std["sigma"]) < 4 * study.std_se["sigma"]
    )


SPECTRA = [
    (
        models.aki_omega_square(spacing=0.01),
        {"corner": 30, "level": 1e-8},
        lambda w: 1e-8 / (1 + w / 30) ** 2,
        0.01,
    ),
    (models.aki_omega_cube(), {"corner": 0.2, "level": 5}, lambda w: 5 / (1 + 25 * w**2) ** 1.5, 1),
    (models.slutsky_gaussian(), {"width": 0.2, "sigma": 2}, lambda w: 4 * np.exp(-12.5 * w**2), 1),
    (
        models.lumley_panofsky(spacing=60),
        {"width": 0.004, "level": 2},
        lambda w: 2 * np.exp(-250 * w),
        60,
    ),
    (
        models.pierson_moskowitz(spacing=0.5),
        {"peak": 0.6, "level": 0.8},
        lambda w: 0.8 / w**5 * np.exp(-0.162 / w**4),
        0.5,
    ),
]


@pytest.mark.parametrize(("model", "params", "formula", "spacing"), SPECTRA)
def test_physical_spectra_integrate_to_the_variance(model, params, formula, spacing):
    variance = 2 * integrate.quad(formula, 0, np.pi / spacing, epsabs=0)[0]
    assert_allclose(model(**params).autocovariance(0), variance, rtol=1e-5)
    assert_allclose(
        model(**params).density(np.array([-0.4, 0.4])), formula(0.4 / spacing) / spacing
    )


@pytest.mark.parametrize(
    ("model", "params"),
    [
        pytest.param(*case[:2], marks=[pytest.mark.slow] * (i in (0, 1, 3)))
        for i, case in enumerate(SPECTRA)
    ],
)
# Lumley and Panofsky's density falls by a factor of 500,000 here, so its errors are flagged.
@pytest.mark.filterwarnings("ignore:.*lumley_panofsky.*the dependence is too strong")
def test_physical_spectra_are_recovered(model, params):
    fit = jl.weighted_least_squares(model, jl.simulate(KEY, model(**params), 4000))
    for name, value in params.items():
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name] < value


@pytest.mark.extended
def test_bloomfield():
    model = models.bloomfield(2, order=(1, 0))
    assert_allclose(
        model(cepstrum=[0.4], sigma=2).density(FREQ), np.exp(0.8 * np.cos(FREQ[0])) / np.pi**2
    )
    model, cepstrum = models.bloomfield(2), np.array([0.3, -0.1, 0.2, 0.0])
    x = jl.simulate(KEY, model(cepstrum=cepstrum, sigma=1), (70, 61))
    fit = jl.weighted_least_squares(model, x, weights="smoothed")
    assert (abs(fit.params["cepstrum"] - cepstrum) < 4 * fit.stderr["cepstrum"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "best"}, "unknown weights"),
        ({"weights": np.ones(3)}, "shape"),
        ({"weights": lambda freq: jnp.cos(freq[0])}, "not negative"),
        ({"weights": None, "steps": 2}, "steps counts refits"),
        ({"band": (2, 1)}, "low < high"),
        ({"band": (10, 20)}, "only 0 Fourier"),
        ({"loss": "huber"}, "loss must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jl.weighted_least_squares(models.white_noise(2), X, **options)


@pytest.mark.slow
def test_tables_1_and_2():
    assert chiu.largest_distance(4000) < chiu.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"loss": "robust"}, {"band": (0.3, np.pi)}])
def test_intervals_cover_with_skewed_innovations(options):
    fit = lambda x: jl.weighted_least_squares(AR2, x, **options)
    study = jl.monte_carlo(KEY, CHIU, 4096, fit, 2000, innovations="chi2", progress=False)
    assert (abs(flat(study.coverage) - 0.95) < 0.02).all(), study.coverage


@pytest.mark.extended
def test_a_minimum_on_the_boundary_still_gives_an_estimate():
    model = jl.models.arma(ma=[1])
    fit = lambda x: jl.weighted_least_squares(model, x)
    study = jl.monte_carlo(jax.random.key(0), model(ma=[0.9], sigma=1.0), 200, fit, 400)
    assert (study.results.status == jl.Status.BOUNDARY).any()
    assert (abs(study.results.params["ma"]) <= 1).all()
