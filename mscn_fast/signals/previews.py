"""8-bit RGB views of signals, for reports."""

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals.signal import Array


def grid_picture(unit: Tensor) -> Array:
    """From unit values [*grid, C]: a plot of a line, a plane as it is, or the middle slice of a volume."""
    unit = unit.nan_to_num(0.0).clamp(0, 1)
    if unit.ndim == 2:
        unit = (torch.linspace(1, 0, 128)[:, None, None] < unit).float()
    while unit.ndim > 3:
        unit = unit[len(unit) // 2]
    colours = unit if unit.shape[-1] == 3 else unit[..., :1].expand(-1, -1, 3)
    return (colours * 255).round().byte().numpy()


def depth_picture(inside: Array) -> Array:
    """Three views along the axes, shaded by depth."""
    size = max(inside.shape)
    cube = np.pad(inside, [(0, size - length) for length in inside.shape])
    views = [np.where(cube.any(axis), 220 - 190 * cube.argmax(axis) // size, 255) for axis in range(3)]
    return np.repeat(np.hstack([np.rot90(view) for view in views]).astype(np.uint8)[..., None], 3, -1)
