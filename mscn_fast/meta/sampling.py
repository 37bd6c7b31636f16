"""The points and signals that a method learns from, where there are too many or too few."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mscn_fast.signals import Signal, Task

if TYPE_CHECKING:
    from mscn_fast.training.data.batches import Dataset

FITTED_POINTS = 1 << 15  # enough to learn what codes are like
_MIXING_WAVES = 4.0  # radians, from the middle of the coordinates to their edge
_SPREAD_OUT = 0.25  # an even sample will do for signals that differ on this share of their grid
_MOST_CANDIDATES = 16  # for each point of the sample


class Sample(NamedTuple):
    coords: Tensor  # [N, D]
    unit: Tensor  # [B, N, C]
    weights: Tensor | None  # [N], of mean 1: with them a mean over the points stands for one over the grid


def _activity(unit: Tensor) -> Tensor:
    """[N]: how far the signals differ at each point."""
    return (unit - unit.nanmean(0)).nan_to_num_(0.0).square_().mean((0, 2)).sqrt_()


def _drawn_by_activity(coords: Tensor, unit: Tensor, points: int, random: np.random.Generator) -> Sample:
    activity = _activity(unit) + 1e-30
    # The even points are as many as before: with fewer, the error moves into the still parts, between them.
    chances = (points * (1 / len(coords) + activity / activity.sum())).clamp_max(1)
    kept = torch.from_numpy(random.random(len(coords))) < chances
    kept[chances.argmax()] = True  # a tiny sample is never empty
    weights = 1 / chances[kept]
    return Sample(coords[kept], unit[:, kept], weights / weights.mean())


class Survey(NamedTuple):
    spread: float  # the share of the grid on which the signals differ; 1 where a sample has all of it
    extent: float  # of the coordinates

    @classmethod
    def of(cls, data: "Dataset", items: Sequence[Signal], random: np.random.Generator, points: int) -> "Survey":
        coords, unit = data.on_common_points(items, random, points)
        activity, is_whole = _activity(unit), len(coords) < points or math.prod(items[0].grid) <= points
        return cls(
            1.0 if is_whole else float(activity.mean() ** 2 / activity.square().mean().clamp_min(1e-30)),
            _extent(coords),
        )


def where_active(
    data: "Dataset",
    items: Sequence[Signal],
    random: np.random.Generator,
    points: int,
    survey: Survey,
    between: float = 0.0,
    mixing: float = 0.0,
    share: slice = slice(None),
) -> Sample:
    """As `Dataset.on_common_points`, and `mixed`. If the items differ in few places, as many points again lie there.

    An even sample has few points on a plume or the edge of sea ice, and a regression would fit those alone.
    """
    spread, extent = survey
    if spread >= _SPREAD_OUT:
        coords, unit, weights = *data.on_common_points(items, random, points, between, share), None
    else:
        candidates = data.on_common_points(items, random, round(points / max(spread, 1 / _MOST_CANDIDATES)), between)
        coords, unit, weights = _drawn_by_activity(*candidates, points, random)
        coords, unit, weights = coords[share], unit[:, share], None if weights is None else weights[share]
    return Sample(coords, mixed(coords, unit, random, mixing, extent), weights)


def thinned(task: Task, random: np.random.Generator) -> Task:
    """On a sample of its points, if it has more than `FITTED_POINTS`. A readout needs all that it was given."""
    points = task.targets.shape[1]
    if task.readout or points <= FITTED_POINTS:
        return task
    picks = torch.from_numpy(random.choice(points, FITTED_POINTS, replace=False))
    return Task(task.coords[..., picks, :], task.targets[:, picks])


def _extent(coords: Tensor) -> float:
    return float((coords.amax(0) - coords.amin(0)).max()) or 2.0


def mixed(coords: Tensor, unit: Tensor, random: np.random.Generator, strength: float, extent: float = 0.0) -> Tensor:
    """New signals from few: each one's departure from the batch's mean swells and fades along a random wave.

    In a small data set, distant places seem to vary together by chance. This weakens such covariances and keeps
    the near ones, as localisation does in weather forecasting.
    """
    if not strength:
        return unit
    directions = random.normal(0, 2 * _MIXING_WAVES / (extent or _extent(coords)), (len(unit), coords.shape[1]))
    phases = random.uniform(0, 2 * math.pi, (len(unit), 1))
    waves = torch.addmm(torch.from_numpy(phases).float(), torch.from_numpy(directions).float(), coords.T).cos_()
    mean = unit.nanmean(0) if (plain := unit.mean(0)).isnan().any() else plain
    return torch.addcmul(unit, unit - mean, waves[..., None], value=strength * math.sqrt(2))
