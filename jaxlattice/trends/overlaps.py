"""How random factors and a trend overlap."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxlattice.lattice.options import Shape
from jaxlattice.trends.covariates import require_present
from jaxlattice.trends.design import Design, monomials
from jaxlattice.trends.random_factors import RandomFactors


class Overlap(NamedTuple):
    """A random factor's levels that have a fixed term too, and its cells that have only that."""

    name: str
    fixed_levels: list[Hashable]
    unlabelled: int


def trend_columns(design: Design, shape: Shape) -> np.ndarray:
    """Return columns that span the trend, with a row for each flat cell."""
    polynomial = monomials(design.kind, shape, np.indices(shape))
    others = design.covariates[0] if design.covariates else list(polynomial.values())
    columns = [*[np.ones(shape)] * design.has_constant, *np.asarray(others)]
    return np.array(columns, float).reshape(len(columns), np.prod(shape)).T


def take_overlaps(factors: RandomFactors, design: Design, observed: np.ndarray) -> list[Overlap]:
    """Refuse a factor whose effects the trend would all take, or whose labels are missing.

    Cells may lack a label if the trend has a term for them, as it has for a trial's fixed checks.
    """
    from scipy import linalg

    columns = trend_columns(design, observed.shape)[observed.ravel()]
    basis, found = linalg.orth(columns, 1e-6) if columns.size else columns, []
    for term, codes in zip(factors.terms, np.asarray(factors.codes), strict=True):
        levels, used = term.levels or (), codes[observed.ravel()]
        # The cells with no label are the last group.
        sums = np.zeros((len(levels) + 1, basis.shape[1]))
        np.add.at(sums, used, basis)
        sizes = np.bincount(used % len(sums), minlength=len(sums))
        is_fixed = (sums**2).sum(1) >= (1 - 1e-6) * sizes
        if not is_fixed[-1]:
            is_present = codes.reshape(observed.shape) >= 0
            require_present(f"the random factor {term.name!r}", is_present, observed)
        if is_fixed.all():
            raise ValueError(
                f"the trend already has a term for every level of the random factor {term.name!r}, "
                "so nothing is left to estimate its variance; make it either fixed or random"
            )
        fixed_levels = [levels[k] for k in np.flatnonzero(is_fixed[:-1])]
        found.append(Overlap(term.name, fixed_levels, int(sizes[-1])))
    return found
