"""The coordinates of regular grids, and a network's values on them."""

import functools

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals.signal import Field

_POINTS_AT_ONCE = 1 << 18


def cell_centres(length: int, low: float, high: float) -> Tensor:
    return low + (high - low) * (torch.arange(length, dtype=torch.float32) + 0.5) / length


@functools.lru_cache(maxsize=8)
def regular_grid(grid: tuple[int, ...], low: float, high: float) -> Tensor:
    with torch.inference_mode(False):
        axes = [cell_centres(length, low, high) for length in grid]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


def render_grid(network: Field, coords: Tensor, grid: tuple[int, ...]) -> Tensor:
    """[B, *grid, C], a bounded number of points at a time."""
    parts = [network(part) for part in coords.split(_POINTS_AT_ONCE)]
    return torch.cat(parts, 1).unflatten(1, grid)
