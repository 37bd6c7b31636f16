"""Plain arrays of measurements, such as heights, scans or a simulation's output."""

from pathlib import Path
from typing import Any

from mscn_fast.errors import InputError
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_array, as_stack, from_stack, read_array, write_array
from mscn_fast.signals.arrays.kinds import axes_a_grid, channels_of
from mscn_fast.signals.arrays.measured import Measured, as_measurements, with_gaps
from mscn_fast.signals.signal import Array, SideData, Signal


class MeasuredArrays(Measured):
    """Values at each point of a regular grid. An array holds one grid, or a stack of them."""

    name = "grid"
    suffixes = ARRAY_SUFFIXES

    def _signal(self, array: Array, side: SideData) -> Signal:
        array, axes, channels = as_measurements(array), self.config.dimensions, self.config.channels
        if array.ndim > axes and array.shape[-1] == channels:
            first, side = as_stack(array[..., 0], axes, side | {"channel axis": b""})
            return with_gaps(array.reshape(*first.shape[:-1], channels), side)
        if channels > 1:
            raise InputError(f"the model takes {channels} channels on the last axis, not shape {list(array.shape)}")
        return with_gaps(*as_stack(array, axes, side))

    def settings_for(self, source: Any) -> dict[str, Any]:
        """A short last axis holds channels, unless a file may as well be a stack of thin volumes."""
        is_file, axes = isinstance(source, Path), self.config.dimensions
        array = read_array(source, self.config.variable, quiet=True)[0] if is_file else as_array(source)
        if self.config.channels > 1 or (channels := channels_of(array, axes)) == 1:
            return {}
        may_be_a_stack = is_file and array.ndim == axes + 1 > 2 and axes_a_grid(array[..., 0]) != axes
        return {} if may_be_a_stack else {"channels": channels}

    def read(self, path: Path) -> Signal:
        return self._signal(*read_array(path, self.config.variable))

    def from_memory(self, source: Any) -> Signal:
        return self._signal(as_array(source), {})

    def to_memory(self, signal: Signal) -> Array:
        has_axis = "channel axis" in signal.side or signal.values.shape[-1] > 1
        return from_stack(signal.values[..., None] if has_axis else signal.values, signal.side)

    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() not in self.suffixes:
            raise InputError(f"an array of measurements is written as {' or '.join(self.suffixes)}")
        write_array(self.to_memory(signal), signal.side, path)

    def items(self, signal: Signal) -> list[Signal]:
        return [with_gaps(item.values, {}) for item in signal.items()]
