import jax
import numpy as np
import pytest
import reference as ref
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import arma, fractional, white_noise

X, NOISE = 50 + ref.dependent_field(120), white_noise(1)
COLUMNS = ref.noise(120, 2, seed=1)


def test_the_table_agrees_with_least_squares():
    fits = {"mean": jl.fit(NOISE, X), "none": jl.fit(NOISE, X, trend="none")}
    table = jl.compare({"none": fits["none"], "mean": fits["mean"]})
    theirs = sm.OLS(X, np.ones(120)).fit()
    # statsmodels does not count the variance.
    expected = [2, theirs.llf, theirs.aic + 2, theirs.bic + np.log(120), 0, 0]
    assert list(table.index) == ["mean", "none"]
    assert_allclose(table.iloc[0, :-1].astype(float), expected)
    assert_allclose(table.delta_aic["none"], 120 * np.log((X**2).mean() / X.var()) - 2)
    assert list(table.status) == ["OK", "OK"]
    assert list(jl.compare([fits["mean"]] * 2).index) == [f"white_noise(1) [{i}]" for i in (0, 1)]


@pytest.mark.parametrize(
    "other", [X[::-1], 2 * X, X + 0.01, X + 0.05 * np.eye(120)[60]], ids=range(4)
)
def test_other_data_are_refused(other):
    with pytest.raises(ValueError, match="different fields"):
        jl.compare([jl.fit(NOISE, X), jl.fit(NOISE, other)])


@pytest.mark.extended
def test_what_is_not_comparable_is_refused():
    plain, gap = jl.fit(NOISE, X), lambda cell: jl.fit(NOISE, X, mask=np.arange(120) != cell)
    by = lambda column, **options: jl.fit(NOISE, X, trend=COLUMNS[:, [column]], **options)
    penalized = jl.whittle(arma(ma=[1]), X, penalty=lambda params: params["ma"][0] ** 2)
    for fits, message in [
        ([jl.fit(NOISE, 5e7 + own) for own in (X, X[::-1])], "the values"),
        ([plain, gap(3)], "120 cells on 120 and 119"),
        ([gap(3), gap(4)], "the gaps differ"),
        ([plain, jl.whittle(NOISE, X)], "one is by Maximum likelihood and the other by Whittle"),
        ([plain, by(0)], "restricted=False"),
        ([by(0), by(1)], "their trends differ"),
        (
            [jl.whittle(NOISE, X, trend="none"), jl.whittle(NOISE, X)],
            "frequencies",
        ),
        ([plain, jl.modified_whittle(NOISE, X)], "has no likelihood"),
        ([penalized], "penalty"),
        ([], "no fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.compare(fits)
    with pytest.raises(TypeError, match="list or a dict"):
        jl.compare(plain)
    with pytest.warns(RuntimeWarning, match="could not be checked"):
        jl.compare([plain, jax.tree.map(lambda leaf: leaf, plain)])
    assert len(jl.compare([by(0), by(0)])) == 2
    assert len(jl.compare([jl.whittle(NOISE, X), jl.whittle(fractional(1), X)])) == 2
    with jax.enable_x64(False):
        single = jl.fit(NOISE, X)
    assert len(jl.compare([plain, single])) == 2
