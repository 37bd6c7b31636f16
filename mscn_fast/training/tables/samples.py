"""Quantised training grids, flattened to patches that know their neighbours."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mscn_fast.codec.quantisers.context import PLANES, TURN_UNIT, quantise_grids
from mscn_fast.codec.quantisers.steps import step_setting, step_size
from mscn_fast.meta.stages import Stage, Step
from mscn_fast.ops.coding.operators import Grids, Search, Tables
from mscn_fast.training.tables.colour_axes import ColourFrames

SOURCES = (4, 1, 1)  # neighbours read by an inner patch, one in the top row, and one in the left column
PREDICTOR_UNIT = 4096
_PATCHES_AT_ONCE = 1024


class Plane(NamedTuple):
    """What a predictor sees of some patches' whole code, or of its brightness or its colour. In steps."""

    neighbours: Tensor  # [B, 4, size]
    targets: Tensor  # [B, size], in the basis that is coded

    def inputs(self, rows: Tensor, kind: int, length: int) -> Tensor:
        return self.neighbours[:, : SOURCES[kind], :length][rows].flatten(1)


def random_settings(step_range: Sequence[float], step: Step, count: int) -> list[int]:
    """Across the model's range, and most often a little coarser than its middle."""
    low, high = map(math.log, step_range)
    sizes = np.exp(step.random().triangular(low - 0.2, 0.4 * low + 0.6 * high, high + 0.4, count))
    return [step_setting(size) for size in sizes]


def _neighbours(rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Each patch's left, upper, upper-left and upper-right neighbour, and its kind, as the native model has them.

    Kinds: 0 inner, 1 top row, 2 left column, 3 the first patch.
    """
    index = torch.arange(rows * columns)
    row, column = index // columns, index % columns
    left, up = torch.where(column > 0, index - 1, index - columns), torch.where(row > 0, index - columns, index - 1)
    up_left = torch.where((row > 0) & (column > 0), up - 1, up)
    up_right = torch.where((row > 0) & (column + 1 < columns), up + 1, up)
    return torch.stack([left, up, up_left, up_right], 1).clamp_min(0), (row == 0) + 2 * (column == 0)


class CodedPatches:
    def __init__(
        self,
        tables: Tables,
        whitened: Tensor,
        settings: Sequence[int],
        search: Search,
        has_time: Callable[[], bool] = lambda: True,
    ) -> None:
        """Of whitened [grids, rows, columns, K], as many grids as there is time for."""
        at_once, parts = max(2, _PATCHES_AT_ONCE // whitened[0, ..., 0].numel()), []
        for start in range(0, len(whitened), at_once):
            chosen = slice(start, start + at_once)
            parts.append(quantise_grids(tables, whitened[chosen], settings[chosen], search)[0][:4])
            if not has_time():
                break
        grids = Grids(*map(torch.cat, zip(*parts, strict=True)))
        count, rows, columns = grids.modes.shape
        whitened, settings = whitened[:count], settings[:count]
        around, kinds = _neighbours(rows, columns)
        self.tables, self.grids, self.targets = tables, grids, whitened.flatten(0, 2)
        self.symbols, self.values = grids.symbols.flatten(0, 2), grids.values.flatten(0, 2)
        self.modes = grids.modes.flatten()
        self.around = (around + rows * columns * torch.arange(count)[:, None, None]).flatten(0, 1)
        self.kinds = kinds.repeat(count)
        self.settings = grids.steps.repeat_interleave(rows * columns)
        self.step_sizes = torch.tensor([step_size(s) for s in settings]).repeat_interleave(rows * columns)
        # A bit saved counts for more in a small file.
        busy = torch.stack([grid.count_nonzero() for grid in grids.symbols]) / (rows * columns)
        chances = (busy.double() + 3).pow(-0.75).repeat_interleave(rows * columns)
        self._bounds = (chances.cumsum(0) / chances.sum()).numpy()

    def pick(self, step: Step, count: int) -> Tensor:
        return torch.from_numpy(np.searchsorted(self._bounds[:-1], step.random().random(count)))

    def planes(self, chosen: Tensor, with_targets: bool = True) -> list[Plane]:
        neighbours = self.values[self.around[chosen]] / 16
        targets = self.targets[chosen] / self.step_sizes[chosen, None]
        if "order" not in self.tables:
            return [Plane(neighbours, targets)]
        frames = ColourFrames(neighbours, len(self.tables["colour_turn"]) // 2)
        turned = [
            own[:, 0] @ (self.tables[f"{name}unturn"][: None if with_targets else 0].T / TURN_UNIT)
            for name, own in zip(PLANES, frames.planes(targets[:, None]), strict=True)
        ]
        return list(map(Plane, frames.planes(neighbours), turned))

    def _predicted(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        summaries, predictions, kinds, modes = [], [], self.kinds[chosen], self.modes[chosen]
        for name, plane in zip(PLANES, self.planes(chosen, with_targets=False), strict=True):
            reduce, expand = (self.tables[name + table] / PREDICTOR_UNIT for table in ("reduce", "expand"))
            summary, prediction = torch.zeros(len(chosen), reduce.shape[1]), torch.zeros(plane.neighbours[:, 0].shape)
            for kind, slots in enumerate(reduce.split(SOURCES)):
                inputs = plane.inputs(kinds == kind, kind, reduce.shape[2])
                summary[kinds == kind] = (16 * inputs @ slots.mT.flatten(0, 1)).round_()
            for mode, matrix in enumerate(expand):
                prediction[modes == mode, : len(matrix)] = summary[modes == mode] @ matrix.T
            summaries.append(summary)
            predictions.append(prediction)
        ordered = torch.cat(predictions, 1)[:, self.tables["order"].long()]
        return torch.cat(summaries, 1).clamp_(-32767, 32767).short(), ordered.round_().clamp_(-32767, 32767).short()

    @functools.cached_property
    def _all_predicted(self) -> list[Tensor]:
        parts = map(self._predicted, torch.arange(len(self.kinds)).split(4 * _PATCHES_AT_ONCE))
        return [torch.cat(each) for each in zip(*parts, strict=True)]

    def summaries(self, chosen: Tensor) -> Tensor:
        """Of a model with colour planes, in sixteenths of a step."""
        return self._all_predicted[0][chosen]

    def predictions(self, chosen: Tensor) -> Tensor:
        """By position, in sixteenths of a step."""
        if "order" in self.tables:
            return self._all_predicted[1][chosen].int()
        return self.values[chosen] - 16 * self.symbols[chosen].int()


Quantise = Callable[[Callable[[], bool]], CodedPatches]  # its argument says whether there is time left


class SampleStage(Stage):
    """Trains a module on grids that are quantised only if the stage has work left. `start` sets its first weights."""

    samples: CodedPatches

    def __init__(self, module: nn.Module, quantise: Quantise, start: Callable[[CodedPatches], None] | None) -> None:
        self.module, self._quantise, self._start = module, quantise, start

    def prepare(self, fresh: bool, has_time: Callable[[], bool]) -> None:
        self.samples = self._quantise(has_time)
        if fresh and self._start:
            self._start(self.samples)
