"""Which of a source's attributes are still true of a result."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxlattice.labels.axes import Attrs
from jaxlattice.numerics.chunks import is_chunked

# How the `long_name` of a prediction's second variable starts.
STD_OF = "standard deviation of the prediction of"

_RANGES = "valid_range", "valid_min", "valid_max"
_FLAGS = "flag_values", "flag_masks", "flag_meanings"
# These name other variables of the same file.
_LINKS = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "formula_terms",
    "geometry",
)
# These tell how the source was stored, or summarise the values that it had.
_OF_THE_SOURCE = (
    *("actual_range", "STATISTICS_", "NETCDF_", "_ChunkSizes", "_Unsigned", "_Quantize"),
    *("least_significant_digit", "quantization"),
)


def without_packed_range(attrs: Attrs, encoding: Attrs) -> dict[str, Any]:
    """Drop a valid range that xarray has left in packed units beside unpacked values."""
    was_unpacked = bool({"scale_factor", "add_offset"} & encoding.keys())
    is_packed = lambda key: key in _RANGES and np.asarray(attrs[key]).dtype.kind in "iu"
    return {key: value for key, value in attrs.items() if not (was_unpacked and is_packed(key))}


def true_attributes(
    attrs: Attrs, values: np.ndarray, variables: Collection[object]
) -> dict[str, Any]:
    """Return the attributes that hold for these values, in a dataset of these variables.

    What depends on the values is dropped if they are chunked, since they are not known yet.
    """
    is_known = not is_chunked(values) and values.dtype.kind in "iuf"
    kept = {}
    for key, value in attrs.items():
        if key in _RANGES:
            if is_known and _lie_within(values, key, value):
                # CF asks for the variable's own type.
                kept[key] = np.asarray(value).astype(values.dtype)[()]
        elif key in _FLAGS:
            if is_known and not np.nan_to_num(values % 1).any():
                kept[key] = value
        elif key in _LINKS:
            if all(word.endswith(":") or word in variables for word in str(value).split()):
                kept[key] = value
        elif not str(key).startswith(_OF_THE_SOURCE):
            kept[key] = value
    return kept


def _lie_within(values: np.ndarray, key: str, limits: Any) -> bool:
    limits = np.ravel(limits)
    if limits.dtype.kind not in "iuf" or len(limits) != (2 if key == "valid_range" else 1):
        return False
    is_below = key != "valid_max" and (values < limits[0]).any()
    is_above = key != "valid_min" and (values > limits[-1]).any()
    return not (is_below or is_above)
