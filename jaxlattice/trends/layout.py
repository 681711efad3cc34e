"""How a factor's levels lie on the lattice: scattered like varieties, or in patches like blocks."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxlattice.lattice.options import Shape
from jaxlattice.trends.covariates import term_places
from jaxlattice.trends.design import Design
from jaxlattice.trends.random_factors import RandomFactors


def fixed_codes(design: Design) -> dict[str, np.ndarray]:
    """Return the number of each cell's level, for each factor of a trend. Gaps have any number."""
    codes = {}
    for term, columns in term_places(design.terms, 0):
        if term.levels:
            is_set = np.asarray(design.covariates[0][columns]) > 0
            codes[term.name] = np.where(is_set.any(0), is_set.argmax(0) + 1, 0)
    return codes


def count_patches(codes: np.ndarray) -> int:
    """Return the number of connected sets of cells that share a level. A gap has the code −1."""
    from scipy import ndimage

    # A missing plot must not cut its row in two, so gaps join whatever they touch.
    total = 0
    for code in np.unique(codes[codes >= 0]):
        patches = ndimage.label((codes == code) | (codes < 0))[0]
        total += len(np.unique(patches[codes == code]))
    return total


def is_structural(codes: np.ndarray) -> bool:
    """Return whether a factor marks out parts of the field, as rows and blocks do."""
    sizes = np.bincount(codes[codes >= 0])
    lines = [np.moveaxis(codes, axis, 0) for axis in range(codes.ndim)]
    shares = [
        (line[1:] == line[:-1])[is_pair].mean()
        for line in lines
        if (is_pair := (line[1:] >= 0) & (line[:-1] >= 0)).any()
    ]
    # By chance alone, neighbours share a level as often as any two cells do.
    chance = (sizes**2).sum() / sizes.sum() ** 2
    return max(shares, default=0) > chance + 0.45 * (1 - chance)


def reused_labels(factors: RandomFactors, design: Design, shape: Shape) -> list[tuple[str, str]]:
    """Return random factors such as blocks that are numbered anew in each level of another."""
    inner = dict(zip(factors.names, np.reshape(factors.codes, (-1, *shape)), strict=True))
    others, found = inner | fixed_codes(design), []
    count = lambda codes: len(np.unique(codes[codes >= 0]))
    for name, codes in inner.items():
        if not is_structural(codes) or (patches := count_patches(codes)) < 1.5 * count(codes):
            continue
        for outer, outer_codes in others.items():
            cells = np.where(codes < 0, -1, codes + (codes.max() + 1) * outer_codes)
            if outer != name and count(cells) == count_patches(cells) < 1.5 * patches:
                found.append((name, outer))
                break
    return found


class TrialFactor(NamedTuple):
    """A fixed or a random factor.

    `codes` are −1 where a cell has no level, and None for a large field. The last `fixed` levels of
    a random factor are checks that have no effect of it.
    """

    name: str
    is_random: bool
    levels: list[Hashable]
    codes: np.ndarray | None = None
    fixed: int = 0

    @property
    def is_treatment(self) -> bool:
        """Whether its levels are scattered over the field, as those of varieties are."""
        return self.codes is None or not is_structural(self.codes)

    @property
    def has_heritability(self) -> bool:
        """Whether it is worth reporting, as that of blocks or of an interaction is not."""
        return self.is_random and self.is_treatment and ":" not in self.name
