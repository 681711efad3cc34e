import numpy as np
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.filling.holdout import hidden_patches
from jaxlattice.filling.race import run_race
from jaxlattice.kriging.patches.covariances import CovarianceTables
from jaxlattice.kriging.patches.equations import HostField
from jaxlattice.kriging.patches.fields import Excerpt
from jaxlattice.kriging.patches.layout import usual_sizes
from jaxlattice.kriging.trend import TrendEstimate
from jaxlattice.models import exponential

SEEN = ref.blobs((50, 47), 1.5, 0.2)
FIELD = ref.gaussian_field(lambda distance: np.exp(-distance / 8), SEEN.shape)
TRUTH = exponential(2)(length=8, sigma=1)


def test_a_hopeless_candidate_is_dropped_early_and_the_true_one_stays():
    data = HostField(FIELD * SEEN, 0.0, SEEN, True, np.zeros((0, *SEEN.shape)), np.zeros(0))
    patches = list(hidden_patches([Excerpt(data, ~SEEN)], usual_sizes(SEEN.shape), SEEN.shape))
    tables = CovarianceTables([exponential(2)(length=0.2, sigma=1), TRUTH], SEEN.shape)
    trends, shares = [TrendEstimate(np.zeros(1), np.zeros((1, 1)))] * 2, []
    race = run_race(tables, trends, patches, SEEN.sum(), lambda _, share: shares.append(share))
    assert race.kept == [1]
    hidden = sum(patch.targets.shape[1] for _, patch in patches)
    assert race.scores[0].cells < race.scores[1].cells == len(race.trial.truth) == hidden
    assert race.scores[1].rmse < race.scores[0].rmse
    assert_allclose(shares, np.arange(len(patches)) / len(patches))


def test_a_given_spectrum_is_scored_without_kriging_the_field_again(monkeypatch):
    monkeypatch.delattr("jaxlattice.filling.memory.validate_like_gaps")
    x, too_narrow = np.where(SEEN, FIELD, np.nan), exponential(2)(length=8, sigma=0.8)
    # The same errors have a standard deviation of 1.25, and so 88% of them lie within 1.96.
    coverages = [jl.fill(x, spectrum).report.scores.coverage for spectrum in (TRUTH, too_narrow)]
    # The hidden cells are worth some 500 independent ones, so this is over two standard errors.
    assert_allclose(coverages, [0.95, 0.883], atol=0.03)
