"""Patches, and the tiles of patches that are coded independently so that memory stays bounded."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.core.arrays import Either, library_of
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


def patches_along(grid: tuple[int, ...], patch: int) -> tuple[int, ...]:
    return tuple(-(-length // patch) for length in grid)


def patch_counts(grid: tuple[int, ...], patch: int) -> tuple[int, int]:
    """Rows and columns. A line of patches is one row, and a volume's layers of rows follow each other."""
    *leading, columns = patches_along(grid, patch) if patch else (1,)
    return math.prod(leading), columns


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
    points_a_code = max(patch ** len(grid) or math.prod(grid), slots // 4)  # per-signal weights can outweigh the points
    for tile in tiles_of(grid, patch):
        points_an_item = tile.rows * tile.columns * points_a_code
        at_once = max(1, limit // points_an_item)
        for start in range(0, count, at_once):
            end = min(count, start + at_once)
            yield TileBatch(signal, slice(start, end), tile, points_an_item * (end - start))


def _places(grid: tuple[int, ...], patch: int, tile: Tile) -> tuple[Array, Array]:
    """For a tile's [patches, points]: the flat place in the grid, or the nearest, and whether it is inside."""
    counts, (rows, columns) = patches_along(grid, patch), np.ogrid[tile.region()]
    corners = np.unravel_index((rows * counts[-1] + columns).ravel(), counts)
    places, is_inside = np.zeros((1, 1), int), np.ones((1, 1), bool)
    for length, corner, offset in zip(grid, corners, np.indices((patch,) * len(grid)), strict=True):
        along = corner[:, None] * patch + offset.ravel()
        places, is_inside = places * length + np.minimum(along, length - 1), is_inside & (along < length)
    return places, is_inside


def patches_of(values: Array, patch: int, tile: Tile) -> Array:
    """[B, *grid, C] -> a tile's patches [B * rows * columns, points, C]. An axis's last value repeats to fill one."""
    if values.ndim == 4:
        return cut_patches(values[:, *tile.region(patch)], patch)
    cells: Any = np.unravel_index(_places(values.shape[1:-1], patch, tile)[0], values.shape[1:-1])
    return values[:, *cells].reshape(-1, patch ** len(cells), values.shape[-1])


def put_patches(values: Array, patch: int, tile: Tile, patches: Array) -> None:
    """The reverse, into contiguous `values`."""
    places, is_inside = _places(values.shape[1:-1], patch, tile)
    flat = values.reshape(len(values), -1, values.shape[-1])
    flat[:, places[is_inside]] = patches.reshape(len(values), *places.shape, -1)[:, is_inside]


def cut_patches(region: Either, patch: int) -> Either:
    """[B, H, W, C] -> [B * rows * columns, patch * patch, C]. The last row and column repeat to fill a patch."""
    join, (rows, columns) = library_of(region).concat, patch_counts(region.shape[1:3], patch)
    if short := rows * patch - region.shape[1]:
        region = join([region, *[region[:, -1:]] * short], 1)
    if short := columns * patch - region.shape[2]:
        region = join([region, *[region[:, :, -1:]] * short], 2)
    cells = region.reshape(len(region), rows, patch, columns, patch, -1).swapaxes(2, 3)
    return cells.reshape(-1, patch * patch, region.shape[-1])


def join_patches(patches: Either, rows: int, columns: int, patch: int) -> Either:
    """[B * rows * columns, patch * patch, C] -> [B, H, W, C]."""
    cells = patches.reshape(-1, rows, columns, patch, patch, patches.shape[-1]).swapaxes(2, 3)
    return cells.reshape(-1, rows * patch, columns * patch, patches.shape[-1])
