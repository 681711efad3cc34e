import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.cli.main import main

AR1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=1.0)
# It ends on a Thursday.
DAYS = pd.bdate_range("2024-03-04", periods=29, name="date")
PRICES = pd.Series(ref.noise(29), pd.DatetimeIndex(list(DAYS), name="date"), name="close")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLATTICE_CACHE", "")


def dates_ahead(x):
    ahead = jl.forecast(AR1, x, 3, trend="none")
    assert_allclose(ahead.mean, PRICES.iloc[-1] * 0.5 ** np.arange(1, 4))
    return list(ahead.to_xarray().indexes["date"].strftime("%a %d"))


def test_undeclared_weekends_are_gaps_and_the_forecast_says_so():
    PRICES.to_csv("a.csv")
    for x in PRICES, jl.read_grid("a.csv"):
        with pytest.warns(RuntimeWarning, match="Saturday or Sunday.*business_days=True"):
            assert dates_ahead(x) == ["Fri 12", "Sat 13", "Sun 14"]
    with pytest.warns(RuntimeWarning, match="Saturday or Sunday"):
        dates_ahead(PRICES.drop(DAYS[5:18]))
    with pytest.warns(RuntimeWarning, match="on a Friday or Saturday"):
        dates_ahead(PRICES.shift(-1, "D"))


def test_ordinary_gaps_give_no_warning():
    daily = PRICES.asfreq("D").fillna(0.0).drop(pd.to_datetime(["2024-03-09", "2024-03-10"]))
    assert dates_ahead(daily) == ["Fri 12", "Sat 13", "Sun 14"]
    weekly = PRICES.set_axis(pd.date_range("2024-01-01", periods=29, freq="7D", name="date"))
    assert dates_ahead(weekly) == ["Mon 22", "Mon 29", "Mon 05"]


def test_declared_business_days_are_consecutive():
    with_holiday = PRICES.drop(DAYS[19])
    with_holiday[::-1].to_csv("a.csv")
    with_holiday[::-1].to_xarray().to_netcdf("a.nc")
    grids = [jl.read_grid(name, business_days=True) for name in ("a.csv", "a.nc")]
    for x in with_holiday.asfreq("B"), with_holiday.to_xarray().reindex(date=DAYS), *grids:
        assert dates_ahead(x) == ["Fri 12", "Mon 15", "Tue 16"]
    assert_allclose(grids[0].values, with_holiday.asfreq("B"))
    exchange = pd.offsets.CustomBusinessDay(holidays=[DAYS[19], "2024-04-15"])
    grid = jl.read_grid("a.csv", business_days=exchange)
    assert_allclose(grid.values, with_holiday)
    assert dates_ahead(grid) == ["Fri 12", "Tue 16", "Wed 17"]


def test_a_chunked_cube_takes_them_too():
    cube = xr.DataArray(ref.noise(3, 29), {"x": np.arange(3), "date": DAYS}, name="v")
    cube.to_netcdf("a.nc")
    assert_array_equal(jl.read_grid("a.nc", business_days=True, chunks=8).values, cube)


def test_the_command_line_fills_no_weekend(capsys):
    PRICES.to_frame().assign(volume=np.arange(29.0) % 4).to_csv("a.csv")
    line = "fill a.csv --value close --covariate volume --business-days -o b.csv"
    assert main(line.split()) == 0
    assert_array_equal(pd.read_csv("b.csv", parse_dates=["date"])["date"], DAYS)
    capsys.readouterr()
    line = "spectrum a.csv --value close --business-days --order 1 --json"
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [29]


@pytest.mark.parametrize(
    ("x", "days", "message"),
    [
        (PRICES.shift(1, "D"), True, "2024-03-09 has a value, and is no business day"),
        (PRICES[::5], True, "for daily data"),
        (PRICES.reset_index(drop=True), True, "one axis of dates"),
        (PRICES, "yes", "must be True"),
    ],
)
def test_a_wrong_declaration_is_refused(x, days, message):
    x.to_csv("a.csv")
    with pytest.raises(ValueError, match=message):
        jl.read_grid("a.csv", business_days=days)
