"""Patches, and the tiles of patches that are coded independently so that memory stays bounded."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from mscn_fast.signals.modality import Array

TILE = 64  # the most patches along a tile's side


class Tile(NamedTuple):
    """In patches."""

    top: int
    left: int
    rows: int
    columns: int

    def region(self, unit: int = 1) -> tuple[slice, slice]:
        return slice(self.top * unit, (self.top + self.rows) * unit), slice(
            self.left * unit, (self.left + self.columns) * unit
        )

    def widened(self, margin: int, rows: int, columns: int) -> "Tile":
        top, left = max(0, self.top - margin), max(0, self.left - margin)
        bottom, right = min(rows, self.top + self.rows + margin), min(columns, self.left + self.columns + margin)
        return Tile(top, left, bottom - top, right - left)


def patch_counts(grid: tuple[int, ...], patch: int) -> tuple[int, int]:
    return (-(-grid[0] // patch), -(-grid[1] // patch)) if patch else (1, 1)


def tiles_of(grid: tuple[int, ...], patch: int, most: int = TILE) -> list[Tile]:
    """In raster order, as few and as even as can be."""

    def spans(length: int) -> list[tuple[int, int]]:
        count = -(-length // most)
        return [(length * i // count, length * (i + 1) // count - length * i // count) for i in range(count)]

    down, across = map(spans, patch_counts(grid, patch))
    return [Tile(top, left, rows, columns) for top, rows in down for left, columns in across]


def cut_patches(values: Array, tile: Tile, patch: int) -> Array:
    """[B, H, W, C] -> [B * rows * columns, patch * patch, C]. The last row and column repeat to fill a patch."""
    region = values[:, *tile.region(patch)]
    short = tile.rows * patch - region.shape[1], tile.columns * patch - region.shape[2]
    if any(short):
        region = np.pad(region, [(0, 0), (0, short[0]), (0, short[1]), (0, 0)], "edge")
    cells = region.reshape(len(values), tile.rows, patch, tile.columns, patch, -1).swapaxes(2, 3)
    return cells.reshape(-1, patch * patch, values.shape[-1])


def join_patches(patches: Tensor, rows: int, columns: int, patch: int) -> Tensor:
    """[B * rows * columns, patch * patch, C] -> [B, H, W, C]."""
    cells = patches.reshape(-1, rows, columns, patch, patch, patches.shape[-1]).transpose(2, 3)
    return cells.flatten(3, 4).flatten(1, 2)
