"""Telling from its values what a plain array holds: a picture, voxels, distances or measurements.

Any numbers suit a plain grid of measurements, so that is the answer wherever there is doubt.
"""

from collections.abc import Iterable

import numpy as np

from mscn_fast.signals.signal import Array

MOST_CHANNELS = 4
_THINNEST = 8  # a volume; with fewer layers it is a stack of maps
# The slopes' median over their 95th percentile: 1 for distances, 0.7 for a wave, about 0.5 for a Gaussian field.
_EVEN_SLOPES, _FAIRLY_EVEN_SLOPES = 0.85, 0.65


def axes_a_grid(array: Array) -> int:
    """Three axes of different lengths are taken as a stack."""
    return 3 if array.ndim > 3 or (array.ndim == 3 and len(set(array.shape)) == 1) else 2


def channels_of(array: Array, axes: int = 2) -> int:
    return array.shape[-1] if array.ndim > axes and array.shape[-1] <= MOST_CHANNELS < array.shape[-2] else 1


def _evenness(slopes: Array) -> float:
    slopes = slopes[slopes > 0]  # distances are often cut off
    return float(np.median(slopes) / np.quantile(slopes, 0.95)) if slopes.size else 0.0


def _is_distance(grid: Array) -> bool:
    """Distances rise at one rate everywhere. Other functions for a shape do so along its surface, and level off
    alike on both sides. Where that is less clear, the shape must at least lie within the grid."""
    slopes, is_edge = np.linalg.norm(np.gradient(grid.astype(float)), axis=0), np.zeros(grid.shape, bool)
    if len(np.unique(grid)) <= 2 or _evenness(slopes) > _EVEN_SLOPES:
        return True
    for axis in range(grid.ndim):
        is_edge |= np.diff(grid < 0, axis=axis, append=grid.take([-1], axis) < 0)
    is_inside = all((grid.take([0, -1], axis) > 0).mean() > 0.9 for axis in range(grid.ndim))
    levels_off = np.isclose(-grid.min(), grid.max(), rtol=0.1, atol=0)
    return is_inside and max(_evenness(slopes), levels_off * _evenness(slopes[is_edge])) > _FAIRLY_EVEN_SLOPES


def has_pixels(array: Array) -> bool:
    """Colours up to 255 in another type count too. They are refused with advice, which helps more than a guess."""
    if np.ma.is_masked(array):
        return False
    if array.dtype.kind not in "iuf" or array.dtype.name in ("uint8", "uint16") or not array.size:
        return True
    has_colours = array.ndim > 2 and bool({array.shape[-1], array.shape[-3]} & {3, 4})
    return bool(0 <= array.min() <= array.max() <= (255 if has_colours else 1 if array.dtype.kind == "f" else -1))


def array_preset(array: Array) -> str:
    if array.ndim in (3, 4) and array.shape[-1] > MOST_CHANNELS and ((array == 0) | (array == 1)).all():
        return "voxels"
    if (grids := array.squeeze()).ndim < 2 or has_pixels(grids):
        return "images"
    if channels_of(grids) > 1:
        return f"grid{axes_a_grid(grids[..., 0])}d"
    is_signed = grids.dtype.kind == "f" and not np.ma.is_masked(grids) and np.isfinite(grids).all() and grids.min() < 0
    if is_signed and _is_distance(np.asarray(grids[(0,) * (grids.ndim - axes_a_grid(grids))])):
        return f"sdf{axes_a_grid(array if array.shape[-1] > 1 else grids)}d"
    return f"grid{axes_a_grid(grids)}d"


def patch_preset(arrays: Iterable[Array]) -> str:
    """For lines, and for measurements on grids of unequal size. Empty for other arrays."""
    presets, shapes, channels = set[str](), set[tuple[int, ...]](), 1
    for array in (array.squeeze() for array in arrays if array.size > 1):
        is_line = array.ndim == 1 or (array.ndim == 2 and min(array.shape) <= MOST_CHANNELS < max(array.shape))
        presets.add("line" if is_line and array.dtype != np.uint8 else array_preset(array))
        shapes.add(array.shape)
        channels = channels_of(array)
    if presets == {"line"}:
        return "patches1d"
    if len({shape[-2 - (channels > 1) :] for shape in shapes}) < 2 or not presets & {"grid2d", "grid3d"}:
        return ""
    is_solid = all(len(shape) - (channels > 1) > 2 and shape[-3 - (channels > 1)] >= _THINNEST for shape in shapes)
    return "patches3d" if is_solid else "patches2d"
