"""An axis of one cell beyond the model's, as rioxarray gives for a band."""

import dask.array as da
import jax
import numpy as np
import pytest
import reference as ref
import xarray as xr
from chunking import tiles_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl

MODEL = jl.models.exponential(2)
SPECTRUM = MODEL(length=2.0, sigma=1.0)
X, HEIGHT = ref.dependent_field(9, 8), ref.noise(8, 9).T
SEEN = np.arange(72).reshape(9, 8) % 11 != 3


def labelled(values):
    coords = {"band": [1], "y": 90.0 - 10 * np.arange(9), "x": 10.0 * np.arange(8)}
    return xr.DataArray(values[None], coords, name="v")


FORMS = [labelled, lambda values: values[None], lambda values: values[..., None]]
CALLS = {
    "fit": lambda x, mask, z: jl.fit(MODEL, x, mask=mask, trend={"z": z}).params,
    "whittle": lambda x, mask, z: jl.whittle(MODEL, x, taper=z**2).params,
    "krige": lambda x, mask, z: jl.krige(SPECTRUM, x, mask=mask, trend={"z": z}).mean,
    "fill": lambda x, mask, z: jl.fill(x, SPECTRUM, mask=mask, where=z > 0).mean,
    "forecast": lambda x, mask, z: jl.forecast(SPECTRUM, x, 2, mask=mask).mean,
}


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_it_changes_no_result(name):
    expected = jax.tree.leaves(CALLS[name](X, SEEN, HEIGHT))
    for form in FORMS:
        for x in labelled(X), X, labelled(X)[0]:
            found = CALLS[name](x, form(SEEN), form(HEIGHT))
            assert_allclose(jax.tree.leaves(found), expected, 1e-9)


def test_a_filled_band_keeps_its_place_and_can_be_drawn():
    x = labelled(np.where(SEEN, X, np.nan))
    kriged = jl.krige(SPECTRUM, x, trend=HEIGHT[None, ..., None])
    assert_array_equal(kriged.mean, jl.krige(SPECTRUM, x[0], trend=HEIGHT[..., None]).mean)
    xr.testing.assert_identical(kriged.to_xarray()["v"].coords, x[0].coords)
    assert "band = 1" in jl.plot.prediction(kriged, x)[0].get_title()
    assert len(jl.plot.variogram(x, SPECTRUM).lines) == len(jl.plot.variogram(X, SPECTRUM).lines)


@pytest.mark.extended
def test_in_tiles():
    x = ref.dependent_field(70, 60)
    x[30:34, 20:25] = np.nan
    with tiles_of(2**11):
        expected = jl.krige(SPECTRUM, da.from_array(x, 30)).mean.compute()
        banded = xr.DataArray(x[None], dims=("band", "y", "x")).chunk(30)
        found = jl.krige(SPECTRUM, banded, mask=banded.notnull())
        assert_array_equal(found.to_xarray()["value"], expected)
        assert jl.fill(banded, SPECTRUM).to_xarray()["value"].dims == ("y", "x")


def test_a_longer_axis_or_a_bare_batch_is_still_refused():
    with pytest.raises(ValueError, match="3 dimensions"):
        jl.krige(SPECTRUM, xr.DataArray(np.stack([X, X])))
    with pytest.raises(ValueError, match=r"squeeze\(\(0,\)\), use jax.vmap"):
        jl.krige(SPECTRUM, X[None])
    with pytest.raises(ValueError, match=r"mask has the dimensions \(band, y, x\)"):
        jl.krige(SPECTRUM, labelled(X), mask=labelled(SEEN).isel(band=[0, 0]))


def test_with_no_model_one_reach_is_for_the_other_axes():
    assert_allclose(jl.autocovariance(labelled(X), 2)[0], jl.autocovariance(X, 2), atol=1e-12)
    assert jl.smoothed_periodogram(labelled(X), half_width=2).half_width == (0, 2, 2)
    found, expected = (jl.ar_spectrum(x, order=1).coefficients for x in (labelled(X), X))
    assert_allclose(found, expected)
