"""Signals -> codes: the inner loop, in batches that cross tiles and signals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch

from mscn_fast.codec.codes import Codes, CodeSpace
from mscn_fast.codec.quantisers.detail import find_leftovers
from mscn_fast.codec.tiles import TileBatch, cut_patches, patch_counts, tile_batches
from mscn_fast.codec.transfer import batch_weight, batches, points_at_once
from mscn_fast.errors import InputError
from mscn_fast.meta.inner import fit
from mscn_fast.signals import Modality, Signal, Task


def _task(modality: Modality, signal: Signal, tiles: TileBatch) -> Task:
    patch, values = modality.config.patch, signal.values[tiles.items]
    if not patch:
        return modality.fitting_task(replace(signal, values=values))
    return Task(modality.coordinates((patch, patch), {}), modality.to_unit(cut_patches(values, tiles.tile, patch)))


def _merged(tasks: list[Task]) -> list[Task]:
    """One task, if all of them share their coordinates."""
    first = tasks[0]
    if len(tasks) == 1 or first.coords.ndim != 2 or any(task.coords is not first.coords for task in tasks):
        return tasks
    return [first._replace(targets=torch.cat([task.targets for task in tasks]))]


def adapt_signals(
    space: CodeSpace, modality: Modality, signals: Sequence[Signal], steps: int = 0, finest_step: float = 0.0
) -> Iterator[tuple[TileBatch, Codes]]:
    """With a `finest_step`, patches also get the detail that their codes leave over."""
    learner, patch = space.learner, modality.config.patch
    limit = points_at_once(learner.device)
    parts = (
        tiles
        for index, signal in enumerate(signals)
        for tiles in tile_batches(index, signal.values.shape, patch, space.slots, limit)
    )
    for batch in batches(parts, lambda tiles: tiles.points, limit):
        tasks = [_task(modality, signals[tiles.signal], tiles) for tiles in batch]
        sizes = [len(task.targets) for task in tasks]
        tasks = [task.to(learner.device) for task in _merged(tasks)]
        fitted = [fit(learner, task, steps) for task in tasks]
        codes = Codes.joined([space.pack(adapted) for adapted in fitted])
        if finest_step:
            pairs = zip(tasks, fitted, strict=True)
            residuals = torch.cat([task.targets - learner.outputs(adapted, task.coords) for task, adapted in pairs])
        start = 0
        for tiles, size in zip(batch, sizes, strict=True):
            rows = slice(start, start + size)
            own = codes.select(rows).shaped(tiles.item_count, tiles.tile.rows, tiles.tile.columns)
            if finest_step:
                own = own._replace(leftovers=find_leftovers(residuals[rows], patch, tiles.item_count, finest_step))
            yield tiles, own
            start += size


def codes_of(space: CodeSpace, modality: Modality, signals: Iterable[Signal]) -> Codes:
    """Those of all items, as [items, rows, columns, *]. The signals are read a batch at a time."""
    device, patch, wholes = space.learner.device, modality.config.patch, []
    for batch in batches(signals, lambda signal: batch_weight(signal.values.shape), points_at_once(device)):
        for signal in batch:
            modality.check(signal)
        shapes = [(len(signal.values), *patch_counts(signal.grid, patch)) for signal in batch]
        numbers = [torch.empty(*shape, space.size, device=device, dtype=torch.float32) for shape in shapes]
        patterns = [torch.empty(*shape, space.slots * space.has_patterns, device=device).bool() for shape in shapes]
        for tiles, codes in adapt_signals(space, modality, batch):
            numbers[tiles.signal][tiles.items, *tiles.tile.region()] = codes.numbers
            if codes.pattern is not None:
                patterns[tiles.signal][tiles.items, *tiles.tile.region()] = codes.pattern
        wholes += [
            Codes(own, pattern if space.has_patterns else None) for own, pattern in zip(numbers, patterns, strict=True)
        ]
    if not wholes:
        raise InputError("there are no signals")
    if len({codes.numbers.shape[1:] for codes in wholes}) > 1:
        raise InputError("a patch model's signals must be of one size to share a tensor; adapt them one at a time")
    return Codes.joined(wholes)
