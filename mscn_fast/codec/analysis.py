"""Signals -> codes: the inner loop, in batches that cross tiles and signals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from mscn_fast.codec.codes import Codes, CodeSpace
from mscn_fast.codec.detail import find_leftovers
from mscn_fast.codec.tiles import Tile, cut_patches, tiles_of
from mscn_fast.codec.transfer import batches, points_at_once
from mscn_fast.meta.inner import fit
from mscn_fast.signals import Modality, Signal, Task


class Piece(NamedTuple):
    """One tile of some of a signal's items. A file's streams follow the order of `pieces_of`."""

    owner: int
    items: slice
    tile: Tile
    weight: int  # in points

    @property
    def length(self) -> int:
        return int(self.items.stop - self.items.start)


def pieces_of(owner: int, shape: tuple[int, ...], space: CodeSpace, limit: int) -> Iterator[Piece]:
    count, grid, patch = shape[0], shape[1:-1], space.learner.config.signal.patch
    for tile in tiles_of(grid, patch):
        # Per-signal weights can outweigh the points.
        each = tile.rows * tile.columns * max(patch**2 or math.prod(grid), space.slots // 4)
        step = max(1, limit // each)
        for start in range(0, count, step):
            yield Piece(owner, slice(start, min(count, start + step)), tile, each * min(step, count - start))


def _task(modality: Modality, signal: Signal, piece: Piece) -> Task:
    patch, values = modality.config.patch, signal.values[piece.items]
    if not patch:
        return modality.fitting_task(replace(signal, values=values))
    return Task(modality.coordinates((patch, patch), {}), modality.to_unit(cut_patches(values, piece.tile, patch)))


def adapt_signals(
    space: CodeSpace, modality: Modality, signals: Sequence[Signal], steps: int = 0, finest_step: float = 0.0
) -> Iterator[tuple[Piece, Codes]]:
    """With a `finest_step`, patches also get the detail that their codes leave over."""
    learner = space.learner
    limit = points_at_once(learner.device)
    pieces = (p for owner, signal in enumerate(signals) for p in pieces_of(owner, signal.values.shape, space, limit))
    for batch in batches(pieces, lambda piece: piece.weight, limit):
        tasks = [_task(modality, signals[piece.owner], piece) for piece in batch]
        sizes = [len(task.targets) for task in tasks]
        if len(tasks) > 1 and all(task.coords is tasks[0].coords and task.coords.ndim == 2 for task in tasks):
            tasks = [tasks[0]._replace(targets=torch.cat([task.targets for task in tasks]))]
        tasks = [task.to(learner.device) for task in tasks]
        fitted = [fit(learner, task, steps) for task in tasks]
        codes, start = Codes.joined([space.pack(adapted) for adapted in fitted]), 0
        if finest_step:
            residuals = torch.cat(
                [t.targets - learner.outputs(a, t.coords) for t, a in zip(tasks, fitted, strict=True)]
            )
        for piece, size in zip(batch, sizes, strict=True):
            rows, start = slice(start, start + size), start + size
            own = codes.select(rows).shaped(piece.length, piece.tile.rows, piece.tile.columns)
            if finest_step:
                own = own._replace(
                    leftovers=find_leftovers(residuals[rows], modality.config.patch, piece.length, finest_step)
                )
            yield piece, own
