"""The rules of `numpy_rules.py` for primitives that only move entries."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxlattice.numerics.numpy_rules import Axes, Function, Rule, registrar, same

Shape = tuple[int, ...]
Mode = lax.GatherScatterMode
# Up to this size a copy is quicker to make than a view that repeats entries.
_COPIED = 4096

RULES: dict[str, Rule] = {}
rule = registrar(RULES)


@rule("iota")
def _iota(out: ShapedArray, *, dtype: Any, shape: Shape, dimension: int) -> Function:
    return lambda: np.broadcast_to(np.indices(shape, out.dtype, sparse=True)[dimension], shape)


def _reshaped(x: ShapedArray, shape: Shape) -> Function:
    if x.shape == shape:
        return same
    # A number is quicker to work with than an array of no axes.
    return (lambda x: x.reshape(shape)) if shape else lambda x: x.flat[0]


@rule("reshape")
def _reshape(
    out: ShapedArray, x: ShapedArray, *, new_sizes: Shape, dimensions: Axes | None = None
) -> Function | None:
    return _reshaped(x, out.shape) if dimensions is None else None


@rule("squeeze")
def _squeeze(out: ShapedArray, x: ShapedArray, *, dimensions: Axes) -> Function:
    return _reshaped(x, out.shape)


@rule("broadcast_in_dim")
def _broadcast(
    out: ShapedArray, x: ShapedArray, *, shape: Shape, broadcast_dimensions: Axes
) -> Function | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    if x.size == out.size:
        return _reshaped(x, shape)
    sides = dict(zip(broadcast_dimensions, x.shape, strict=True))
    aligned = _reshaped(x, tuple(sides.get(axis, 1) for axis in range(out.ndim)) if sides else ())
    if out.size > _COPIED:
        return lambda x: np.broadcast_to(aligned(x), shape)

    def repeat(x: Any) -> Any:
        result = np.empty(shape, x.dtype)
        result[...] = aligned(x)
        return result

    return repeat


@rule("transpose")
def _transpose(*_: ShapedArray, permutation: Axes) -> Function:
    return lambda x: x.transpose(permutation)


@rule("rev")
def _reverse(out: ShapedArray, _: ShapedArray, *, dimensions: Axes) -> Function:
    index = tuple(slice(None, None, -1 if axis in dimensions else 1) for axis in range(out.ndim))
    return lambda x: x[index]


@rule("slice")
def _slice(
    *_: ShapedArray, start_indices: Axes, limit_indices: Axes, strides: Axes | None = None
) -> Function:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[index]


@rule("concatenate")
def _concatenate(*_: ShapedArray, dimension: int) -> Function:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(*_: ShapedArray, axis: int) -> Function:
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


@rule("unstack")
def _unstack(*_: Any, axis: int) -> Function:
    return lambda x: list(np.moveaxis(x, axis, 0) if axis else x)


@rule("split")
def _split(*_: Any, sizes: Axes, axis: int) -> Function:
    ends = np.cumsum(sizes).tolist()
    parts = [(slice(None),) * axis + (part,) for part in map(slice, [0, *ends], ends)]
    return lambda x: [x[part] for part in parts]


@rule("tile")
def _tile(*_: ShapedArray, reps: Axes) -> Function:
    return lambda x: np.tile(x, reps)


@rule("pad")
def _pad(
    out: ShapedArray, x: ShapedArray, _: ShapedArray, *, padding_config: Sequence[Axes]
) -> Function:
    # Negative padding cuts, so pad by the positive part first, and then cut.
    shape, inside, kept = [], [], []
    for side, (low, high, between) in zip(x.shape, padding_config, strict=True):
        end = max(low, 0) + side + max(side - 1, 0) * between
        shape.append(end + max(high, 0))
        inside.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))

    def pad(x: Any, value: Any) -> Any:
        padded = np.empty(shape, out.dtype)
        padded.fill(value)
        padded[tuple(inside)] = x
        return padded[tuple(kept)]

    return pad


def _window(shape: Shape, sizes: Shape, starts: Sequence[Any]) -> tuple[slice, ...]:
    """Return the slices at these starts, each moved so far as to lie inside."""
    index = []
    for side, size, start in zip(shape, sizes, starts, strict=True):
        start = min(max(int(start), 0), side - size)
        index.append(slice(start, start + size))
    return tuple(index)


@rule("dynamic_slice")
def _dynamic_slice(*_: ShapedArray, slice_sizes: Shape) -> Function:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


@rule("dynamic_update_slice")
def _dynamic_update(*_: ShapedArray) -> Function:
    def update(x: Any, new: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(x.shape, new.shape, starts)] = new
        return x

    return update


class _Windows:
    """The flat places in an operand of the windows that a gather reads or a scatter writes.

    The entries of all the windows make an array of `shape`. Its `window_axes` run along a window,
    over the operand's axes that are not `dropped`, and its others run over the starts. An index
    gives the start on the operand's axes `indexed`. `batched` pairs axes of the operand with axes
    of the indices, whose position is the start.
    """

    def __init__(self, operand: Shape, shape: Shape, dimension_numbers: Sequence[Axes]) -> None:
        window_axes, dropped, indexed, operand_batch, index_batch = dimension_numbers
        batched = dict(zip(operand_batch, index_batch, strict=True))
        strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
        spanned = [axis for axis in range(len(operand)) if axis not in (*dropped, *batched)]
        along = dict(zip(spanned, window_axes, strict=True))
        sizes = [shape[along[axis]] if axis in along else 1 for axis in range(len(operand))]
        start_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
        along |= {axis: start_axes[own] for axis, own in batched.items()}
        positions = np.indices(shape, sparse=True)
        steps = (strides[axis] * positions[own] for axis, own in along.items())
        self._offsets = np.broadcast_to(sum(steps), shape)
        self._strides = [strides[axis] for axis in indexed]
        self._last = np.array([operand[axis] - sizes[axis] for axis in indexed], np.int64)
        self._starts = [1 if axis in window_axes else side for axis, side in enumerate(shape)]
        self._latest: tuple[Any, Any] = None, None

    def __call__(self, indices: Any) -> tuple[Any, Any]:
        """Return the places, with each window moved inside, and where it did not have to move."""
        # Indices seldom change in a loop, and are then the same object each time.
        known, found = self._latest
        if indices is not known:
            starts, inside = indices, None
            if indices.min(initial=0) < 0 or (indices > self._last).any():
                starts = np.clip(indices, 0, self._last)
                inside = (starts == indices).all(-1).reshape(self._starts)
            places = self._offsets.copy()
            for k, stride in enumerate(self._strides):
                along = starts[..., k].reshape(self._starts)
                places += along if stride == 1 else along * np.int64(stride)
            self._latest = indices, (found := (places, inside))
        return found


@rule("gather")
def _gather(
    out: ShapedArray,
    x: ShapedArray,
    indices: ShapedArray,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Mode,
    fill_value: Any = None,
) -> Function | None:
    if not x.size or indices.dtype == np.uint64 or mode == Mode.ONE_HOT:
        return None
    windows = _Windows(x.shape, out.shape, dimension_numbers)
    filler = np.asarray(fill_value).astype(out.dtype) if mode == Mode.FILL_OR_DROP else None

    def gather(x: Any, indices: Any) -> Any:
        places, inside = windows(indices)
        found = x.take(places, mode="clip")
        return found if inside is None or filler is None else np.where(inside, found, filler)

    return gather


def _scatter(
    put: Function,
    out: ShapedArray,
    _: ShapedArray,
    indices: ShapedArray,
    updates: ShapedArray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    update_consts: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Mode,
) -> Function | None:
    if not out.size or indices.dtype == np.uint64:
        return None
    windows = _Windows(out.shape, updates.shape, dimension_numbers)

    def scatter(x: Any, indices: Any, updates: Any) -> Any:
        places, inside = windows(indices)
        if inside is not None and mode != Mode.CLIP:
            inside = np.broadcast_to(inside, updates.shape)
            places, updates = places[inside], updates[inside]
        result = x.flatten()
        put(result, places.reshape(-1), updates.reshape(-1))
        return result.reshape(out.shape)

    return scatter


RULES["scatter"] = functools.partial(_scatter, np.put)
RULES["scatter-add"] = functools.partial(_scatter, np.add.at)
