"""A cube as the bands of a GeoTIFF.

Each band has its label twice: as its description, which a GIS shows, and in the tags that GDAL
gives the bands of a NetCDF variable, which also hold the axis's name, its unit and its calendar.
"""

import collections
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.io.datasets import decode_coordinate
from jaxlattice.labels.dates import DATE, format_label, is_dates, parse_dates
from jaxlattice.labels.grid import Coordinate, Grid, axis_attrs, own_labels
from jaxlattice.numerics.extras import require

_VARIABLE, _AXIS = "NETCDF_VARNAME", "NETCDF_DIM_"
# A day within a longer description, such as NDVI_2020_01_31.
_DAY = re.compile(r"(?<!\d)(\d{4})([-_./]?)(\d\d)\2(\d\d)(?!\d)")

Tags = Mapping[str, str]


class Stack(NamedTuple):
    """The bands, counted from 1, that hold one variable along one axis."""

    name: str
    bands: list[int]
    coordinate: Coordinate


def find_stacks(
    descriptions: Sequence[str | None], tags: Sequence[Tags], of_file: Tags
) -> list[Stack]:
    """Return the cubes among a raster's bands: by their tags, or else by their dates."""
    found = collections.defaultdict(list)
    for band, (description, of_band) in enumerate(zip(descriptions, tags, strict=True), 1):
        axes = [key for key in of_band if key.startswith(_AXIS)]
        if len(axes) == 1:
            key = of_band.get(_VARIABLE, "value"), axes[0].removeprefix(_AXIS)
            found[key].append((band, of_band[axes[0]]))
        elif DATE.fullmatch(description := description or ""):
            found["value", ""].append((band, description))
        elif day := _DAY.search(description):
            name = description.replace(day[0], "").strip(" _-.") or "value"
            found[name, ""].append((band, day.expand(r"\1-\3-\4")))
    stacks = []
    for (name, axis), entries in found.items():
        bands, texts = zip(*entries, strict=True)
        coordinate = _from_tags(axis, texts, of_file) if axis else _from_dates(texts)
        if coordinate is not None and len({*texts}) == len(texts) > 1:
            stacks.append(Stack(name, list(bands), coordinate))
    return stacks


def _from_dates(texts: Sequence[str]) -> Coordinate | None:
    with contextlib.suppress(ValueError):
        if not np.isnat(dates := parse_dates(np.array(texts, object))).any():
            return Coordinate(("time",), dates)
    return None


def _from_tags(axis: str, texts: Sequence[str], of_file: Tags) -> Coordinate:
    labels = np.array(texts)
    for kind in () if f"{axis}#text" in of_file else (float, np.int64):
        with contextlib.suppress(ValueError, OverflowError):
            labels = np.array(texts).astype(kind)
    keys = [key for key in ("units", "calendar") if f"{axis}#{key}" in of_file]
    attrs = {key: of_file[f"{axis}#{key}"] for key in keys}
    decoded = decode_coordinate(require("xarray", "io", "a cube").Variable(axis, labels, attrs))
    return Coordinate((axis,), decoded.to_numpy(), decoded.attrs)


class BandLabels(NamedTuple):
    """What a GeoTIFF says of a cube's first axis: for each band, and for the whole file."""

    descriptions: list[str]
    tags: list[Tags]
    of_file: Tags


def label_bands(grid: Grid, axis: int, names: list[str]) -> BandLabels:
    """Return the labels of all the bands of the first variable, then of the second, and so on."""
    xarray = require("xarray", "io", "a cube")
    labels = own_labels(grid, axis)
    labels = np.arange(grid.shape[axis]) if labels is None else labels
    # GDAL splits a tag at these.
    dim = re.sub(r"[=:#]", "_", grid.axes[axis])
    stored = xarray.Variable(
        dim, labels, None if is_dates(labels) else dict(axis_attrs(grid, axis))
    )
    stored = xarray.coders.CFTimedeltaCoder().encode(xarray.coders.CFDatetimeCoder().encode(stored))
    prefix = lambda name: f"{name} " if len(names) > 1 or len(labels) == 1 else ""
    of_file = {key: stored.attrs[key] for key in ("units", "calendar") if key in stored.attrs}
    if stored.dtype.kind in "OUT":
        of_file["text"] = "true"
    return BandLabels(
        [prefix(name) + format_label(label) for name in names for label in labels],
        [{_VARIABLE: name, _AXIS + dim: str(n)} for name in names for n in stored.to_numpy()],
        {f"{dim}#{key}": value for key, value in of_file.items()},
    )
