"""Whole arrays, a block to a thread."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mscn_fast.bounded.layout import Array, Region, arranged, arranged_shape, blocks
from mscn_fast.bounded.prior import Prior
from mscn_fast.bounded.records import Promise, Record, read_record, write_record
from mscn_fast.core.wire import Reader, sized
from mscn_fast.errors import FormatError, InputError, warn

T = TypeVar("T")
_LARGE, _TRIAL = 1 << 20, 1 << 17  # values


class BoundedArray(NamedTuple):
    data: bytes
    max_error: float  # as reached
    uses_prior: bool


def _each(work: Callable[[int], T], count: int) -> list[T]:
    """On as many threads as torch has, if it is there. The bytes never depend on that."""
    torch, wanted = sys.modules.get("torch"), os.environ.get("OMP_NUM_THREADS", "")
    threads = torch.get_num_threads() if torch else int(wanted) if wanted.isdecimal() else len(os.sched_getaffinity(0))
    if min(count, threads) < 2:
        return list(map(work, range(count)))
    with ThreadPoolExecutor(min(count, threads)) as pool:
        return list(pool.map(work, range(count)))


def _cut(shape: tuple[int, ...], prior: Prior | None) -> tuple[tuple[int, ...], list[Region]]:
    """The shape in which an array is cut, and its blocks. A prior's items stay whole."""
    items, depth, *plane = arranged_shape(shape)
    if prior is None or prior.mean is None:
        return (items, depth, *plane), blocks((items, depth, *plane))
    layout = (items, depth, *plane) if prior.depth == 1 else (items * depth // prior.depth, prior.depth, *plane)
    return layout, blocks(layout, 2 + (prior.depth > 1))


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
) -> BoundedArray:
    """No value will be off by more than `max_error`. A `prior` is used where it saves bytes.

    Values that `is_exact` marks come back as they are, and no other turns into a `forbidden` one. A `zero` comes
    back too, and where it is the least or the largest value, no other turns into it.
    """
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise InputError(f"values of type {array.dtype} cannot be coded")
    if not array.size:
        return BoundedArray(b"", 0.0, False)
    if max_error > 0 if array.dtype.kind == "f" else max_error >= 1:  # or else every value is exact
        with np.errstate(over="ignore"):
            is_exact = array == zero if is_exact is None else is_exact | (array == zero)
    prior = prior if prior is not None and prior.suits(array.shape) else None
    layout, regions = _cut(array.shape, prior)
    values = arranged(array.astype(array.dtype.newbyteorder("="), copy=False)).reshape(layout)
    marks = arranged(is_exact).reshape(layout) if is_exact is not None and is_exact.any() else None

    def write(region: Region, own: Prior | None) -> Record:
        promise = Promise(float(max_error), None if marks is None else marks[region], forbidden, own, is_large)
        return write_record(np.ascontiguousarray(values[region]), promise)

    is_large = array.size > _LARGE and prior is not None and prior.mean is not None
    if is_large:  # a trial on a few items decides for all
        axis = 0 if layout[0] > 1 or (prior and prior.depth > 1) else 1
        few = (*[slice(None)] * axis, slice(max(2, _TRIAL * layout[axis] // array.size)))
        trials = _each(lambda index: len(write(few, (prior, None)[index]).data), 2)
        if trials[0] > trials[1]:
            return write_array(array, max_error, None, is_exact, forbidden, zero)
    records = _each(lambda index: write(regions[index], prior), len(regions))
    uses_prior = any(record.uses_prior for record in records)
    if prior is not None and not uses_prior and (layout, regions) != _cut(array.shape, None):
        return write_array(array, max_error, None, is_exact, forbidden, zero)
    data = b"".join([*(sized(record.data) for record in records[:-1]), records[-1].data])
    return BoundedArray(data, max(record.max_error for record in records), uses_prior)


def read_array(data: bytes | memoryview, shape: tuple[int, ...], dtype: np.dtype[Any], prior: Prior | None) -> Array:
    """Give the `prior` only if the array used it."""
    if not math.prod(shape):
        return np.empty(shape, dtype)
    if prior is not None and not prior.suits(shape):
        raise FormatError("the file is damaged: its shape does not suit its model")
    (layout, regions), reader = _cut(shape, prior), Reader(data)
    records = [*(reader.sized() for _ in regions[1:]), reader.take(reader.left)]
    array = np.empty(shape, dtype)
    values = arranged(array).reshape(layout)

    def read(index: int) -> None:
        block = values[regions[index]]
        block[...] = read_record(records[index], block.shape, dtype, prior)

    _each(read, len(regions))
    return array
