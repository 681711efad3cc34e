"""From a `random=` argument to the level of each cell."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlattice.labels.alignment import is_pandas
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.aliases import AnyArray, RandomLike
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.chunks import load
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.covariates import (
    Term,
    factor_term,
    level_numbers,
    seen_levels,
    take_values,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RandomFactors:
    """A checked `random=` argument.

    `codes` has a row for each factor, with the number of each flat cell's level, or −1 for none.
    """

    codes: AnyArray
    terms: tuple[Term, ...] = dataclasses.field(metadata=STATIC)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def sizes(self) -> list[int]:
        """The number of each factor's levels."""
        return [len(term.levels or ()) for term in self.terms]

    def unreplicated(self, cells: int) -> list[str]:
        """Return the factors that have a level for each of so many observed cells."""
        return [name for name, size in zip(self.names, self.sizes, strict=True) if size == cells]


def take_random(
    random: RandomLike, shape: Shape, labels: Placed | None, observed: AnyArray | None
) -> RandomFactors:
    """Check the factors. Their levels are those of the observed cells, if these are known."""
    named: Any = random
    if not (isinstance(named, Mapping) or (is_pandas(named) and named.ndim == 2)):
        raise TypeError(
            "random must be a dict of factors by name, such as {'variety': labels}, not "
            f"{type(random).__name__}"
        )
    needed = None
    if not is_traced(observed):
        needed = np.ones(shape, bool) if observed is None else np.asarray(observed)
    factors = [
        _take_factor(str(name), given, shape, labels, needed) for name, given in named.items()
    ]
    if not factors:
        raise ValueError("random names no factor; leave it out")
    found = RandomFactors(
        np.stack([codes.ravel() for _, codes in factors]).astype(np.int32),
        tuple(term for term, _ in factors),
    )
    _require_different(found)
    return found


def _take_factor(
    name: str, given: Any, shape: Shape, labels: Placed | None, needed: np.ndarray | None
) -> tuple[Term, np.ndarray]:
    if isinstance(given, str):
        raise TypeError(f"the random factor {name!r} must be a label for each cell, not {given!r}")
    if isinstance(given, tuple) and given and all(getattr(part, "ndim", 0) for part in given):
        if len(given) > 1:
            parts = [_take_labels(name, part, shape, labels, needed, 1) for part in given]
            return _combinations(name, parts)
        given = given[0]
    return _take_labels(name, given, shape, labels, needed, 2)


def _take_labels(
    name: str,
    given: Any,
    shape: Shape,
    labels: Placed | None,
    needed: np.ndarray | None,
    fewest: int,
) -> tuple[Term, np.ndarray]:
    if is_traced(given):
        raise TypeError(
            f"the random factor {name!r} is traced, so its levels are unknown; make it with NumPy"
        )
    values, _, order = take_values(name, given, shape, labels, "the random factor")
    values = np.asanyarray(load(values))
    term = factor_term(name, seen_levels(values, needed), order, fewest)
    codes = level_numbers(term, values)
    return term, codes if needed is None else np.where(needed, codes, -1)


def _combinations(name: str, parts: list[tuple[Term, np.ndarray]]) -> tuple[Term, np.ndarray]:
    """Return the factor with a level for each combination that occurs, such as R1:B2."""
    stacked = np.stack([codes for _, codes in parts], -1)
    is_known = (stacked >= 0).all(-1)
    rows, numbers = np.unique(stacked[is_known], axis=0, return_inverse=True)
    levels: list[Hashable] = [
        ":".join(str((term.levels or ())[k]) for (term, _), k in zip(parts, row, strict=True))
        for row in rows
    ]
    codes = np.full(is_known.shape, -1)
    codes[is_known] = numbers.ravel()
    factor_term(name, {*levels}, levels)
    return Term(name, tuple(levels)), codes


def _require_different(factors: RandomFactors) -> None:
    rows = zip(factors.names, factors.sizes, factors.codes, strict=True)
    for (one, size, codes), (other, other_size, other_codes) in itertools.combinations(rows, 2):
        if one == other:
            raise ValueError(f"random has two factors named {one!r}; rename one")
        pairs = np.unique(np.stack([codes, other_codes])[:, codes >= 0], axis=1)
        if pairs.shape[1] == size == other_size:
            raise ValueError(
                f"the random factors {one!r} and {other!r} group the cells in the same way, so "
                "their variances cannot be told apart; keep one"
            )
