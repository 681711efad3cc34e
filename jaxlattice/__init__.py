"""Spectral estimation, simulation and Monte Carlo for data on regular grids, in JAX."""

from jaxlattice import models, plot
from jaxlattice.estimators.debiased_whittle import debiased_whittle
from jaxlattice.estimators.maximum_likelihood import maximum_likelihood
from jaxlattice.estimators.weighted_least_squares import weighted_least_squares
from jaxlattice.estimators.whittle import whittle
from jaxlattice.estimators.yule_walker import yule_walker
from jaxlattice.fitting.comparison import compare
from jaxlattice.fitting.grid_search import GridSearch
from jaxlattice.fitting.model_checks import goodness_of_fit
from jaxlattice.fitting.result import Fit
from jaxlattice.fitting.scoring import fisher_scoring
from jaxlattice.io.points import grid_points
from jaxlattice.io.reader import read_grid
from jaxlattice.io.writer import write_grid
from jaxlattice.lattice.frequencies import fourier_frequencies
from jaxlattice.lattice.status import Status
from jaxlattice.models.define import from_covariance, from_density, from_transfer
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Interval, Positive, Real
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.montecarlo.batches import replicate
from jaxlattice.montecarlo.experiment import monte_carlo
from jaxlattice.montecarlo.saved import read_study
from jaxlattice.montecarlo.study import Study
from jaxlattice.prediction.cross_validation import cross_validate
from jaxlattice.prediction.forecasts import forecast
from jaxlattice.prediction.kriging import simulate_conditional
from jaxlattice.prediction.recursion import predict
from jaxlattice.simulation.fields import simulate
from jaxlattice.spectral.ar_estimate import select_ar_order
from jaxlattice.spectral.factorization import factorize
from jaxlattice.spectral.hac import hac_covariance
from jaxlattice.spectral.smoothing import smoothed_periodogram
from jaxlattice.spectral.statistics import periodogram, truncated_periodogram
from jaxlattice.spectral.whitening import residuals
from jaxlattice.tiles.dispatch import (
    ar_spectrum,
    autocovariance,
    fill,
    fit,
    krige,
    likelihood,
    modified_whittle,
    variogram,
    vecchia,
)

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "GridSearch",
    "Interval",
    "Model",
    "Positive",
    "Real",
    "Spectrum",
    "Status",
    "Study",
    "ar_spectrum",
    "autocovariance",
    "compare",
    "cross_validate",
    "debiased_whittle",
    "factorize",
    "fill",
    "fisher_scoring",
    "fit",
    "forecast",
    "fourier_frequencies",
    "from_covariance",
    "from_density",
    "from_transfer",
    "goodness_of_fit",
    "grid_points",
    "hac_covariance",
    "krige",
    "likelihood",
    "maximum_likelihood",
    "models",
    "modified_whittle",
    "monte_carlo",
    "periodogram",
    "plot",
    "predict",
    "read_grid",
    "read_study",
    "replicate",
    "residuals",
    "select_ar_order",
    "simulate",
    "simulate_conditional",
    "smoothed_periodogram",
    "truncated_periodogram",
    "variogram",
    "vecchia",
    "weighted_least_squares",
    "whittle",
    "write_grid",
    "yule_walker",
]
