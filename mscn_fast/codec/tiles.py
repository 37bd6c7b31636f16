"""Patches, and the tiles of patches that are coded independently so that memory stays bounded."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mscn_fast.core.arrays import Either
from mscn_fast.signals.signal import Array

TILE = 64  # the most patches along a tile's side


class Tile(NamedTuple):
    """In patches."""

    first_row: int
    first_column: int
    rows: int
    columns: int

    def region(self, unit: int = 1) -> tuple[slice, slice]:
        """Its rows and columns, where a patch is `unit` long."""
        down = slice(self.first_row * unit, (self.first_row + self.rows) * unit)
        across = slice(self.first_column * unit, (self.first_column + self.columns) * unit)
        return down, across

    def widened(self, margin: int, rows: int, columns: int) -> "Tile":
        """With a margin on every side, as far as a grid of `rows` and `columns` goes."""
        down, across = self.region()
        first_row, first_column = max(0, down.start - margin), max(0, across.start - margin)
        end_row, end_column = min(rows, down.stop + margin), min(columns, across.stop + margin)
        return Tile(first_row, first_column, end_row - first_row, end_column - first_column)


class TileBatch(NamedTuple):
    """The same tile of some of a signal's items. A file's streams follow the order of `tile_batches`."""

    signal: int  # its place among the signals that are coded together
    items: slice
    tile: Tile
    points: int  # a measure of the memory that it needs

    @property
    def item_count(self) -> int:
        return int(self.items.stop - self.items.start)


def patch_counts(grid: tuple[int, ...], patch: int) -> tuple[int, int]:
    return (-(-grid[0] // patch), -(-grid[1] // patch)) if patch else (1, 1)


def tiles_of(grid: tuple[int, ...], patch: int, most: int = TILE) -> list[Tile]:
    """In raster order, as few and as even as can be."""

    def spans(length: int) -> list[tuple[int, int]]:
        count = -(-length // most)
        edges = [length * index // count for index in range(count + 1)]
        return [(start, end - start) for start, end in itertools.pairwise(edges)]

    down, across = map(spans, patch_counts(grid, patch))
    return [Tile(row, column, rows, columns) for row, rows in down for column, columns in across]


def tile_batches(signal: int, shape: tuple[int, ...], patch: int, slots: int, limit: int) -> Iterator[TileBatch]:
    """Values of this shape, in batches of about `limit` points at most."""
    count, grid = shape[0], shape[1:-1]
    points_a_code = max(patch**2 or math.prod(grid), slots // 4)  # per-signal weights can outweigh the points
    for tile in tiles_of(grid, patch):
        points_an_item = tile.rows * tile.columns * points_a_code
        at_once = max(1, limit // points_an_item)
        for start in range(0, count, at_once):
            end = min(count, start + at_once)
            yield TileBatch(signal, slice(start, end), tile, points_an_item * (end - start))


def cut_patches(values: Array, tile: Tile, patch: int) -> Array:
    """[B, H, W, C] -> [B * rows * columns, patch * patch, C]. The last row and column repeat to fill a patch."""
    region = values[:, *tile.region(patch)]
    short = tile.rows * patch - region.shape[1], tile.columns * patch - region.shape[2]
    if any(short):
        region = np.pad(region, [(0, 0), (0, short[0]), (0, short[1]), (0, 0)], "edge")
    cells = region.reshape(len(values), tile.rows, patch, tile.columns, patch, -1).swapaxes(2, 3)
    return cells.reshape(-1, patch * patch, values.shape[-1])


def join_patches(patches: Either, rows: int, columns: int, patch: int) -> Either:
    """[B * rows * columns, patch * patch, C] -> [B, H, W, C]."""
    cells = patches.reshape(-1, rows, columns, patch, patch, patches.shape[-1]).swapaxes(2, 3)
    return cells.reshape(-1, rows * patch, columns * patch, patches.shape[-1])
