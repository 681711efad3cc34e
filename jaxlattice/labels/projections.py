"""A map's projection and its place, as the CF conventions and GDAL write them."""

import importlib.util
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlattice.labels.axes import Attrs
from jaxlattice.numerics.extras import require


class Transform(NamedTuple):
    """The corner of cell (row, col) is at x = a col + b row + c and y = d col + e row + f."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float

    @property
    def is_rotated(self) -> bool:
        return bool(self.b or self.d)

    def centres(self, rows: ArrayLike, cols: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return y and x at the centres of cells."""
        rows, cols = np.add(rows, 0.5), np.add(cols, 0.5)
        return self.f + self.e * rows + self.d * cols, self.c + self.a * cols + self.b * rows

    def window(self, rows: range, cols: range) -> "Transform":
        """Return the transform of some of the cells."""
        y, x = self.centres(rows.start - rows.step / 2, cols.start - cols.step / 2)
        across, down = cols.step, rows.step
        return Transform(
            self.a * across, self.b * down, float(x), self.d * across, self.e * down, float(y)
        )


def transform_through(y: np.ndarray, x: np.ndarray, stored: Transform | None) -> Transform:
    """Return the transform of cells with these centres, given on the axes or at every cell.

    It is the `stored` one to the last digit, unless the cells have since been cut or reordered.
    """
    y, x = (y, x) if y.ndim == 2 else np.broadcast_arrays(y[:, None], x[None])
    rows, cols = (side - 1 for side in y.shape)
    # An axis with one cell shows no step, and keeps the stored one.
    a, b, _, d, e, _ = stored or Transform(1, 0, 0, 0, -1, 0)
    if rows:
        b, e = (x[-1, 0] - x[0, 0]) / rows, (y[-1, 0] - y[0, 0]) / rows
    if cols:
        a, d = (x[0, -1] - x[0, 0]) / cols, (y[0, -1] - y[0, 0]) / cols
    found = Transform(*map(float, (a, b, x[0, 0] - (a + b) / 2, d, e, y[0, 0] - (d + e) / 2)))
    corners = [0, 0, rows + 1], [0, cols + 1, 0]
    tolerance = 1e-4 * min(np.hypot(a, d), np.hypot(b, e))
    same = stored and np.allclose(stored.centres(*corners), found.centres(*corners), 0, tolerance)
    return stored if stored and same else found


def is_grid_mapping(attrs: Attrs) -> bool:
    return bool({"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"} & attrs.keys())


def read_grid_mapping(attrs: Attrs) -> tuple[str | None, Transform | None]:
    """Return the projection and the transform in the attributes of a grid mapping variable."""
    crs, numbers = attrs.get("crs_wkt") or attrs.get("spatial_ref"), attrs.get("GeoTransform", "")
    if not crs and "grid_mapping_name" in attrs and importlib.util.find_spec("pyproj"):
        pyproj = require("pyproj", "io", "reading a projection")
        try:
            crs = pyproj.CRS.from_cf(dict(attrs)).to_wkt()
        except (pyproj.exceptions.CRSError, KeyError) as error:
            message = (
                f"the projection is not understood ({error}), and only NetCDF and Zarr keep it"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    numbers = numbers.split() if isinstance(numbers, str) else list(numbers)
    if len(numbers) != 6:
        return crs or None, None
    c, a, b, f, d, e = map(float, numbers)
    return crs or None, Transform(a, b, c, d, e, f)


def grid_mapping(crs: str | None, transform: Transform | None, given: Attrs) -> dict[str, object]:
    """Return the attributes of a grid mapping variable, keeping those that were `given`."""
    attrs = {name: value for name, value in given.items() if name != "GeoTransform"}
    if crs:
        if "grid_mapping_name" not in attrs:
            attrs |= require("pyproj", "io", "writing a projection").CRS(crs).to_cf()
        attrs |= {"crs_wkt": crs, "spatial_ref": crs}
    if transform:
        a, b, c, d, e, f = transform
        attrs["GeoTransform"] = " ".join(repr(float(number)) for number in (c, a, b, f, d, e))
    return attrs


def same_projection(first: str | None, second: str | None) -> bool:
    """Return whether two projections agree, or either is unknown."""
    if not first or not second or first == second:
        return True
    crs = require("pyproj", "io", "comparing projections").CRS
    return crs(first).equals(crs(second), ignore_axis_order=True)
