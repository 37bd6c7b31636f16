"""What the rest of the library needs to know about a kind of signal. The defaults suit a regular grid."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mscn_fast.config import SignalConfig
from mscn_fast.errors import InputError
from mscn_fast.files import visible_files

Array = NDArray[Any]
Side = dict[str, bytes]
Field = Callable[[Tensor], Tensor]  # coordinates [N, D] -> outputs [B, N, C]

_POINTS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Signal:
    """What one file holds: `values` [count, *grid, channels] in their own units, and bytes to keep exactly."""

    values: Array
    side: Side = field(default_factory=dict)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:-1])

    def items(self) -> list["Signal"]:
        return [replace(self, values=self.values[index : index + 1]) for index in range(len(self.values))]


class Task(NamedTuple):
    """A batch to fit. `readout` turns the network's outputs into predictions of `targets`, where they differ."""

    coords: Tensor  # [N, D] or [B, N, D]
    targets: Tensor  # [B, M, C]
    readout: Callable[[Tensor], Tensor] | None = None

    def to(self, device: torch.device) -> "Task":
        def move(tensor: Tensor) -> Tensor:
            if device.type == "cuda" and tensor.is_cpu:
                with torch.cuda.device(device):  # memory is pinned through the current device's context
                    tensor = tensor.contiguous().pin_memory()
            return tensor.to(device, non_blocking=device.type == "cuda")

        return Task(move(self.coords), move(self.targets), self.readout)

    def select(self, chosen: Tensor | slice) -> "Task":
        return Task(self.coords if self.coords.ndim == 2 else self.coords[chosen], self.targets[chosen], self.readout)


def cell_centres(length: int, low: float, high: float) -> Tensor:
    return low + (high - low) * (torch.arange(length, dtype=torch.float32) + 0.5) / length


@functools.lru_cache(maxsize=8)
def _regular_grid(grid: tuple[int, ...], low: float, high: float) -> Tensor:
    with torch.inference_mode(False):
        axes = [cell_centres(length, low, high) for length in grid]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


def psnr(mean_squared_error: float) -> float:
    """For values in [0, 1]. An exact match counts as 100 dB, so that means stay finite."""
    return -10 * math.log10(max(mean_squared_error, 1e-10))


class Modality:
    """Subclass it with a name, suffixes, `read` and `write`, and pass the class to `register`."""

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]  # read; the first is also written
    preset: ClassVar[str] = ""  # the small preset that `mscn train` picks

    def __init__(self, config: SignalConfig) -> None:
        self.config = config

    def read(self, path: Path) -> Signal:
        raise NotImplementedError(f"{type(self).__name__} must define read()")

    def write(self, signal: Signal, path: Path) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define write()")

    def from_memory(self, source: Any) -> Signal:
        """A signal from an array [*grid, channels]."""
        values = np.asarray(source)
        if values.ndim == self.config.dimensions and self.config.channels == 1:
            values = values[..., None]
        return Signal(values[None])

    def to_memory(self, signal: Signal) -> Array:
        values = signal.values[0] if len(signal.values) == 1 else signal.values
        return values[..., 0] if values.shape[-1] == 1 else values

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """The signals in a folder. A file that was named is always tried."""
        return (
            [file for file in visible_files(path) if file.suffix.lower() in cls.suffixes] if path.is_dir() else [path]
        )

    def output_suffix(self, signal: Signal) -> str:
        suffix = signal.side.get("suffix", b"").decode(errors="replace")
        return suffix if suffix in self.suffixes else self.suffixes[0]

    def check(self, signal: Signal) -> None:
        values, config = signal.values, self.config
        if values.ndim != config.dimensions + 2 or values.shape[-1] not in self.channel_counts or not values.size:
            raise InputError(
                f"the model takes {config.dimensions}-dimensional grids of {config.channels} channels, "
                f"not an array of shape {list(values.shape[1:])}"
            )
        if values.dtype.kind == "f" and (
            np.isinf(values).any() or ("missing" not in signal.side and np.isnan(values).any())
        ):
            raise InputError("the values include NaN or infinity")

    def prepare(self, signal: Signal) -> Signal:
        """A preset's `resize` and `crop`, which apply to training and evaluation data."""
        if self.config.resize or self.config.crop:
            raise InputError(f"signal.resize and signal.crop do not apply to {self.name}")
        return signal

    def items(self, signal: Signal) -> list[Signal]:
        """A prepared signal's items, each complete in itself."""
        return signal.items()

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        """The values that become 0 and 1; their difference is PSNR's peak."""
        low = min(float(np.nanmin(signal.values)) for signal in signals)
        high = max(float(np.nanmax(signal.values)) for signal in signals)
        return low, high if high > low else low + 1

    @property
    def inputs(self) -> int:
        return self.config.dimensions

    @property
    def channel_counts(self) -> tuple[int, ...]:
        """Those that a signal may have."""
        return (self.config.channels,)

    @property
    def outputs(self) -> int:
        return self.config.channels

    def coordinates(self, grid: tuple[int, ...], side: Side) -> Tensor:
        """[N, D], in the order of the flattened grid. Callers must not change it."""
        return _regular_grid(grid, *self.config.coordinate_range)

    def to_unit(self, values: Array) -> Tensor:
        low, high = self.config.value_range or (0.0, 1.0)
        return torch.from_numpy(((values.astype(np.float64) - low) / (high - low)).astype(np.float32))

    def from_unit(self, unit: Tensor, dtype: np.dtype[Any], channels: int) -> Array:
        low, high = self.config.value_range or (0.0, 1.0)
        values = unit.double().numpy() * (high - low) + low
        if dtype.kind in "iu":
            values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
        return values > 0.5 if dtype.kind == "b" else values.astype(dtype)

    def restore(self, signal: Signal) -> Signal:
        """The last word on a decoded signal."""
        return signal

    def scaled_grid(self, grid: tuple[int, ...], scale: float) -> tuple[int, ...]:
        return tuple(max(1, round(length * scale)) for length in grid)

    def scaled_side(self, side: Side, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]) -> Side:
        """The side data of values of this shape and dtype, for decoding on another grid."""
        return side

    def window(self, item: Signal, random: np.random.Generator, patch: int) -> Array:
        """A random square of this size, or with 0 the whole item; flipped if the preset says so."""
        values = item.values[0]
        if patch:
            if min(item.grid) < patch:
                values = np.pad(values, [(0, max(0, patch - length)) for length in item.grid] + [(0, 0)], "edge")
            top, left = (int(random.integers(length - patch + 1)) for length in values.shape[:2])
            values = values[top : top + patch, left : left + patch]
        if self.config.flips:
            choice = int(random.integers(8))
            values = values[:: 1 - 2 * (choice & 1), :: 1 - (choice & 2)]
            values = values.swapaxes(0, 1) if choice & 4 and patch else values
        return values

    def _task(self, coords: Sequence[Tensor], targets: Tensor) -> Task:
        shared = all(other is coords[0] or torch.equal(other, coords[0]) for other in coords)
        task = Task(coords[0] if shared else torch.stack(list(coords)), targets)
        missing = targets.isnan().any(-1)
        if not missing.any():
            return task
        # A missing point gives its place to a repeat of a present one.
        order = missing.byte().argsort(dim=1, stable=True)
        chosen = order.gather(1, torch.arange(missing.shape[1]) % (~missing).sum(1, keepdim=True).clamp_min(1))
        rows = torch.arange(len(targets))[:, None]
        return Task(task.coords.expand(len(targets), -1, -1)[rows, chosen], targets[rows, chosen].nan_to_num(0.5))

    def training_tasks(self, items: Sequence[Signal], randoms: Sequence[np.random.Generator]) -> tuple[Task, Task]:
        """The inner loop's batch and the outer loss's: the same one, unless points are sampled."""
        windows = [self.window(item, random, self.config.patch) for item, random in zip(items, randoms, strict=True)]
        coords = [self.coordinates(w.shape[:-1], item.side) for w, item in zip(windows, items, strict=True)]
        flat = [window.reshape(-1, window.shape[-1]) for window in windows]

        def unit(arrays: Sequence[Array]) -> Tensor:
            if len({(array.dtype, array.shape) for array in arrays}) == 1:
                return self.to_unit(np.stack(arrays))
            return torch.stack([self.to_unit(array) for array in arrays])

        def sampled() -> Task:
            picks = [
                random.integers(len(c), size=self.config.points) for random, c in zip(randoms, coords, strict=True)
            ]
            chosen = [c[torch.from_numpy(pick)] for c, pick in zip(coords, picks, strict=True)]
            return self._task(chosen, unit([values[pick] for values, pick in zip(flat, picks, strict=True)]))

        if self.config.points:
            return sampled(), sampled()
        if len({len(c) for c in coords}) > 1:
            raise InputError("the signals differ in size: set signal.patch, signal.points or signal.resize")
        task = self._task(coords, unit(flat))
        return task, task

    def fitting_task(self, signal: Signal) -> Task:
        """What the encoder fits: every item of the signal, whole."""
        return self._task([self.coordinates(signal.grid, signal.side)], self.to_unit(signal.values).flatten(1, -2))

    def render(self, network: Field, grid: tuple[int, ...], side: Side) -> Tensor:
        """[B, *grid, C] in unit values."""
        parts = [network(part) for part in self.coordinates(grid, side).split(_POINTS_AT_ONCE)]
        return torch.cat(parts, 1).unflatten(1, grid)

    def mean_squared_error(self, original: Array, decoded: Array) -> float:
        """In unit values, over the points that are present."""
        ours, theirs = (values.reshape(-1, values.shape[-1]) for values in (original, decoded))
        total, count = 0.0, 0
        for start in range(0, len(ours), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            errors = (self.to_unit(ours[part]) - self.to_unit(theirs[part])).square()
            total += float(errors.nansum(dtype=torch.float64))
            count += int((~errors.isnan()).sum())
        return total / max(count, 1)

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        return {"psnr": psnr(self.mean_squared_error(original.values, decoded.values))}

    def picture(self, item: Signal) -> Array:
        """An 8-bit RGB view of one item: a plot of a line, or the middle slice of a volume."""
        unit = self.to_unit(item.values[0]).nan_to_num(0.0).clamp(0, 1)
        if unit.ndim == 2:
            unit = (torch.linspace(1, 0, 128)[:, None, None] < unit).float()
        while unit.ndim > 3:
            unit = unit[len(unit) // 2]
        colours = unit if unit.shape[-1] == 3 else unit[..., :1].expand(-1, -1, 3)
        return (colours * 255).round().byte().numpy()
