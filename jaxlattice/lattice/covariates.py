"""From named covariates and factors to the columns of a regression."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.lattice.arrays import as_real_array
from jaxlattice.lattice.labelled import Placed
from jaxlattice.lattice.labels import align, is_pandas
from jaxlattice.lattice.options import Shape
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


class Factor(NamedTuple):
    """Values that are a factor even if they are numbers."""

    values: Any


def as_named(trend: Any, labels: Placed | None) -> Mapping[Any, Any] | None:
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
    named: Mapping[Any, Any], shape: Shape, labels: Placed | None, observed: Any
) -> tuple[tuple[Term, ...], Any]:
    """Return the terms, and their columns on a last axis, with NaN where a term has no value.

    A level that no observed cell has cannot be estimated, so it counts as no value.
    """
    terms, columns = [], []
    needed = None if is_traced(observed) else np.ones(shape, bool) if observed is None else observed
    for name, given in named.items():
        what = f"the covariate {name!r}"
        is_factor, given = (True, given.values) if isinstance(given, Factor) else (False, given)
        order = _categories(given)
        values = align(given, labels, what)
        values = (
            values if isinstance(values, jax.Array | np.ndarray) else np.asarray(values, object)
        )
        if values.shape != shape:
            raise ValueError(f"{what} has shape {values.shape}, and the field {shape}")
        if is_factor or order is not None or _is_text(values):
            term, column = _indicators(str(name), values, order, needed)
        else:
            term, column = Term(str(name)), _numbers(values, what)[..., None]
        if needed is not None and not is_traced(column):
            lacking = np.asarray(needed) & ~np.isfinite(np.asarray(column)).all(-1)
            if lacking.any():
                first = tuple(np.argwhere(lacking)[0].tolist())
                raise ValueError(
                    f"{what} is missing or infinite in {lacking.sum():,} observed cell(s), the "
                    f"first at index {first}; fill it, or mask them"
                )
        terms.append(term)
        columns.append(column)
    if not terms:
        raise ValueError("trend names no covariate; for a mean alone pass trend='constant'")
    names = ["const", *(name for term in terms for name in term.names)]
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise ValueError(f"the trend has two terms named {twice[0]!r}; rename one")
    xp = jnp if is_traced(columns) else np
    return tuple(terms), xp.concatenate(columns, axis=-1)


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
    return any(isinstance(cell, str | bytes) for cell in values.flat)


def _numbers(values: Any, what: str) -> Any:
    if values.dtype.kind == "O":
        import pandas as pd

        values = np.where(pd.isna(values), np.nan, values)
    return as_real_array(values, what)


def _indicators(
    name: str, values: Any, order: list[Hashable] | None, needed: Any
) -> tuple[Term, np.ndarray]:
    import pandas as pd

    cells = np.ma.filled(values.astype(object), None) if np.ma.isMaskedArray(values) else values
    codes, found = pd.factorize(np.ravel(cells))
    codes = np.where(np.ma.getmaskarray(values), -1, codes.reshape(values.shape))
    found = list(map(_plain, found))
    seen = np.unique(codes if needed is None else codes[np.asarray(needed)])
    place = _natural if order is None else list(map(_plain, order)).index
    used = sorted(
        (k for k in seen.tolist() if k >= 0 and found[k] != ""), key=lambda k: place(found[k])
    )
    if len(used) < 2:
        raise ValueError(f"the factor {name!r} needs two levels among the observed cells")
    if len(used) * values.size > _MOST_ENTRIES:
        raise ValueError(
            f"the factor {name!r} has {len(used):,} levels, too many for {values.size:,} cells; if "
            "its values are measurements, pass them as numbers"
        )
    columns = np.where(np.isin(codes, used)[..., None], codes[..., None] == used[1:], np.nan)
    return Term(name, tuple(found[k] for k in used)), columns


def _plain(level: Any) -> Hashable:
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level.decode() if isinstance(level, bytes) else level


def _natural(level: Any) -> list[Any]:
    """Return a key that puts V2 before V10."""
    if isinstance(level, int | float):
        return ["", level]
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(level)))]
