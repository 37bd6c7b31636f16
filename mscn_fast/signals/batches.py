"""From signals on grids to the batches that the network is fitted to."""

from collections.abc import Callable, Sequence

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import InputError
from mscn_fast.signals.signal import Array, Task

ToUnit = Callable[[Array], Tensor]


def random_window(values: Array, random: np.random.Generator, patch: int, flips: bool) -> Array:
    """A random patch of `values` [*grid, C], or with a `patch` of 0 all of them."""
    if patch:
        if min(values.shape[:-1]) < patch:
            padding = [(0, max(0, patch - length)) for length in values.shape[:-1]]
            values = np.pad(values, [*padding, (0, 0)], "edge")
        starts = [int(random.integers(length - patch + 1)) for length in values.shape[:-1]]
        values = values[*(slice(start, start + patch) for start in starts)]
    if flips:
        choice = int(random.integers(8))
        values = values[::-1] if choice & 1 else values
        values = values[:, ::-1] if choice & 2 and values.ndim > 2 else values
        if choice & 4 and patch and values.ndim > 2:
            values = values.swapaxes(0, 1) if values.ndim == 3 else values[:, :, ::-1]
    return values


def task_of(coords: Sequence[Tensor], targets: Tensor) -> Task:
    """From each signal's coordinates [N, D], or one set for all, and targets [B, N, C] with NaN where missing."""
    shared = all(other is coords[0] or torch.equal(other, coords[0]) for other in coords)
    task = Task(coords[0] if shared else torch.stack(list(coords)), targets)
    missing = targets.isnan().any(-1)
    if not missing.any():
        return task
    # A missing point gives its place to a repeat of a present one.
    present_first = missing.byte().argsort(dim=1, stable=True)
    present_counts = (~missing).sum(1, keepdim=True).clamp_min(1)
    chosen = present_first.gather(1, torch.arange(missing.shape[1]) % present_counts)
    rows = torch.arange(len(targets))[:, None]
    return Task(task.coords.expand(len(targets), -1, -1)[rows, chosen], targets[rows, chosen].nan_to_num(0.5))


def stacked(arrays: Sequence[Array], to_unit: ToUnit) -> Tensor:
    if len({(array.dtype, array.shape) for array in arrays}) == 1:
        return to_unit(np.array(arrays))
    return torch.stack([to_unit(array) for array in arrays])


def whole_task(coords: Sequence[Tensor], values: Sequence[Array], to_unit: ToUnit) -> Task:
    """Every point of each signal, from its coordinates [N, D] and values [N, C]."""
    if len({len(own) for own in coords}) > 1:
        raise InputError("the signals differ in size: set signal.patch, signal.points or signal.resize")
    return task_of(coords, stacked(values, to_unit))


def sampled_task(
    coords: Sequence[Tensor],
    values: Sequence[Array],
    to_unit: ToUnit,
    points: int,
    randoms: Sequence[np.random.Generator],
) -> Task:
    """So many random points of each signal."""
    picks = [random.integers(len(own), size=points) for random, own in zip(randoms, coords, strict=True)]
    coords = [own[torch.from_numpy(pick)] for own, pick in zip(coords, picks, strict=True)]
    values = [own[pick] for own, pick in zip(values, picks, strict=True)]
    return task_of(coords, stacked(values, to_unit))
