"""Telling a map of class labels from a picture. In such a map, a value that is off by one is simply wrong."""

import functools

import numpy as np

from mscn_fast.signals.signal import Array

_SAMPLED_PIXELS, _QUICK_PIXELS = 1 << 15, 1 << 9
_FEW_CLASSES, _PIXELS_A_CLASS = 32, 16
_IN_REGIONS = 0.5  # of a class's pixels, that equal both the one before and the one above


def _keys(pixels: Array) -> Array:
    return pixels @ (1 << 16 * np.arange(pixels.shape[-1]))


@functools.lru_cache(maxsize=64)
def _sampled_rows(count: int, height: int, width: int) -> tuple[Array, Array]:
    """Their items, and their places in those. None is an item's last."""
    rows = np.unique(np.linspace(0, count * (height - 1) - 1, max(4, _SAMPLED_PIXELS // width)).astype(int))
    return np.divmod(rows, height - 1)


def looks_like_classes(values: Array) -> bool:
    """For [count, H, W, C]: whether there are few values, or most of them fill regions of their own."""
    count, height, width, _ = values.shape
    if values.dtype.kind != "u" or min(height, width) < 2:
        return False
    items, rows = _sampled_rows(count, height, width)
    step = max(1, len(rows) * width // _QUICK_PIXELS)
    quick = _keys(values[items, rows, 1::step])
    colours = np.count_nonzero(np.diff(np.sort(quick, None))) + 1
    if colours > 2 * _FEW_CLASSES and 2 * np.count_nonzero(quick == _keys(values[items, rows, :-1:step])) < quick.size:
        return False  # most photos end here
    above, own = _keys(values[items, rows]), _keys(values[items, rows + 1])
    _, classes, sizes = np.unique(own[:, 1:], return_inverse=True, return_counts=True)
    if len(sizes) <= _FEW_CLASSES:
        return values[..., 0].size >= _PIXELS_A_CLASS * len(sizes)
    is_inner = (own[:, 1:] == own[:, :-1]) & (own[:, 1:] == above[:, 1:])
    return bool(np.median(np.bincount(classes.ravel(), is_inner.ravel()) / sizes) >= _IN_REGIONS)
