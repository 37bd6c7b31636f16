"""Occupancy grids: .npy, .npz and .binvox."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.core.lazy import Tensor
from mscn_fast.core.limits import MOST_POINTS, check_points
from mscn_fast.errors import InputError
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_stack, from_stack, read_array, write_array
from mscn_fast.signals.metrics import overlap_metrics
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.previews import depth_picture
from mscn_fast.signals.shapes.lost_shapes import warn_of_lost_shapes
from mscn_fast.signals.signal import Array, SideData, Signal


def _read_binvox(path: Path) -> tuple[Array, SideData]:
    """A text header, then (value, count) byte pairs in x, z, y order."""
    with path.open("rb") as file:
        if not file.readline(64).removeprefix(b"\xef\xbb\xbf").startswith(b"#binvox"):
            raise InputError("not a binvox file")
        header = {}
        while (words := file.readline(256).split()) and words[0] != b"data":
            header[words[0]] = words
        runs = np.frombuffer(file.read(), np.uint8)
    try:
        shape = [int(word) for word in header[b"dim"][1:]]
    except (KeyError, ValueError):
        raise InputError("the binvox header has no readable dim line") from None
    total = int(runs[1::2].sum(dtype=np.int64))
    if (
        len(shape) != 3
        or min(shape) < 1
        or len(runs) % 2
        or total != np.prod(shape, dtype=object)
        or total > MOST_POINTS
    ):
        raise InputError(f"the binvox data holds {total} voxels, which does not fit its dim line {shape}")
    check_points(total)
    placement = b"".join(b" ".join(header[key]) + b"\n" for key in (b"translate", b"scale") if key in header)
    grid = np.repeat(runs[::2] > 0, runs[1::2]).reshape(shape).transpose(0, 2, 1)
    return grid, {"suffix": b".binvox", "placement": placement}


def _write_binvox(grid: Array, side: SideData, path: Path) -> None:
    if grid.ndim != 3:
        raise InputError("a binvox file holds one grid; write a stack as .npy or .npz")
    stored = grid.transpose(0, 2, 1)
    flat = stored.ravel().astype(np.uint8)
    # A run holds at most 255 voxels.
    starts = np.union1d(np.flatnonzero(np.diff(flat)) + 1, np.arange(0, flat.size, 255))
    runs = np.stack([flat[starts], np.diff(starts, append=flat.size).astype(np.uint8)], 1)
    header = b"#binvox 1\ndim %d %d %d\n" % stored.shape + side.get("placement", b"translate 0 0 0\nscale 1\n")
    path.write_bytes(header + b"data\n" + runs.tobytes())


class Voxels(Modality):
    name = "voxels"
    suffixes = (*ARRAY_SUFFIXES, ".binvox")
    preset = "voxels"
    fixed_axes, fixed_channels, noun, is_binary = 3, (1,), "a grid of voxels", True

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.suffix.lower() == ".binvox"

    def _signal(self, array: Array, side: SideData) -> Signal:
        if not ((array == 0) | (array == 1)).all():
            raise InputError("a voxel grid must hold only 0 and 1")
        return Signal(*as_stack(array, 3, side))

    def read(self, path: Path) -> Signal:
        is_binvox = path.suffix.lower() == ".binvox"
        return self._signal(*(_read_binvox(path) if is_binvox else read_array(path, self.config.variable)))

    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() not in self.suffixes:
            raise InputError(f"voxels are written as {', '.join(self.suffixes)}")
        writer = _write_binvox if path.suffix.lower() == ".binvox" else write_array
        writer(self.to_memory(signal), signal.side, path)

    def from_memory(self, source: Any) -> Signal:
        return self._signal(np.asarray(source), {})

    def to_memory(self, signal: Signal) -> Array:
        return from_stack(signal.values, signal.side)

    def prepare(self, signal: Signal) -> Signal:
        """Functa's preprocessing: a spline zoom, thresholded at 0.05."""
        if not self.config.resize or self.config.resize == signal.grid:
            return signal
        zoom = require("scipy.ndimage", "shapes").zoom
        factors = np.divide(self.config.resize, signal.grid)
        grids = [zoom(grid[..., 0].astype(np.float32), factors) > 0.05 for grid in signal.values]
        return replace(signal, values=np.stack(grids)[..., None])

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        return 0.0, 1.0

    def from_unit(self, unit: Tensor, dtype: np.dtype[Any], channels: int) -> Array:
        return (unit > 0.5).numpy().astype(dtype)

    def check_result(self, original: Signal, decoded: Signal) -> None:
        warn_of_lost_shapes(original.values > 0, decoded.values > 0)

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        return overlap_metrics(original.values > 0, decoded.values > 0)

    def picture(self, item: Signal) -> Array:
        return depth_picture(item.values[0, ..., 0] > 0)
