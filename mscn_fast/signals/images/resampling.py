"""Pictures on a finer or a coarser grid, for decoding at another scale."""

from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

from mscn_fast.signals.signal import Array

_POINTS_AT_ONCE = 1 << 20


def resampled_bands(
    values: Array, grid: Sequence[int], is_rough: bool = False
) -> Iterator[tuple[tuple[int, slice], Array]]:
    """[count, H, W, C] -> float32 bands on `grid`, by the Lanczos filter, each with its item and its rows.

    With `is_rough`, squares are first averaged down to twice that grid.
    """
    height, width = values.shape[1:3]
    at_once = max(1, _POINTS_AT_ONCE // grid[1])
    for index, item in enumerate(values):
        planes = [Image.fromarray(item[..., channel].astype(np.float32)) for channel in range(item.shape[-1])]
        for start in range(0, grid[0], at_once):
            stop = min(grid[0], start + at_once)
            # Pillow reads the pixels around the box too, so bands leave no seam.
            box = (0, start * height / grid[0], width, stop * height / grid[0])
            bands = [
                np.asarray(
                    plane.resize((grid[1], stop - start), Image.Resampling.LANCZOS, box, 2.0 if is_rough else None)
                )
                for plane in planes
            ]
            yield (index, slice(start, stop)), np.stack(bands, -1)
