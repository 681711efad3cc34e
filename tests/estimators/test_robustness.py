"""Results change with the data only as they must, and failures name their cause."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import flat

import jaxlattice as jl
from jaxlattice import Status
from jaxlattice.models import arma, sar, symmetric_ma

X = ref.dependent_field(22, 17)
SAR = sar(2)


def cross(freq, a, b):
    return (1 - 2 * a * jnp.cos(freq[0]) - 2 * b * jnp.cos(freq[1])) ** -2 / (2 * jnp.pi) ** 2


def bare(level, range_):
    ranges = {"a": jl.Interval(-0.25, 0.25), "b": jl.Real(), "s": range_}
    return jl.from_density(ndim=2, params=ranges)(
        lambda freq, a, b, s: level(s) * cross(freq, a, b)
    )


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("model", "power"),
    [(SAR, 1), (bare(jnp.square, jl.Positive()), 1), (bare(lambda s: s, jl.Real()), 2)],
)
@pytest.mark.extended
def test_equivariance(model, power, double):
    base = jl.modified_whittle(model, X)
    base = np.array([flat(base.params), flat(base.stderr)])
    if power == 1:
        assert_allclose(base[0], flat(jl.modified_whittle(SAR, X).params), rtol=1e-7)
    with jax.enable_x64(double):
        for x, order, factor in [
            (X.T, [1, 0, 2], 1),
            (X[::-1], [0, 1, 2], 1),
            (-X[:, ::-1], [0, 1, 2], 1),
            (X + 1e6, [0, 1, 2], 1),
            (X * 1e6, [0, 1, 2], 1e6),
            (jnp.asarray(X * 1e-6), [0, 1, 2], 1e-6),
        ]:
            fit = jl.modified_whittle(model, x)
            assert fit.cov.dtype == (np.float64 if double else np.float32)
            expected = base[:, order] * [1, 1, factor**power]
            assert_allclose(
                [flat(fit.params), flat(fit.stderr)], expected, rtol=1e-7 if double else 1e-4
            )


@given(st.floats(-30, 30), st.floats(-1e3, 1e3))
def test_any_change_of_units(exponent, shift):
    base, fit = (jl.modified_whittle(SAR, x) for x in (X, (X + shift) * 10**exponent))
    assert_allclose(flat(fit.params), flat(base.params) * [1, 1, 10**exponent], rtol=1e-8)
    assert_allclose(fit.trend.coefficients / 10**exponent, [X.mean() + shift], atol=1e-9)


@pytest.mark.extended
def test_a_large_field_starts_from_a_sample_of_frequencies():
    x = ref.dependent_field(150, 131) * 1e3
    expected = flat(jl.whittle(SAR, x).params)
    assert_allclose(
        flat(jl.whittle(bare(jnp.square, jl.Positive()), x).params), expected, rtol=1e-7
    )


def test_integer_images_fit_like_their_float_copies():
    image = np.clip(128 + 40 * X, 0, 255).astype(np.uint8)
    expected = flat(jl.modified_whittle(SAR, image.astype(float)).params)
    assert_allclose(flat(jl.modified_whittle(SAR, image).params), expected)
    assert_allclose(flat(jl.modified_whittle(SAR, jnp.asarray(image)).params), expected)


def user(fn, **options):
    return jl.from_density(ndim=2, params={"s": jl.Positive()}, **options)(fn)


@pytest.mark.parametrize(
    ("model", "x", "options", "message"),
    [
        (SAR, np.full(X.shape, 0.1), {}, "constant"),
        (SAR, np.indices(X.shape).sum(0) / 3, {"trend": "linear"}, "trend explains it"),
        (SAR, np.zeros((0, 4)), {}, "empty"),
        (SAR, np.where(X > 2, np.inf, X), {}, "infinite"),
        (SAR, np.where(X > 2, np.nan, X), {}, "complete lattice"),
        (SAR, X[:1], {}, "axis of one cell"),
        (SAR, X * 1e140, {}, "rescale"),
        (SAR, X[0], {}, "1 dimensions"),
        (SAR, X[None], {}, "vmap"),
        (SAR, X[:2, :2], {}, "too few"),
        (SAR, X, {"max_lag": 16}, "too large"),
        (SAR, X, {"max_lag": 0}, "at least 1"),
        (SAR, X, {"trend": "cubic"}, "unknown trend"),
        (SAR, X, {"trend": X}, r"x.shape \+ \(k,\)"),
        (SAR, X, {"trend": np.stack([X**2, 1 - X**2], -1)}, "collinear"),
        (SAR, X, {"initial": {"sigma": 1}}, "needs a value for rho"),
        (SAR, X, {"initial": {"rho": [0.6, 0]}}, "out of range"),
        (SAR, X, {"initial": {"rho": [0.3, 0.3]}}, "valid region"),
        (SAR, X, {"initial": jl.GridSearch(rho=[0.7])}, "out of its range"),
        (SAR, X, {"initial": jl.GridSearch(sigma=[1])}, "concentrated"),
        (SAR.fix(rho=[0.3, 0.3]), X, {}, "valid region"),
        (SAR.fix(rho=[0.1, 0.1], sigma=1), X, {}, "nothing to fit"),
        (user(lambda freq, s: s * jnp.cos(freq[0])), X, {}, "density is negative"),
        (user(lambda freq, s: s**2 * jnp.cos(freq[0]), scale="s"), X, {}, "density is negative"),
        (user(lambda freq, s: s * jnp.exp(freq[0] / 9)), X, {}, "even"),
        (user(lambda freq, s: s, scale="s"), X, {}, "scale="),
    ],
)
def test_bad_values_raise(model, x, options, message):
    with pytest.raises(ValueError, match=message):
        jl.modified_whittle(model, x, **options)


def test_bad_types_raise():
    with pytest.raises(TypeError, match="must be a Model"):
        jl.whittle(SAR(rho=[0.1, 0.1], sigma=1), X)
    with pytest.raises(TypeError, match="optax"):
        jl.whittle(SAR, X, optimizer="lbfgs")
    with pytest.raises(TypeError, match="True or False"):
        jl.modified_whittle(SAR, X, update_information="no")


@pytest.mark.parametrize("fn", [lambda freq, s, t: s * t, lambda freq, s, t: s])
def test_a_model_that_is_not_identified_warns(fn):
    model = jl.from_density(ndim=2, params={"s": jl.Positive(), "t": jl.Positive()})(fn)
    with pytest.warns(RuntimeWarning, match="not identified"):
        fit = jl.whittle(model, X)
    assert fit.status == Status.NOT_IDENTIFIED
    assert np.isnan(flat(fit.stderr)).all()
    assert "NOT_IDENTIFIED" in fit.summary()


def test_the_end_of_a_range_warns_and_the_other_parameters_still_converge():
    ranges = {"a": jl.Interval(-0.2, 0.05), "b": jl.Interval(-0.2, 0.2), "s": jl.Positive()}
    model = jl.from_density(ndim=2, params=ranges, scale="s")(
        lambda freq, a, b, s: s**2 * cross(freq, a, b)
    )
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = jl.whittle(model, X)
    held = jl.whittle(model.fix(a=0.05 - 1e-12), X)
    assert_allclose(flat(fit.params), [0.05, *flat(held.params)], atol=1e-6)


def test_the_edge_of_the_valid_region_warns():
    with pytest.warns(RuntimeWarning, match="boundary"):
        jl.whittle(arma(ar=[1]), np.sin(np.arange(100) * 2 * np.pi / 100) + 1e-3 * ref.noise(100))


def test_a_fit_that_stops_early_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jl.whittle(SAR, X, optimizer=optax.sgd(1e-9), max_iterations=5, initial={"rho": [0, 0]})
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jl.modified_whittle(symmetric_ma(2), X, initial={"rho": 0.05, "sigma": 50}, steps=1)


def test_a_bad_lane_leaves_the_others_alone():
    fields = np.stack([X, np.ones(X.shape), np.where(X > 2, np.nan, X), np.where(X > 2, np.inf, X)])
    fits = jax.vmap(lambda x: jl.modified_whittle(SAR, x))(fields)
    assert fits.status.tolist() == [0, Status.CONSTANT_FIELD, *[Status.NONFINITE_FIELD] * 2]
    assert_allclose(fits.params["rho"][0], jl.modified_whittle(SAR, X).params["rho"])
    assert np.isnan(fits.params["rho"][1:]).all()
    with pytest.raises(ValueError, match="one finished fit"):
        fits.summary()


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(("lag", "pattern"), [(7, [3, 1, 4, 1, 5, 9, 2]), (1, [2, 5])])
def test_data_that_repeat_exactly_have_no_maximum(lag, pattern, double):
    """The log-likelihood grows like −log(1 − |φ|), without a bound."""
    with jax.enable_x64(double), pytest.warns(RuntimeWarning, match="boundary|singular"):
        fit = jl.fit(jl.models.arma(ar=[lag]), np.tile(pattern, 20))
    assert not fit.converged
