"""Batches, drawn from the items that are in memory."""

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mscn_fast.meta.objective import Surface
from mscn_fast.meta.stages import Step
from mscn_fast.ops.gathering import gather
from mscn_fast.signals import Modality, Signal, Task
from mscn_fast.signals.batches import stacked, task_of
from mscn_fast.signals.signal import Array
from mscn_fast.training.data.surface_points import SurfacePoints


def _at(values: Array, cells: Array, places: Array, grid: tuple[int, ...]) -> Array:
    """[N, C]: the values nearest to the `cells` [D, N] of a `grid`, whose flat indices are the `places`."""
    if values.shape[:-1] == grid and (values.flags.c_contiguous or math.prod(grid) <= 4 * len(places)):
        return values.reshape(-1, values.shape[-1]).take(places, 0)
    return np.asarray(values[tuple(((cells + 0.5) * np.divide(values.shape[:-1], grid)[:, None]).astype(int))])


class Dataset:
    """`pool` gives the items to draw from, once so many values have been drawn. `count` is the whole data set's."""

    def __init__(
        self,
        modality: Modality,
        pool: Callable[[int], Sequence[Signal]],
        count: int,
        numbers: Callable[[], Sequence[int]] | None = None,
    ) -> None:
        self.modality, self.count, self.drawn = modality, count, 0
        self.numbers = numbers or (lambda: range(len(self.items)))  # of the pool's items, in the whole data set
        self._pool, self._items, self._bounds = pool, list[Signal](), list[float]()
        self._surface_points = SurfacePoints(modality.config.surface)

    @property
    def items(self) -> Sequence[Signal]:
        return self._pool(self.drawn)

    @property
    def variants(self) -> int:
        """The different whole signals that draws can give."""
        return self.count * (4 if self.modality.config.flips else 1)

    @property
    def values_a_code(self) -> int:
        config = self.modality.config
        return (config.patch_points or math.prod(self.items[0].grid)) * config.channels

    def pick(self, chances: Sequence[float]) -> list[Signal]:
        """For numbers in [0, 1). Patches are drawn by area, whole signals evenly."""
        items = self.items
        if not self.modality.config.patch:
            return [items[int(chance * len(items))] for chance in chances]
        if items is not self._items:
            sizes = np.array([math.prod(item.grid) for item in items])
            self._items, self._bounds = items, (np.cumsum(sizes) / np.sum(sizes))[:-1].tolist()  # type: ignore[assignment]
        return [items[bisect.bisect_left(self._bounds, chance)] for chance in chances]

    def draw(self, step: Step, places: range, batch: int = 0) -> tuple[Task, Task]:
        """These places of a step's `batch`. Each has a stream of its own, so any split over processes agrees."""
        randoms = step.streams(places)
        tasks = self.modality.training_tasks(self.pick([random.random() for random in randoms]), randoms)
        self.drawn += tasks[0].targets[0].numel() * (batch or len(places))
        return tasks

    def on_common_points(
        self,
        items: Sequence[Signal],
        random: np.random.Generator,
        points: int = 0,
        between: float = 0.0,
        share: slice = slice(None),
    ) -> tuple[Tensor, Tensor]:
        """Coordinates [N, D] on the first item's grid, and unit values [B, N, C] there, with NaN where missing.

        With `points`, a sample of so many, of which the share `between` lies between neighbouring cells. An item on
        another grid gives its nearest cells if grids are regular, and is left out otherwise. Processes that draw the
        same numbers may each take their `share` of the points.
        """
        modality, flips = self.modality, np.zeros(len(items), np.int64)
        if modality.config.patch or not modality.keeps_default("window"):
            windows = [modality.window(item, random, modality.config.patch)[None] for item in items]
        else:  # flipping the points is quicker than flipping each item
            windows = [item.values for item in items]
            flips = random.integers(8, size=len(items)) % 4 if modality.config.flips else flips
        grid, side = windows[0].shape[1:-1], items[0].side
        coords = modality.coordinates(grid, side)
        if not modality.keeps_default("coordinates"):
            kept = [
                index
                for index, (item, window) in enumerate(zip(items, windows, strict=True))
                if (item.side == side and window.shape[1:-1] == grid)
                or torch.equal(modality.coordinates(window.shape[1:-1], item.side), coords)
            ]
            windows, flips = [windows[index] for index in kept], flips[kept]
        if 0 < points < len(coords):
            picks = random.choice(len(coords), points, replace=False)
        else:
            picks = random.permutation(len(coords)) if points else np.arange(len(coords))
        moved, count, last = round(between * len(picks)), len(picks), np.array(grid)[:, None] - 1
        steps, along = random.integers(-1, 2, (len(grid), moved)), random.random((moved, 1), np.float32)
        cells, moved = np.stack(np.unravel_index(picks[share], grid)), len(along[share])
        cells = np.hstack([cells, np.clip(cells[:, :moved] + steps[:, share], 0, last)])
        is_flipped = np.arange(flips.max() + 1)[:, None, None] >> np.arange(len(grid))[:, None] & 1
        cells = np.where(is_flipped, last - cells, cells)
        places = np.ravel_multi_index(tuple(cells.swapaxes(0, 1)), grid)
        if (values := gather(windows, places, flips)) is not None:
            unit = modality.to_unit(values)
        else:
            own = [_at(window[0], cells[flip], places[flip], grid) for window, flip in zip(windows, flips, strict=True)]
            unit = stacked(own, modality.to_unit)
        coords = coords.index_select(0, torch.from_numpy(places[0]))
        self.drawn += len(unit) * (count + len(along)) * unit.shape[2]
        if not moved:
            return coords, unit
        weights, unit = torch.from_numpy(along[share]), unit.contiguous()
        coords[:moved].lerp_(coords[-moved:], weights)
        unit[:, :moved].lerp_(unit[:, -moved:], weights)
        return coords[:-moved], unit[:, :-moved]

    def on_own_points(
        self, items: Sequence[Signal], random: np.random.Generator, points: int, surface: Surface | None
    ) -> Task:
        """About so many random points of each item. With a `surface`, most of them lie next to it."""
        modality = self.modality
        if surface is None or not modality.is_on_grid:
            task = modality.sampled_task(items, random, points)
        else:
            coords, values = [], []
            for item in items:
                picks = self._surface_points.pick(item, random, points)
                coords.append(modality.coordinates(item.grid, item.side).index_select(0, torch.from_numpy(picks)))
                values.append(item.values.reshape(-1, item.values.shape[-1])[picks])
            task = task_of(coords, stacked(values, modality.to_unit))
        self.drawn += task.targets.numel()
        return task

    def mixing_for(self, mixing: float, numbers: int) -> float:
        """The strength of `mixed`. It fades as the signals come to outnumber a code's numbers."""
        scarcity = min(1.0, 2 * numbers / self.variants)
        return 0.0 if self.modality.config.patch or scarcity < 0.05 else mixing * math.sqrt(scarcity)
