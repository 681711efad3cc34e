"""How well predictions did at cells whose values are known."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.lattice.options import normal_quantile
from jaxlattice.numerics.text import Text, align

SCORE_NAMES = ("RMSE", "CRPS", "coverage")


class Scores(NamedTuple):
    """The scores of normal predictions. `coverage` is that of their 95% intervals."""

    cells: int
    rmse: float
    crps: float
    coverage: float

    @classmethod
    def of(cls, errors: np.ndarray, std: np.ndarray) -> "Scores":
        z = errors / std
        density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        crps = std * (
            z * scipy.special.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi)
        )
        covered = np.abs(z) <= normal_quantile(0.95)
        rmse = math.sqrt(np.mean(errors**2))
        return cls(len(errors), rmse, float(crps.mean()), float(covered.mean()))

    def texts(self) -> list[str]:
        """Return the entries under `SCORE_NAMES`."""
        return [f"{self.rmse:#.4g}", f"{self.crps:#.4g}", f"{self.coverage:.1%}"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The predictions of observed cells that were hidden. Arrays are NaN at the other cells.

    Attributes:
        errors: each value less its prediction, in the field's shape.
        std: the prediction's standard deviation.
        method: how the cells were hidden.
    """

    errors: np.ndarray
    std: np.ndarray
    method: str

    def __repr__(self) -> str:
        rmse, crps, coverage = scores_of(self).texts()
        return f"CrossValidation({self.method}: RMSE {rmse}, CRPS {crps}, coverage {coverage})"

    @property
    def standardized(self) -> np.ndarray:
        """The errors over their standard deviations: N(0, 1) if the model is right."""
        return self.errors / self.std

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return scores_of(self).rmse

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score of the normal predictions."""
        return scores_of(self).crps

    @property
    def coverage(self) -> float:
        """The share of the cells that their 95% intervals cover."""
        return scores_of(self).coverage

    def summary(self) -> Text:
        """Return the scores, and the mean and spread of the standardised errors."""
        scores, z = scores_of(self), self.standardized
        worst = tuple(map(int, np.unravel_index(np.nanargmax(np.abs(z)), z.shape)))
        return Text(
            "\n".join(
                [
                    f"Cross-validation, {self.method}, on {scores.cells:,} cells",
                    *align([SCORE_NAMES, scores.texts()], 0),
                    f"Standardised errors: mean {np.nanmean(z):.3f}, standard deviation "
                    f"{np.nanstd(z):.3f}, the largest {z[worst]:.1f} at index {worst}",
                ]
            )
        )


def scores_of(result: CrossValidation) -> Scores:
    scored = ~np.isnan(result.errors)
    return Scores.of(result.errors[scored], result.std[scored])
