"""Values at scattered places, such as those of weather stations or of a simulation's mesh."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.files import writing
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import ConfigError, FormatError, InputError, reraised
from mscn_fast.signals.arrays.files import as_array, read_array
from mscn_fast.signals.arrays.measured import RANGE_SLACK, Measured, as_measurements, with_gaps
from mscn_fast.signals.signal import Array, Samples, SideData, Signal

_KEYS = "coords", "values"
_MOST_AXES = 6


def holds_samples(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with reraised(InputError, "not a readable NumPy file", zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {f"{key}.npy" for key in _KEYS} == set(archive.namelist())


def _places(count: int, side: SideData) -> Array:
    content = side.get("coords", b"")
    if not (content and count) or len(content) % (8 * count):
        raise FormatError("the samples' coordinates do not match their values")
    return np.frombuffer(content, "<f8").reshape(count, -1)


class ScatteredSamples(Measured):
    """Its grid is the list of points, whose coordinates are side data. `signal.extent` has a range for each axis."""

    name = "samples"
    suffixes = (".npz",)
    gains_from_a_mean, is_scattered = False, True
    fixed_axes = 1

    def from_memory(self, source: Any) -> Signal:
        if not isinstance(source, Samples):
            raise InputError(f"the model takes mf.Samples(coords, values), not {type(source).__name__}")
        coords, values = (as_measurements(as_array(each)) for each in (source.coords, source.values))
        if {coords.ndim, values.ndim} - {1, 2} or len(coords) != len(values) or not (coords.size and values.size):
            shapes = f"{list(coords.shape)} and {list(values.shape)}"
            raise InputError(
                f"coords [N, D] and values [N, C] need a row for each point, but their shapes are {shapes}"
            )
        if coords[0].size > _MOST_AXES or not np.isfinite(coords).all():
            raise InputError(f"a point needs from 1 to {_MOST_AXES} finite coordinates")
        side = {"coords": coords.astype("<f8").tobytes()} | ({"channel axis": b""} if values.ndim == 2 else {})
        return with_gaps(values.reshape(1, len(values), -1), side)

    def read(self, path: Path) -> Signal:
        return self.from_memory(Samples(*(read_array(path, key, quiet=True)[0] for key in _KEYS)))

    def to_memory(self, signal: Signal) -> Array:
        return signal.values[0] if "channel axis" in signal.side else signal.values[0, :, 0]

    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() not in self.suffixes:
            raise InputError("scattered samples are written as .npz")
        with writing(path) as file:
            np.savez(file, coords=_places(signal.grid[0], signal.side), values=self.to_memory(signal))

    def settings_for(self, source: Any) -> dict[str, Any]:
        signal = self.read(source) if isinstance(source, Path) else self.from_memory(source)
        return {"dimensions": 1, "channels": signal.values.shape[-1]}

    @property
    def inputs(self) -> int:
        return len(self.config.extent) or 1

    @property
    def is_on_grid(self) -> bool:
        return False

    def extent(self, signal: Signal) -> list[tuple[float, float]]:
        return [(float(axis.min()), float(axis.max())) for axis in _places(signal.values.shape[1], signal.side).T]

    def check(self, signal: Signal) -> None:
        super().check(signal)
        found, known = self.extent(signal), self.config.extent
        if known and len(found) != len(known):
            raise InputError(f"the model's points have {len(known)} coordinates, but these have {len(found)}")
        for axis, ((least, most), (low, high)) in enumerate(zip(found, known, strict=False)):
            if max(low - least, most - high) > RANGE_SLACK * (high - low):
                ranges = f"{low:.6g} to {high:.6g}, but these run from {least:.6g} to {most:.6g}"
                raise InputError(f"on axis {axis}, the model knows coordinates from {ranges}")

    def network_coordinates(self, coords: Tensor) -> Tensor:
        if coords.shape[-1:] != (self.inputs,):
            raise InputError(f"the model's points have {self.inputs} coordinates, not shape {list(coords.shape)}")
        low, high = torch.tensor(self.config.extent, dtype=torch.float64, device=coords.device).T
        first, last = self.config.coordinate_range
        return (first + (last - first) * (coords.double() - low) / torch.where(high > low, high - low, 1)).float()

    def coordinates(self, grid: tuple[int, ...], side: SideData) -> Tensor:
        return self.network_coordinates(torch.from_numpy(_places(grid[0], side).astype(float)))

    def scaled_grid(self, grid: tuple[int, ...], scale: float) -> tuple[int, ...]:
        if scale != 1:
            raise ConfigError("scattered samples have no grid to scale; Model.predict gives values at other places")
        return grid

    def picture(self, item: Signal) -> Array:
        """Its points, on the first two axes."""
        places = self.coordinates(item.grid, item.side).numpy()[:, [min(1, self.inputs - 1), 0]]
        cells = (np.interp(places, self.config.coordinate_range, (0, 63))).round().astype(int)
        canvas = np.full((1, 64, 64, item.values.shape[-1]), np.nan)
        canvas[0, *cells.T] = item.values[0]
        return super().picture(Signal(canvas))
