"""Any array as [items, depth, height, width], cut into blocks that are coded on their own."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Region = tuple[slice, ...]
BLOCK_VALUES = 1 << 21
MOST_CHANNELS = 4


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _has_channels(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and shape[-1] <= MOST_CHANNELS < shape[-2]


def arranged_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    shape = squeezed(shape)
    if _has_channels(shape):
        *leading, height, width, channels = (1, *shape)
        return math.prod(leading), channels, height, width
    *leading, depth, height, width = (1, 1, 1, *shape)
    return math.prod(leading), depth, height, width


def arranged(array: Array) -> Array:
    """A short last axis holds channels, and becomes the depth. A contiguous array gives a view."""
    items, depth, height, width = arranged_shape(array.shape)
    if _has_channels(squeezed(array.shape)):
        return np.moveaxis(array.reshape(items, height, width, depth), 3, 1)
    return array.reshape(items, depth, height, width)


def blocks(shape: tuple[int, ...], whole_axes: int = 0, most: int = BLOCK_VALUES) -> list[Region]:
    """The longest axis is halved until a block has at most so many values. The last `whole_axes` are never cut."""
    parts, free = [1] * len(shape), range(len(shape) - whole_axes)
    while math.prod(lengths := [-(-length // count) for length, count in zip(shape, parts, strict=True)]) > most:
        longest = max(free, key=lengths.__getitem__, default=None)
        if longest is None or lengths[longest] == 1:
            break
        parts[longest] = min(2 * parts[longest], shape[longest])
    return [
        tuple(slice(n * i // count, n * (i + 1) // count) for i, n, count in zip(index, shape, parts, strict=True))
        for index in np.ndindex(*parts)
    ]
