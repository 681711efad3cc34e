"""From named covariates and factors to the columns of a regression."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.labels.alignment import align, is_pandas
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.aliases import AnyArray, Numbers
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.arrays import as_real_array, without_surplus
from jaxlattice.numerics.chunks import bare_chunks, is_chunked
from jaxlattice.numerics.tracing import is_traced

# Cells times columns.
_MOST_ENTRIES = 2**30


class Term(NamedTuple):
    """A covariate, or a factor with its levels. The first level is the baseline."""

    name: str
    levels: tuple[Hashable, ...] | None = None

    @property
    def names(self) -> list[str]:
        """One name for each of its columns."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


def term_places(terms: Sequence[Term], first: int = 1) -> list[tuple[Term, slice]]:
    """Return each term with the places of its columns, which by default follow the constant."""
    ends = np.cumsum([first, *(len(term.names) for term in terms)]).tolist()
    return [(term, slice(*ends[k : k + 2])) for k, term in enumerate(terms)]


class Factor(NamedTuple):
    """Values that are a factor even if they are numbers."""

    values: Numbers | Sequence


def as_named(trend: Any, labels: Placed | None) -> Mapping[Hashable, Numbers | Sequence] | None:
    """Return the covariates by name, if `trend` is a dict, a Dataset, or a table with factors."""
    if isinstance(trend, Mapping):
        return trend
    if is_pandas(trend) and trend.ndim == 2:
        is_long = labels is not None and labels.lines is not None
        if is_long or any(
            dtype.name == "category" or _holds_text(trend, dtype) for dtype in trend.dtypes
        ):
            return dict(trend.items())
    return None


def _holds_text(frame: Any, dtype: Any) -> bool:
    return dtype.kind in "OUT" and any(isinstance(cell, str) for cell in frame.to_numpy().flat)


def take_named(
    named: Mapping[Hashable, Numbers | Sequence],
    shape: Shape,
    labels: Placed | None,
    observed: AnyArray | None,
) -> tuple[tuple[Term, ...], Any]:
    """Return the terms, and their columns on a last axis, with NaN where a term has no value.

    A level that no observed cell has cannot be estimated, so it counts as no value.
    """
    terms, columns = [], []
    needed = None if is_traced(observed) else np.ones(shape, bool) if observed is None else observed
    for name, given in named.items():
        term = Term(str(name))
        values, is_factor, order = take_values(term.name, given, shape, labels)
        values = values.compute() if is_chunked(values) else values
        if is_factor:
            term = factor_term(term.name, seen_levels(values, needed), order)
        if term.levels and len(term.levels) * values.size > _MOST_ENTRIES:
            raise ValueError(
                f"the factor {term.name!r} has {len(term.levels):,} levels, too many for "
                f"{values.size:,} cells; if its values are measurements, pass them as numbers"
            )
        terms.append(term)
        columns.append(term_columns(term, values))
        if needed is not None and not is_traced(columns[-1]):
            is_present = np.isfinite(np.asarray(columns[-1])).all(-1)
            require_present(f"the covariate {term.name!r}", is_present, needed)
    require_distinct(terms)
    xp = jnp if is_traced(columns) else np
    return tuple(terms), xp.concatenate(columns, axis=-1)


class Given(NamedTuple):
    """A term's values on the field's cells. `order` is that of a factor's levels, if it has one."""

    values: Any
    is_factor: bool
    order: list[Hashable] | None


def take_values(
    name: str, given: Any, shape: Shape, labels: Placed | None, kind: str = "the covariate"
) -> Given:
    what = f"{kind} {name!r}"
    is_factor, given = (True, given.values) if isinstance(given, Factor) else (False, given)
    order, values = _categories(given), align(given, labels, what)
    if is_chunked(values):
        values = bare_chunks(values)
    elif not isinstance(values, jax.Array | np.ndarray):
        values = np.asarray(values, object)
    if (values := without_surplus(values, len(shape))).shape != shape:
        raise ValueError(f"{what} has shape {values.shape}, and the field {shape}")
    return Given(values, is_factor or order is not None or _is_text(values), order)


def require_present(what: str, is_present: np.ndarray, needed: AnyArray) -> None:
    lacking = np.asarray(needed) & ~is_present
    if lacking.any():
        first = tuple(np.argwhere(lacking)[0].tolist())
        raise ValueError(
            f"{what} is missing or infinite in {lacking.sum():,} observed cell(s), "
            f"the first at index {first}, counted from 0; fill it, or mask them"
        )


def require_distinct(terms: list[Term]) -> None:
    if not terms:
        raise ValueError("trend names no covariate; for a mean alone pass trend='constant'")
    names = ["const", *(name for term in terms for name in term.names)]
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise ValueError(f"the trend has two terms named {twice[0]!r}; rename one")


def _categories(given: Any) -> list[Hashable] | None:
    """Return the levels in the user's order, if the values are categorical."""
    dtypes: Any = (
        given.dtypes if is_pandas(given) and given.ndim == 2 else [getattr(given, "dtype", None)]
    )
    found = [dtype.categories.tolist() for dtype in dtypes if hasattr(dtype, "categories")]
    return list(dict.fromkeys(level for levels in found for level in levels)) if found else None


def _is_text(values: Any) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind in "UST"
    if is_chunked(values):
        import pandas as pd

        blocks = (values.blocks[index].compute() for index in np.ndindex(values.numblocks))
        values = next((block for block in blocks if not pd.isna(block).all()), np.zeros(0))
    return any(isinstance(cell, str | bytes) for cell in values.flat)


def _numbers(values: Any, what: str) -> Any:
    if values.dtype.kind == "O":
        import pandas as pd

        values = np.where(pd.isna(values), np.nan, values)
    return as_real_array(values, what)


def _codes(values: np.ndarray) -> tuple[np.ndarray, list[Hashable]]:
    """Return the number of each cell's level, or −1, and the levels."""
    import pandas as pd

    cells = np.ma.filled(values.astype(object), None) if np.ma.isMaskedArray(values) else values
    codes, found = pd.factorize(np.ravel(cells))
    codes = np.where(np.ma.getmaskarray(values), -1, codes.reshape(values.shape))
    return codes, list(map(_plain, found))


def seen_levels(values: np.ndarray, observed: AnyArray | None) -> set[Hashable]:
    codes, found = _codes(values)
    seen = np.unique(codes if observed is None else codes[np.asarray(observed)])
    return {found[k] for k in seen.tolist() if k >= 0} - {""}


def factor_term(
    name: str, levels: set[Hashable], order: list[Hashable] | None, fewest: int = 2
) -> Term:
    if len(levels) < fewest:
        raise ValueError(f"the factor {name!r} needs two levels among the observed cells")
    place = _natural if order is None else list(map(_plain, order)).index
    # V01 and V1 have one place, and a set has no order of its own.
    return Term(name, tuple(sorted(sorted(levels, key=str), key=place)))


def term_columns(term: Term, values: Any) -> Any:
    """Return a term's columns on a last axis, with NaN where it has no value or no known level."""
    if term.levels is None:
        return _numbers(values, f"the covariate {term.name!r}")[..., None]
    numbers = level_numbers(term, values)[..., None]
    return np.where(numbers < 0, np.nan, numbers == np.arange(1, len(term.levels)))


def level_numbers(term: Term, values: np.ndarray) -> np.ndarray:
    """Return the place of each cell's level among the factor's, or −1 if it has none of them."""
    codes, found = _codes(values)
    places = {level: k for k, level in enumerate(term.levels or ())}
    return np.array([*(places.get(level, -1) for level in found), -1])[codes]


def _plain(level: Hashable) -> Hashable:
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level.decode() if isinstance(level, bytes) else level


def _natural(level: Hashable) -> list[str | float]:
    """Return a key that puts V2 before V10."""
    if isinstance(level, int | float):
        return ["", level]
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(level)))]
