"""From the numbers in a file to values: codes for missing ones, valid ranges, and packing."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlattice.labels.labelled import FILL_VALUES, Labelled, declared_codes, equals_any
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.chunks import is_chunked

_USUAL_CODES = (-999, -999.9, -999.99, -9999, -99999, -32768, -32767, 9999, 99999)
_HUGE_CODES = (1e20, -1e20, 1e30, -1e30, 1e36, 9.969209968386869e36, 3.4e38, -3.4e38)
_PACKING = ("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")


def _numbers(missing: Sequence[Any] | None) -> list[float]:
    is_number = lambda text: re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return [float(entry) for entry in missing or () if is_number(str(entry))]


def apply_missing(
    values: np.ndarray,
    missing: Sequence[Any] | None,
    line: Callable[[int], str] | None = None,
    is_whole: bool = True,
) -> np.ndarray:
    """Turn the user's codes into NaN. With none given, refuse a value that looks like a code.

    Unless these are the whole field's values, a code is refused with no other value beside it too.
    """
    if missing is not None:
        codes = _numbers(missing)
        return np.where(equals_any(values, codes), np.nan, values) if codes else values
    suspects = (values >= 999) | (values <= -999)
    suspects[suspects] = equals_any(values[suspects], _USUAL_CODES + _HUGE_CODES)
    if not suspects.any():
        return values
    if (others := values[~suspects & np.isfinite(values)]).size:
        distances = np.abs(values - np.clip(values, others.min(), others.max()))
        suspects &= distances > np.ptp(others) / 2
    if suspects.any() and (others.size or not is_whole):
        first = tuple(np.argwhere(suspects)[0].tolist())
        code = f"{values[first]:.7g}"
        raise ValueError(
            f"{line(first[0]) if line else f'cell {first}'}: {code} looks like a code for a "
            f"missing value; pass missing=[{code}] if it is one, or missing=[] if it is not"
        )
    return values


def unpack(array: Labelled, missing: Sequence[Any] | None) -> Labelled:
    """Return the values that stored numbers stand for, after the CF conventions."""
    attrs, values = array.metadata.attrs, array.values
    if values.dtype.kind not in "biuf":
        return array
    if is_chunked(values):
        each = functools.partial(_unpack_chunk, attrs=attrs, missing=missing, name=array.name)
        values = values.map_blocks(each, meta=np.empty((0,) * values.ndim))  # type: ignore[attr-defined]
    else:
        values = _unpack(values, attrs, missing, array.name, is_whole=True)
    rest = {k: v for k, v in attrs.items() if k not in (*_PACKING, *FILL_VALUES, "actual_range")}
    return array._replace(values=values, metadata=array.metadata._replace(attrs=rest))


def _unpack_chunk(
    chunk: np.ndarray,
    attrs: Mapping[str, Any],
    missing: Sequence[Any] | None,
    name: str,
    block_info: Any = None,
) -> np.ndarray:
    try:
        return _unpack(chunk, attrs, missing, name, is_whole=False)
    except ValueError as error:
        first = tuple(low for low, _ in block_info[0]["array-location"])
        raise ValueError(f"counting from index {first}, where a chunk starts: {error}") from None


def _unpack(
    array: np.ndarray,
    attrs: Mapping[str, Any],
    missing: Sequence[Any] | None,
    name: str,
    is_whole: bool,
) -> np.ndarray:
    stored = np.ma.getdata(array)
    absent = np.ma.getmaskarray(array) | equals_any(stored, declared_codes(attrs))
    is_unsigned = stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    as_meant = lambda a: a.astype(stored.dtype).view(stored.dtype.str.replace("i", "u"))
    raw = as_meant(stored) if is_unsigned else stored
    absent |= equals_any(raw, _numbers(missing))
    values = raw
    if is_packed := bool({"scale_factor", "add_offset"} & attrs.keys()):
        scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
        dtype = np.result_type(raw, scale, offset, np.float32 if hasattr(scale, "dtype") else float)
        values = raw.astype(dtype) * scale + offset
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    invalid = np.zeros(raw.shape, bool)
    for limit, beyond in (np.asarray(low), np.less), (np.asarray(high), np.greater):
        if limit.dtype.kind in "iuf":
            # A range of another type than the packed numbers is in the units of the values.
            judged = values if is_packed and limit.dtype.kind == "f" != raw.dtype.kind else raw
            limit = as_meant(limit) if is_unsigned and limit.dtype == stored.dtype else limit
            invalid |= beyond(
                judged, limit.astype(judged.dtype) if judged.dtype.kind == "f" else limit
            )
    if is_whole and (invalid | absent).all() and not absent.all():
        raise ValueError(f"every value of {name} is outside its valid_range, {low} to {high}")
    values = as_real_array(np.ma.masked_array(values, absent | invalid), name)
    return apply_missing(values, missing, is_whole=is_whole)
