"""Reading the labels off pandas and xarray objects, without importing either."""

import datetime
import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.labels.attributes import without_packed_range
from jaxlattice.labels.dates import DATE, is_dates, parse_dates, without_zone
from jaxlattice.labels.grid import GRID_MAPPING, Coordinate, Metadata
from jaxlattice.labels.labelled import Labelled, with_axes
from jaxlattice.labels.projections import is_grid_mapping, read_grid_mapping
from jaxlattice.numerics.arrays import pandas_values
from jaxlattice.numerics.chunks import is_chunked, is_large

if TYPE_CHECKING:
    import pandas as pd
    import xarray


def from_pandas(x: "pd.Series | pd.DataFrame") -> Labelled:
    """Return a Series, or a DataFrame as the matrix that it is."""
    dims: list[str] = []
    labels, loose = [], []
    for index, usual in zip(x.axes, ("index",) if x.ndim == 1 else ("row", "col"), strict=True):
        labels.append(index_labels(index))
        if index.name in (None, "", *dims):
            dims.append("time" if is_dates(labels[-1]) and not dims else usual)
            loose.append(dims[-1])
        else:
            dims.append(index.name)
    name = "value" if x.ndim > 1 or x.name is None else str(x.name)
    found = with_axes(pandas_values(x), list(zip(map(str, dims), labels, strict=True)), name)
    indexes = dict(zip(found.dims, x.axes, strict=True))
    metadata = found.metadata._replace(zones=_zones(indexes), calendars=_calendars(indexes))
    return found._replace(metadata=metadata, loose=tuple(loose))


def _zones(indexes: dict[str, "pd.Index"]) -> dict[str, datetime.tzinfo | str]:
    is_local = lambda index: (without_zone(index) == index.tz_localize(None).to_numpy()).all()
    zoned = {dim: index for dim, index in indexes.items() if getattr(index, "tz", None)}
    return {dim: index.tz if is_local(index) else "UTC" for dim, index in zoned.items()}


def _calendars(indexes: dict[str, "pd.Index"]) -> dict[str, "pd.Index"]:
    return {dim: index for dim, index in indexes.items() if _has_own_calendar(index)}


def _has_own_calendar(index: "pd.Index") -> bool:
    frequency = getattr(index, "freq", None)
    if frequency is None:
        return False
    if hasattr(index, "to_timestamp") and (np.diff(index.asi8) != 1).any():
        return False
    return any(word in type(frequency).__name__ for word in ("Business", "Semi", "Of", "FY"))


def index_labels(index: "pd.Index") -> np.ndarray:
    """Return a pandas index as numbers, dates or text."""
    if index.nlevels > 1:
        return index.to_flat_index().to_numpy()
    if index.dtype.name == "category":
        index = index.astype(object if index.hasnans else index.categories.dtype)
    if index.dtype.name.startswith("period"):
        index = index.to_timestamp()
    elif index.dtype.name.startswith("interval"):
        index = index.mid
    elif index.inferred_type in ("date", "datetime"):
        import pandas as pd

        zoned = any(getattr(date, "tzinfo", None) for date in index)
        index = pd.to_datetime(index, utc=zoned)
    if index.dtype.kind == "M":
        return without_zone(index)
    labels = np.asarray(index.infer_objects())
    if len(labels) and isinstance(labels[0], str) and DATE.fullmatch(labels[0]):
        texts, which = np.unique(labels.astype(str), return_inverse=True)
        try:
            dates = parse_dates(texts.astype(object))[which]
        except ValueError as error:
            warnings.warn(f"{error}. They are taken as consecutive", RuntimeWarning, stacklevel=2)
            return labels
        return labels if np.isnat(dates).any() else dates
    return labels


def from_xarray(x: "xarray.DataArray") -> Labelled:
    coords, crs, transform = {}, None, None
    for key, coordinate in x.coords.items():
        name, attrs = str(key), {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
        if is_grid_mapping(attrs) and not coordinate.ndim:
            name, (crs, transform) = GRID_MAPPING, read_grid_mapping(attrs)
        # A coordinate of every cell is as large as the field.
        stays_chunked = (
            is_chunked(coordinate) and coordinate.ndim > 1 and is_large(coordinate.shape)
        )
        values = coordinate.data if stays_chunked else coordinate.to_numpy()
        if coordinate.dims == (key,) and key in x.xindexes:
            index = x.indexes[key]
            values = index_labels(index) if values.dtype.kind in "MO" else values
        kept = {"units", "calendar", "dtype"} if is_dates(values) else set()
        encoding = {k: v for k, v in coordinate.encoding.items() if k in kept}
        coords[name] = Coordinate(tuple(map(str, coordinate.dims)), values, attrs, encoding)
    attrs = {k: v for k, v in x.attrs.items() if k not in ("grid_mapping", "coordinates")}
    attrs = without_packed_range(attrs, x.encoding)
    indexes = {str(dim): x.indexes[dim] for dim in x.dims if dim in x.xindexes}
    metadata = Metadata(
        attrs, coords, crs, transform, zones=_zones(indexes), calendars=_calendars(indexes)
    )
    name = "value" if x.name is None else str(x.name)
    dims = tuple(map(str, x.dims))
    values = x.data if is_chunked(x) else x.to_numpy()
    return Labelled(values, dims, name, metadata)
