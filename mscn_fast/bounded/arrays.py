"""Whole arrays, a block to a thread."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded import scans
from mscn_fast.bounded.layout import Array, Region, arranged, arranged_shape, blocks
from mscn_fast.bounded.prior import Prior
from mscn_fast.bounded.ratios import Relative
from mscn_fast.bounded.records import Promise, Record, read_record, write_record
from mscn_fast.bounded.scans import THOROUGH_EFFORT
from mscn_fast.bounded.threads import in_parallel
from mscn_fast.core.wire import Reader, sized
from mscn_fast.errors import FormatError, InputError, warn

_LARGE, _TRIAL = 1 << 20, 1 << 17  # values
_HALVED, _HALVED_FROM = b"\7", 3 << 17  # no record begins so. One block would leave a second core idle


class BoundedArray(NamedTuple):
    data: bytes
    max_error: float  # as reached
    uses_prior: bool
    version: int = 2  # the oldest that may hold it


def _cut(shape: tuple[int, ...], prior: Prior | None) -> tuple[tuple[int, ...], list[Region]]:
    """The shape in which an array is cut, and its blocks. A prior's items stay whole."""
    items, depth, *plane = arranged_shape(shape)
    if prior is None or prior.mean is None:
        return (items, depth, *plane), blocks((items, depth, *plane))
    layout = (items, depth, *plane) if prior.depth == 1 else (items * depth // prior.depth, prior.depth, *plane)
    return layout, blocks(layout, 2 + (prior.depth > 1))


def _halves(layout: tuple[int, ...]) -> list[Region]:
    return blocks(layout, most=math.prod(layout) - 1)


def ends_of(array: Array, is_exact: Array | None = None) -> list[float]:
    """The least and the largest of the other finite values, if there are any."""
    present = array[np.isfinite(array) if is_exact is None else np.isfinite(array) & ~is_exact]
    return [float(present.min()), float(present.max())] if present.size else []


def warn_if_bound_exceeds(span: float, max_error: float, name: str) -> None:
    if 0 < span < max_error:
        found = f"the largest error of {max_error:g} is more than the whole range of {name}, which is {span:.4g}"
        warn(f"{found}; give it in the values' own units")


def write_array(
    array: Array,
    max_error: float,
    prior: Prior | None = None,
    is_exact: Array | None = None,
    forbidden: Sequence[Any] = (),
    zero: float = 0,
    effort: int = THOROUGH_EFFORT,
    relative: Relative | None = None,
) -> BoundedArray:
    """No value will be off by more than `max_error`. A `prior` is used where it saves bytes.

    Values that `is_exact` marks come back as they are, and no other turns into a `forbidden` one. A `zero` comes
    back too, and where it is the least or the largest value, no other turns into it. With `relative`, `max_error`
    is a share of each value, and so is the error that was reached.
    """
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise InputError(f"values of type {array.dtype} cannot be coded")
    if not array.size:
        return BoundedArray(b"", 0.0, False)
    relative = relative if max_error else None
    if relative is not None:
        prior = None
    elif max_error > 0 if array.dtype.kind == "f" else max_error >= 1:  # or else every value is exact
        with np.errstate(over="ignore"):
            is_exact = array == zero if is_exact is None else is_exact | (array == zero)
    prior = prior if prior is not None and prior.suits(array.shape) else None
    layout, regions = _cut(array.shape, prior)
    is_quick = scans.is_quick(array.size, effort)
    if is_halved := is_quick and prior is None and len(regions) == 1 and array.size >= _HALVED_FROM:
        regions = _halves(layout)
    values = arranged(array.astype(array.dtype.newbyteorder("="), copy=False)).reshape(layout)
    marks = arranged(is_exact).reshape(layout) if is_exact is not None and is_exact.any() else None

    def write(region: Region, own: Prior | None) -> Record:
        promise = Promise(
            float(max_error), None if marks is None else marks[region], forbidden, own, is_large, 0, effort, relative
        )
        return write_record(np.ascontiguousarray(values[region]), promise)

    is_large = array.size > _LARGE and prior is not None and prior.mean is not None
    if is_large:  # a trial on a few items decides for all
        axis = 0 if layout[0] > 1 or (prior and prior.depth > 1) else 1
        few = (*[slice(None)] * axis, slice(max(2, _TRIAL * layout[axis] // array.size)))
        trials = [len(own.data) for own in in_parallel(lambda own: write(few, own), (prior, None))]
        if trials[0] > trials[1]:
            return write_array(array, max_error, None, is_exact, forbidden, zero, effort)
    records = list(in_parallel(lambda region: write(region, prior), regions))
    uses_prior = any(record.uses_prior for record in records)
    if prior is not None and not uses_prior and (layout, regions) != _cut(array.shape, None):
        return write_array(array, max_error, None, is_exact, forbidden, zero, effort)
    data = b"".join([_HALVED * is_halved, *(sized(record.data) for record in records[:-1]), records[-1].data])
    return BoundedArray(data, max(own.max_error for own in records), uses_prior, 3 if is_quick or relative else 2)


def read_array(data: bytes | memoryview, shape: tuple[int, ...], dtype: np.dtype[Any], prior: Prior | None) -> Array:
    """Give the `prior` only if the array used it."""
    if not math.prod(shape):
        return np.empty(shape, dtype)
    if prior is not None and not prior.suits(shape):
        raise FormatError("the file is damaged: its shape does not suit its model")
    (layout, regions), reader = _cut(shape, prior), Reader(data)
    if len(regions) == 1 and data[:1] == _HALVED and prior is None and math.prod(shape) > 1:
        regions, reader = _halves(layout), Reader(data[1:])
    records = [*(reader.sized() for _ in regions[1:]), reader.take(reader.left)]
    array = np.empty(shape, dtype)
    values = arranged(array).reshape(layout)

    def read(index: int) -> None:
        block = values[regions[index]]
        block[...] = read_record(records[index], block.shape, dtype, prior)

    list(in_parallel(read, range(len(regions))))
    return array
