"""Spectral estimation, simulation and Monte Carlo for data on regular grids, in JAX."""

from jaxlattice import models, plot
from jaxlattice.estimators.ar_spectrum import OrderSelection, ar_spectrum, select_ar_order
from jaxlattice.estimators.debiased_whittle import debiased_whittle
from jaxlattice.estimators.fit import fit
from jaxlattice.estimators.likelihood import Likelihood, likelihood
from jaxlattice.estimators.maximum_likelihood import maximum_likelihood
from jaxlattice.estimators.minimum_contrast import minimum_contrast
from jaxlattice.estimators.modified_whittle import modified_whittle
from jaxlattice.estimators.profile import profile
from jaxlattice.estimators.vecchia import vecchia
from jaxlattice.estimators.weighted_least_squares import weighted_least_squares
from jaxlattice.estimators.whittle import whittle
from jaxlattice.estimators.yule_walker import yule_walker
from jaxlattice.filling.fill import fill
from jaxlattice.filling.result import Filled, FilledVariables
from jaxlattice.inference.comparison import compare
from jaxlattice.inference.delta_method import Estimate
from jaxlattice.inference.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from jaxlattice.inference.hypotheses import likelihood_ratio_test, wald_test
from jaxlattice.inference.profile_likelihood import ProfileLikelihood
from jaxlattice.inference.residuals import residuals
from jaxlattice.inference.result import Fit
from jaxlattice.io.points import grid_points
from jaxlattice.io.reader import read_grid
from jaxlattice.io.writer import write_grid
from jaxlattice.kriging.cross_validation import cross_validate
from jaxlattice.kriging.forecasts import forecast
from jaxlattice.kriging.krige import krige, simulate_conditional
from jaxlattice.kriging.recursion import predict
from jaxlattice.kriging.regression import efficient_regression
from jaxlattice.kriging.result import Prediction
from jaxlattice.kriging.scores import CrossValidation
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice.frequencies import fourier_frequencies
from jaxlattice.lattice.status import Status
from jaxlattice.models.define import from_covariance, from_density, from_transfer
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.ranges import Covariance, Interval, Positive, Real
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.montecarlo.monte_carlo import monte_carlo
from jaxlattice.montecarlo.replicate import replicate
from jaxlattice.montecarlo.storage import SavedStudy, read_study
from jaxlattice.montecarlo.study import Study
from jaxlattice.montecarlo.sweep import sweep
from jaxlattice.montecarlo.sweep_result import Sweep
from jaxlattice.numerics.significance import HypothesisTest
from jaxlattice.optimize.scoring import fisher_scoring
from jaxlattice.quasi_likelihood.grid_search import GridSearch
from jaxlattice.simulation.fields import simulate
from jaxlattice.spectral.autoregression import Autoregression
from jaxlattice.spectral.coherence import Coherence, coherence
from jaxlattice.spectral.cross import cross_periodogram
from jaxlattice.spectral.factorization import factorize
from jaxlattice.spectral.hac import hac_covariance
from jaxlattice.spectral.periodograms import periodogram, truncated_periodogram
from jaxlattice.spectral.smoothing import SmoothedPeriodogram, smoothed_periodogram
from jaxlattice.statistics.covariances import autocovariance, variogram
from jaxlattice.trends.random_effects import RandomEffects
from jaxlattice.trends.result import Trend

__version__ = "0.1.0"

__all__ = [
    "Autoregression",
    "Coherence",
    "Covariance",
    "CrossValidation",
    "Estimate",
    "Filled",
    "FilledVariables",
    "Fit",
    "GoodnessOfFit",
    "Grid",
    "GridSearch",
    "HypothesisTest",
    "Interval",
    "Likelihood",
    "Model",
    "OrderSelection",
    "ParametricSpectrum",
    "Positive",
    "Prediction",
    "ProfileLikelihood",
    "RandomEffects",
    "Real",
    "SavedStudy",
    "SmoothedPeriodogram",
    "Spectrum",
    "Status",
    "Study",
    "Sweep",
    "Trend",
    "ar_spectrum",
    "autocovariance",
    "coherence",
    "compare",
    "cross_periodogram",
    "cross_validate",
    "debiased_whittle",
    "efficient_regression",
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
    "likelihood_ratio_test",
    "maximum_likelihood",
    "minimum_contrast",
    "models",
    "modified_whittle",
    "monte_carlo",
    "periodogram",
    "plot",
    "predict",
    "profile",
    "read_grid",
    "read_study",
    "replicate",
    "residuals",
    "select_ar_order",
    "simulate",
    "simulate_conditional",
    "smoothed_periodogram",
    "sweep",
    "truncated_periodogram",
    "variogram",
    "vecchia",
    "wald_test",
    "weighted_least_squares",
    "whittle",
    "write_grid",
    "yule_walker",
]
