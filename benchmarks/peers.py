"""The peers' side of speed.py, in their own environment: python peers.py TASK IN.npz OUT.npz."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def debiased_tools(
    shape: tuple[int, ...], length: float
) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel
    from debiased_spatial_whittle.sampling.simulation import SamplerOnRectangularGrid

    grid, periodogram = RectangularGrid(shape), Periodogram()
    sampler = SamplerOnRectangularGrid(ExponentialModel(rho=length, sigma=1.0), grid)
    estimator = Estimator(DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram)))

    def fit(x: np.ndarray) -> list[float]:
        # From its default start the search often fails, so it gets the truth.
        model = estimator(ExponentialModel(rho=length, sigma=1.0), x)
        return [float(model.rho), float(model.sigma)]

    # The first call computes what later ones reuse.
    sampler()
    return sampler, fit


def debiased_study(x: np.ndarray, length: float) -> tuple[float, Any]:
    sampler, fit = debiased_tools(x.shape, length)
    estimate = fit(x)
    return timed(lambda: [fit(sampler()) for _ in range(20)], 3)[0] / 20, estimate


def debiased_fit(x: np.ndarray, length: float) -> tuple[float, Any]:
    fit = debiased_tools(x.shape, length)[1]
    return timed(lambda: fit(x), 3)


def debiased_field(x: np.ndarray, length: float) -> tuple[float, Any]:
    return timed(debiased_tools(x.shape, length)[0], 15)


def gstools_field(x: np.ndarray, length: float) -> tuple[float, Any]:
    import gstools

    field = gstools.SRF(gstools.Exponential(dim=2, var=1.0, len_scale=length), seed=0)
    return timed(lambda: field.structured([np.arange(float(side)) for side in x.shape]), 1)


def pykrige_means(x: np.ndarray, length: float) -> tuple[float, Any]:
    from pykrige.ok import OrdinaryKriging

    seen, hidden = (np.argwhere(cells).T.astype(float) for cells in (np.isfinite(x), np.isnan(x)))
    # Its range is three times the length.
    variogram = {"sill": 1.0, "range": 3 * length, "nugget": 0.0}

    def work() -> np.ndarray:
        kriging = OrdinaryKriging(*seen, x[np.isfinite(x)], "exponential", variogram)
        return np.asarray(kriging.execute("points", *hidden)[0])

    return timed(work, 1)


def gpboost_fit(x: np.ndarray, _: float) -> tuple[float, Any]:
    import gpboost

    cells, values = np.argwhere(np.isfinite(x)).astype(float), x[np.isfinite(x)]

    def work() -> np.ndarray:
        model = gpboost.GPModel(
            gp_coords=cells, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
        )
        model.fit(y=values, X=np.ones((len(values), 1)))
        # Rows: estimates and errors. Columns: the nugget's variance, the field's, and the length.
        return np.asarray(model.get_cov_pars(std_err=True))

    return timed(work, 1)


def gpboost_prediction(x: np.ndarray, length: float) -> tuple[float, Any]:
    import gpboost

    seen, hidden = (np.argwhere(cells).astype(float) for cells in (np.isfinite(x), np.isnan(x)))
    model = gpboost.GPModel(
        gp_coords=seen, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )

    def work() -> list[np.ndarray]:
        # It gets the true parameters and mean, and the time to build the model is not counted.
        found = model.predict(
            y=x[np.isfinite(x)],
            gp_coords_pred=hidden,
            cov_pars=np.array([0.3**2, 1, length]),
            predict_var=True,
        )
        return [found["mu"], found["var"]]

    return timed(work, 3)


def statsmodels_arma(x: np.ndarray, _: float) -> tuple[float, Any]:
    from statsmodels.tsa.arima.model import ARIMA

    seconds, fits = timed(
        lambda: [ARIMA(series, order=(1, 0, 1)).fit().params[1:3] for series in x], 1
    )
    return seconds / len(x), fits


def sunspots(*_: Any) -> tuple[float, Any]:
    from statsmodels.datasets import sunspots

    return 0.0, sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()


def gpboost_study(fields: np.ndarray, length: float) -> tuple[float, Any]:
    times, tables = zip(*(gpboost_fit(x, length) for x in fields), strict=True)
    return float(np.mean(times)), [table[0, 2] for table in tables]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, source, target = sys.argv[1:]
    with np.load(source) as given:
        seconds, result = globals()[task](given["x"], float(given["length"]))
    np.savez(target, seconds=seconds, result=result)
