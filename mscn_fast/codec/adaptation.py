"""Signals -> codes: the inner loop, in batches that cross tiles and signals."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.levels import patches_on
from mscn_fast.codec.quantisers.detail import find_leftover
from mscn_fast.codec.quantisers.looks import contrast_of
from mscn_fast.codec.space import CodeSpace
from mscn_fast.codec.tiles import TileBatch, patch_counts, patches_along, tile_batches
from mscn_fast.codec.transfer import batch_weight, batches, points_at_once
from mscn_fast.errors import InputError
from mscn_fast.signals import Modality, Signal, Task


def _tasks(modality: Modality, signals: Sequence[Signal], batch: list[TileBatch], device: torch.device) -> list[Task]:
    patch, owners = modality.config.patch, [(signals[tiles.signal], tiles) for tiles in batch]
    if not patch:
        tasks = [modality.fitting_task(replace(signal, values=signal.values[tiles.items])) for signal, tiles in owners]
        return [task.to(device) for task in _merged(tasks)]
    regions = [(signal.values[tiles.items], tiles.tile) for signal, tiles in owners]
    return [
        Task(modality.coordinates(modality.config.patch_grid, {}), patches_on(modality, regions, device)).to(device)
    ]


def _merged(tasks: list[Task]) -> list[Task]:
    """One task, if all of them share their coordinates."""
    first = tasks[0]
    if len(tasks) == 1 or first.coords.ndim != 2 or any(task.coords is not first.coords for task in tasks):
        return tasks
    return [first._replace(targets=torch.cat([task.targets for task in tasks]))]


def adapt_signals(
    space: CodeSpace,
    modality: Modality,
    signals: Sequence[Signal],
    steps: int = 0,
    finest_step: float = 0.0,
    tunes: bool = False,
) -> Iterator[tuple[TileBatch, Codes]]:
    """With a `finest_step`, patches also get the detail that their codes leave over, and `steps` must be given.

    If it `tunes`, they also get their contrast.
    """
    learner, patch = space.learner, modality.config.patch
    limit = points_at_once(learner.device)
    parts = (
        tiles
        for index, signal in enumerate(signals)
        for tiles in tile_batches(index, signal.values.shape, patch, space.slots, limit)
    )
    for batch in batches(parts, lambda tiles: tiles.points, limit):
        tasks, start, leftover = _tasks(modality, signals, batch, learner.device), 0, None
        if finest_step:
            adapted, residuals = learner.method.fit_with_residuals(learner, tasks[0], steps)
            codes, leftover = space.pack(adapted), find_leftover(residuals, modality.config.patch_grid, finest_step)
        else:
            codes = Codes.joined([space.pack(learner.fit(task, steps)) for task in tasks])
        size = tasks[0].targets[0].numel()
        for tiles in batch:
            shape = tiles.item_count, tiles.tile.rows, tiles.tile.columns
            end = start + math.prod(shape)
            own = codes.select(slice(start, end)).shaped(*shape)
            contrast = contrast_of(tasks[0].targets[start:end], shape) if tunes else None
            yield tiles, own._replace(leftover=leftover and leftover.part(start * size, end * size), contrast=contrast)
            start = end


def codes_of(space: CodeSpace, modality: Modality, signals: Iterable[Signal]) -> Codes:
    """Those of all items, as [items, *patches along each axis, *]. The signals are read a batch at a time."""
    device, patch, wholes = space.learner.device, modality.config.patch, []
    for batch in batches(signals, lambda signal: batch_weight(signal.values.shape), points_at_once(device)):
        for signal in batch:
            modality.check(signal)
        batch = [modality.standardised(signal) for signal in batch]
        shapes = [(len(signal.values), *patch_counts(signal.grid, patch)) for signal in batch]
        numbers = [torch.empty(*shape, space.size, device=device, dtype=torch.float32) for shape in shapes]
        patterns = [torch.empty(*shape, space.slots * space.has_patterns, device=device).bool() for shape in shapes]
        for tiles, codes in adapt_signals(space, modality, batch):
            numbers[tiles.signal][tiles.items, *tiles.tile.region()] = codes.numbers
            if codes.pattern is not None:
                patterns[tiles.signal][tiles.items, *tiles.tile.region()] = codes.pattern
        for signal, own, pattern in zip(batch, numbers, patterns, strict=True):
            along = patches_along(signal.grid, patch) if patch else ()
            wholes.append(Codes(own, pattern if space.has_patterns else None).shaped(len(own), *along))
    if not wholes:
        raise InputError("there are no signals")
    if len(sizes := {codes.numbers.shape[1:] for codes in wholes}) == 1:
        return Codes.joined(wholes)
    if modality.is_picture or space.has_patterns:
        raise InputError("a patch model's signals must be of one size to share a tensor; adapt them one at a time")
    largest = np.max(list(sizes), 0)
    lacks = (np.outer((largest - codes.numbers.shape[1:])[::-1], (0, 1)).ravel().tolist() for codes in wholes)
    return Codes(torch.cat([torch.nn.functional.pad(x.numbers, lack) for x, lack in zip(wholes, lacks, strict=True)]))
