"""What the rest of the library asks of a kind of signal. The defaults suit a regular grid."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mscn_fast.config import SignalConfig
from mscn_fast.core.files import files_at, naming
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.spooling import is_file_object, spooled
from mscn_fast.errors import InputError, warn
from mscn_fast.signals import batches, grids, metrics, previews
from mscn_fast.signals.signal import Array, Field, Samples, SideData, Signal, Task


class Modality:
    """A kind of signal. Subclass it with a `name`, `suffixes`, `read` and `write`, and pass the class to `register`.

    Any other method may be overridden too. *Unit values* are those that the network fits, from 0 to 1.

    Args:
        config: The `[signal]` section of a preset.
    """

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]  # read; the first is also written
    preset: ClassVar[str] = ""  # the small preset that `mscn train` picks
    is_picture: ClassVar[bool] = False  # for the eye: it may be a drawing or labels, and has the image codecs as rivals
    is_binary: ClassVar[bool] = False
    gains_from_a_mean: ClassVar[bool] = True  # whether training fits tables for a largest error
    is_scientific: ClassVar[bool] = False  # `mscn eval` also compares it at largest errors
    is_folder: ClassVar[bool] = False  # one signal is a whole folder
    is_scattered: ClassVar[bool] = False  # it takes `Samples`
    may_be_empty: ClassVar[bool] = False
    fixed_axes: ClassVar[int | None] = None  # of every signal's grid, where that is fixed; and likewise
    fixed_channels: ClassVar[tuple[int, ...]] = ()  # the numbers of channels that it may have
    noun: ClassVar[str] = ""  # for what it `claims`, if a model for pictures must refuse that

    def __init__(self, config: SignalConfig) -> None:
        self.config = config

    # Files and arrays

    def read(self, path: Path) -> Signal:
        """The signal at `path`. Raises InputError if it cannot be read."""
        raise NotImplementedError(f"{type(self).__name__} must define read()")

    def write(self, signal: Signal, path: Path) -> None:
        """Writes `signal` in the format of `path`'s suffix. Raises InputError if that format cannot hold it."""
        raise NotImplementedError(f"{type(self).__name__} must define write()")

    def from_memory(self, source: Any) -> Signal:
        """A signal from a `source` array [*grid, C]. With one channel, the last axis may be left out."""
        values = np.asarray(source)
        if values.ndim == self.config.dimensions and self.config.channels == 1:
            values = values[..., None]
        return Signal(values[None])

    def to_memory(self, signal: Signal) -> Array:
        """A `signal`'s values [count, *grid, C], without the first or the last axis where it has length 1."""
        values = signal.values[0] if len(signal.values) == 1 else signal.values
        return values[..., 0] if values.shape[-1] == 1 else values

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """The signals below `path`, if it is a folder. A file that was named is always tried."""
        return files_at(path, cls.suffixes)

    @classmethod
    def claims(cls, path: Path) -> bool:
        """Whether, within a largest error, it reads this `path` whatever kind the model is for."""
        return False

    def as_grid(self, signal: Signal) -> Array:
        """A `signal` as the array that rival codecs are given."""
        return signal.values

    def output_suffix(self, signal: Signal) -> str:
        """The suffix that a decoded `signal` gets where the user names none."""
        suffix = signal.side.get("suffix", b"").decode(errors="replace")
        return suffix if suffix in self.suffixes else self.suffixes[0]

    # What a signal must be

    def settings_for(self, source: Any) -> dict[str, Any]:
        """The keys of `[signal]` that training takes from its first `source`, a Path or an object in memory."""
        return {}

    def extent(self, signal: Signal) -> list[tuple[float, float]]:
        """For a `signal` with coordinates in units of its own: their range on each axis, which training records."""
        return []

    @property
    def inputs(self) -> int:
        """The network's inputs, D."""
        return self.config.dimensions

    @property
    def outputs(self) -> int:
        """The network's outputs."""
        return self.config.channels

    @property
    def channel_counts(self) -> tuple[int, ...]:
        """The numbers of channels that a signal may have."""
        return (self.config.channels,)

    def keeps_default(self, *methods: str) -> bool:
        """Whether none of these `methods` is overridden, so that a caller may take a shortcut round them."""
        return all(getattr(type(self), name) is getattr(Modality, name) for name in methods)

    @property
    def is_on_grid(self) -> bool:
        """Whether the network is fitted to a signal's values as they lie, which warm starts and PCA rely on."""
        return self.keeps_default("training_tasks", "fitting_task")

    def check(self, signal: Signal) -> None:
        """Raises InputError unless the model can take this `signal`."""
        values, config = signal.values, self.config
        if values.ndim != config.dimensions + 2 or values.shape[-1] not in self.channel_counts or not values.size:
            raise InputError(
                f"the model takes {config.dimensions}-dimensional grids of {config.channels} channels, "
                f"not an array of shape {list(values.shape[1:])}"
            )
        if values.dtype.kind != "f":
            return
        has_stray_nan = "missing" not in signal.side and np.isnan(values).any()
        if has_stray_nan or np.isinf(values).any():
            raise InputError("the values include NaN or infinity")

    def quantity(self, signal: Signal) -> tuple[str, str]:
        """The name and the units of what a `signal` measures, which training records. Empty where unknown."""
        return "", ""

    def check_match(self, signal: Signal) -> None:
        """Warns, or raises InputError, if a `signal` is unlike all that the model was trained on."""
        ends = np.array([end.reduce(signal.values, None) for end in (np.fmin, np.fmax)])
        least, most = self.to_unit(np.broadcast_to(ends[:, None], (2, signal.values.shape[-1])))[:, 0].tolist()
        if least < -1 or most > 2:
            low, high = self.config.value_range or (0.0, 1.0)
            own, found = f"values from {low:.4g} to {high:.4g}", f"these run from {ends[0]:.4g} to {ends[1]:.4g}"
            warn(f"the model is for {own}, but {found}, and will come back wrong")

    def checks_result(self, signal: Signal) -> bool:
        """Whether the encoder always decodes this `signal`'s file again, for `check_result`.

        A model of shapes with free codes does so for every signal, since its inner loop can stall.
        """
        return False

    def check_result(self, original: Signal, decoded: Signal) -> None:
        """Warns, or raises InputError, if what is `decoded` is of no use in the `original`'s place."""

    def value_unit(self, signal: Signal) -> float:
        """What a value of 1 in this `signal` is in its file's own units, in which a largest error is given."""
        return 1.0

    def scaling(self, signal: Signal) -> tuple[float, float] | None:
        """The slope and the intercept from a `signal`'s values to its file's. None if the file has no such values."""
        return (1.0, 0.0) if self.value_unit(signal) == 1 else None

    def standardised(self, signal: Signal) -> Signal:
        """A `signal` on the model's scale, where each has one of its own. `restore` undoes that."""
        return signal

    def for_network(self, signal: Signal) -> Signal:
        """A `signal` as the encoder fits it. `restore` undoes what must be undone."""
        return self.standardised(signal)

    def prepare(self, signal: Signal) -> Signal:
        """A `signal` for training or evaluation, after the preset's `resize` and `crop`. Raises InputError."""
        if self.config.resize or self.config.crop:
            raise InputError(f"signal.resize and signal.crop do not apply to {self.name}")
        return signal

    def items(self, signal: Signal) -> list[Signal]:
        """A prepared `signal`'s items [1, *grid, C], each complete in itself."""
        return signal.items()

    # Coordinates and units

    def coordinates(self, grid: tuple[int, ...], side: SideData) -> Tensor:
        """[N, D] for a signal with this `grid` and `side` data, in the flattened grid's order. Do not change it."""
        return grids.regular_grid(grid, *self.config.coordinate_range)

    def network_coordinates(self, coords: Tensor) -> Tensor:
        """The network's inputs for `coords` [..., D] in the data's own units. A grid has none but the network's."""
        return coords

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        """The values that become 0 and 1, from the training `signals`. Their difference is PSNR's peak."""
        low = min(float(np.nanmin(signal.values)) for signal in signals)
        high = max(float(np.nanmax(signal.values)) for signal in signals)
        return low, high if high > low else low + 1

    def to_unit(self, values: Array) -> Tensor:
        """`values` [..., C] as unit values, in float32."""
        low, high = self.config.value_range or (0.0, 1.0)
        unit = values.astype(np.float64)
        unit -= low
        return torch.from_numpy(np.divide(unit, high - low, out=np.empty_like(unit, np.float32)))

    def from_unit(self, unit: Tensor, dtype: np.dtype[Any], channels: int) -> Array:
        """`unit` values [..., C] as those of a signal with this `dtype` and so many `channels`."""
        low, high = self.config.value_range or (0.0, 1.0)
        values = unit.double().numpy() * (high - low) + low
        if dtype.kind in "iu":
            values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
        return values > 0.5 if dtype.kind == "b" else values.astype(dtype)

    # Batches

    def window(self, item: Signal, random: np.random.Generator, patch: int) -> Array:
        """A `random` part of an `item`, `patch` long on each axis, or with 0 all of it. The preset may flip it."""
        return batches.random_window(item.values[0], random, patch, self.config.flips)

    def training_tasks(self, items: Sequence[Signal], randoms: Sequence[np.random.Generator]) -> tuple[Task, Task]:
        """The inner loop's batch and the outer loss's: the same one, unless points are sampled.

        Each of the `items` draws from its own of the `randoms`. Raises InputError if they must be of one size,
        and are not.
        """
        windows = [self.window(item, random, self.config.patch) for item, random in zip(items, randoms, strict=True)]
        coords = [self.coordinates(window.shape[:-1], item.side) for window, item in zip(windows, items, strict=True)]
        values = [window.reshape(-1, window.shape[-1]) for window in windows]
        if points := self.config.points:
            inner, outer = (batches.sampled_task(coords, values, self.to_unit, points, randoms) for _ in range(2))
            return inner, outer
        task = batches.whole_task(coords, values, self.to_unit)
        return task, task

    def sampled_task(self, items: Sequence[Signal], random: np.random.Generator, points: int) -> Task:
        """A small batch for training with free codes: about so many `random` `points` for each of the `items`."""
        randoms = [random] * len(items)
        if not self.keeps_default("training_tasks"):
            return self.training_tasks(items, randoms)[0]
        coords = [self.coordinates(item.grid, item.side) for item in items]
        values = [item.values.reshape(-1, item.values.shape[-1]) for item in items]
        return batches.sampled_task(coords, values, self.to_unit, points, randoms)

    def fitting_task(self, signal: Signal) -> Task:
        """What the encoder fits: every item of the `signal`, whole."""
        coords = self.coordinates(signal.grid, signal.side)
        return batches.task_of([coords], self.to_unit(signal.values).flatten(1, -2))

    # Decoding

    def render(self, network: Field, grid: tuple[int, ...], side: SideData) -> Tensor:
        """Unit values [B, *grid, C] for this `side` data, from a `network` of coordinates [N, D] -> [B, N, C]."""
        return grids.render_grid(network, self.coordinates(grid, side), grid)

    def restore(self, signal: Signal) -> Signal:
        """The last word on a decoded `signal`, such as putting its missing values back."""
        return signal

    def scaled_grid(self, grid: tuple[int, ...], scale: float) -> tuple[int, ...]:
        """The `grid` when decoding at this `scale`."""
        return tuple(max(1, round(length * scale)) for length in grid)

    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        """The `side` data of values of this `shape` and `dtype`, for decoding on another `grid`."""
        return side

    # Evaluation

    def mean_squared_error(self, original: Array, decoded: Array) -> float:
        """Between `original` and `decoded` values [..., C]: in unit values, over the points that are present."""
        return metrics.mean_squared_error(original, decoded, self.to_unit)

    def coding_error(self, original: Signal, decoded: Signal) -> float:
        """The mean squared error of a `decoded` signal from its `original`, by which a PSNR target is met."""
        return self.mean_squared_error(original.values, decoded.values)

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        """The figures by which `mscn eval` compares a `decoded` item with its `original`."""
        return {"psnr": metrics.psnr(self.mean_squared_error(original.values, decoded.values))}

    def preview(self, item: Signal) -> tuple[float, Signal]:
        """The scale at which training's closing line judges an `item`, and the item at that scale."""
        return 1.0, item

    def picture(self, item: Signal) -> Array:
        """An 8-bit RGB view [H, W, 3] of one `item`."""
        return previews.grid_picture(self.to_unit(item.values[0]))


def as_signal(modality: Modality, source: Any) -> Signal:
    """From a signal, a path, a binary file, or whatever the modality takes from memory."""
    if isinstance(source, Signal):
        return source
    if is_file_object(source):
        with spooled(source, modality.suffixes) as path:
            return as_signal(modality, path)
    if isinstance(source, Samples) and not modality.is_scattered:
        raise InputError(f"this model is for the modality {modality.name}; scattered samples need one of their own")
    if not isinstance(source, str | os.PathLike):
        return modality.from_memory(source)
    with naming(source):
        return modality.read(Path(source))
