"""Filling several variables together, with no model."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np

from jaxlattice.filling.borrowing import MOST_TRIED, step_covariance, with_borrowing
from jaxlattice.filling.candidates import has_many_terms
from jaxlattice.filling.ensemble import FittedEnsemble, Member, fit_ensemble
from jaxlattice.filling.holes import squeezed_time_axis
from jaxlattice.filling.memory import MemoryGaps
from jaxlattice.filling.result import Outcome
from jaxlattice.kriging.patches.equations import Moments
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.numerics.platforms import one_blas_thread
from jaxlattice.numerics.progress import Announce, part_of

# Two variables share their candidates if their variograms are in proportion to within this factor.
_ALIKE = 1.5
_LAGS = (1, 2, 4, 8, 16)
# So many of them are enough for a variable that the others all but explain.
_FEW_MEMBERS = 2


def _residuals(gaps: MemoryGaps) -> np.ndarray:
    """Return a variable less its least-squares trend, on the lattice of its patches."""
    data = gaps.patch_field.data
    slopes = np.asarray(gaps.statistics.detrended.coefficients, float)[1:] * data.units
    return np.where(data.observed, data.values - np.tensordot(slopes, data.columns, 1), np.nan)


def _log_variogram(field: np.ndarray) -> np.ndarray:
    """Return it at a few lags on each axis; NaN where there is no pair, or no difference."""
    found = []
    for axis, side in enumerate(field.shape):
        lines = np.moveaxis(field, axis, 0)
        for lag in (lag for lag in _LAGS if lag == 1 or 4 * lag <= side):
            squares = (lines[lag:] - lines[:-lag]) ** 2
            found.append(np.nansum(squares) / max(np.isfinite(squares).sum(), 1) or np.nan)
    return np.log(found)


def _rescaled(member: Member, factor: float) -> Member:
    """Return another variable's candidate, with every standard deviation times the factor."""
    spectrum = member.spectrum
    assert isinstance(spectrum, ParametricSpectrum)
    scaled = {name: spectrum.params[name] * factor for name in spectrum.family.scales()}
    spectrum = dataclasses.replace(spectrum, params=spectrum.params | scaled)
    return member._replace(spectrum=spectrum, is_own=False)


class JointFilling:
    """Fills each variable by its own pool of candidates, and lets it borrow from the others."""

    def __init__(self, variables: Mapping[Hashable, MemoryGaps]) -> None:
        self.variables = variables
        self.fields = {key: _residuals(gaps) for key, gaps in variables.items()}
        self.cov = step_covariance(list(self.fields.values()))
        self.variograms = {key: _log_variogram(field) for key, field in self.fields.items()}
        self.fitted: dict[Hashable, list[Member]] = {}

    def _led_by(self, key: Hashable) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the fields and their covariance, with this variable first."""
        order = np.argsort([other != key for other in self.fields], kind="stable")
        fields = list(self.fields.values())
        return [fields[k] for k in order], self.cov[np.ix_(order, order)]

    def _borrows_most(self, key: Hashable) -> bool:
        """Return whether a variable that is mostly seen in its gaps all but explains it."""
        (fields, cov), wanted = self._led_by(key), self.variables[key].wanted
        explained = cov[0] ** 2 / cov[0, 0] / np.diagonal(cov)
        seen = np.array([np.isfinite(field[wanted]).mean() for field in fields])
        return (explained * seen).max() > 0.5

    def _ensemble(self, key: Hashable, announce: Announce) -> FittedEnsemble:
        gaps = self.variables[key]
        arguments = gaps.statistics, gaps.patch_field, squeezed_time_axis(gaps.grid), announce
        # A candidate holds the slopes of its trend, and a series' may hold a season of its own.
        may_share = gaps.statistics.terms <= 1 and gaps.wanted.ndim > 1
        for other, members in self.fitted.items() if may_share else ():
            ratios = self.variograms[key] - self.variograms[other]
            if np.ptp(ratios) < np.log(_ALIKE):
                some = members[:_FEW_MEMBERS] if self._borrows_most(key) else members
                lent = [_rescaled(member, np.exp(ratios.mean() / 2)) for member in some]
                ensemble = fit_ensemble(*arguments, lent, MOST_TRIED)
                name = self.variables[other].grid.name
                remark = f"The candidates are those of {name}, whose variogram is alike."
                return ensemble._replace(report=ensemble.report.with_remark(remark))
        ensemble = fit_ensemble(*arguments)
        self.fitted[key] = [ensemble.members[k] for k in ensemble.ranking]
        return ensemble

    @one_blas_thread()
    def predict(self, key: Hashable, announce: Announce) -> Outcome[Moments]:
        gaps = self.variables[key]
        ensemble = self._ensemble(key, part_of(announce, 0, 0.6))
        # A trend with many terms has seen the hidden cells, which then cannot judge.
        if len(self.variables) > 1 and not has_many_terms(gaps.statistics):
            ensemble = with_borrowing(ensemble, *self._led_by(key), gaps.wanted)
        predictions = gaps.by_patches(ensemble.plan, part_of(announce, 0.7, 1))
        return Outcome(predictions, ensemble.report, "patches")
