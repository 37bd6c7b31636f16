"""A data set in memory, its held-out part, and batches drawn from it."""

import bisect
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mscn_fast.errors import InputError, MscnWarning
from mscn_fast.signals import Modality, Signal, Task
from mscn_fast.training.loop import Step


def load_items(modality: Modality, path: Path) -> list[Signal]:
    """Every item under a path. In a folder, an unreadable file is reported and left out."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    items: list[Signal] = []
    for source in modality.find(path):
        try:
            signal = modality.prepare(modality.read(source))
            modality.check(signal)
            items += modality.items(signal)
        except (InputError, OSError) as error:
            if source == path:
                raise InputError(f"{source}: {error}") from None
            warnings.warn(f"left out {source}: {error}", MscnWarning, stacklevel=2)
    if not items:
        raise InputError(f"{path} holds no readable {modality.name} data")
    return items


def split_items(items: Sequence[Signal], holdout: float) -> tuple[list[Signal], list[Signal]]:
    """(training, validation): with holdout = 1/n, the last item of every n is for validation."""
    every = round(1 / holdout) if holdout else len(items) + 1
    held = [index % every == every - 1 for index in range(len(items))]
    pairs = list(zip(items, held, strict=True))
    return [item for item, out in pairs if not out], [item for item, out in pairs if out]


class Dataset:
    def __init__(self, modality: Modality, items: Sequence[Signal]) -> None:
        self.modality, self.items = modality, items
        # Patches are drawn by area, whole signals evenly.
        sizes = np.array([math.prod(item.grid) if modality.config.patch else 1 for item in items])
        self._bounds = (np.cumsum(sizes) / np.sum(sizes))[:-1].tolist()

    def pick(self, random: np.random.Generator) -> Signal:
        return self.items[bisect.bisect_left(self._bounds, random.random())]

    def draw(self, step: Step, places: range) -> tuple[Task, Task]:
        """These places of the step's batch. Each has a stream of its own, so any split over processes agrees."""
        randoms = step.streams(places)
        items = [self.pick(random) for random in randoms]
        return self.modality.training_tasks(items, randoms)
