"""Pictures, drawn with matplotlib. Each function returns the axes that it drew on."""

from jaxlattice.plot.fields import field, prediction
from jaxlattice.plot.results import diagnostics, study
from jaxlattice.plot.spectra import radial, spectrum
from jaxlattice.plot.variograms import variogram

__all__ = ["diagnostics", "field", "prediction", "radial", "spectrum", "study", "variogram"]
