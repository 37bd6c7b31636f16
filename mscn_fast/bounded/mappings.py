"""From a block's values to integers with a tolerance, and back.

The way back uses only operations that IEEE 754 rounds correctly, one at a time, so it is the same on every machine.
"""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.scans import MOST_VALUE
from mscn_fast.core.wire import Reader, varint
from mscn_fast.errors import FormatError

FINEST_TOLERANCE = 63  # a step then has 127 units, so predictions lose nothing to rounding
_LARGEST, _SMALLEST = 1e290, 1e-290  # keeps float64 arithmetic clear of its ends
_MOST_TOLERANCE = 1 << 33
_SIGN = np.uint64(1 << 63)


def ordered_keys(values: Array) -> Array:
    """uint64 in the values' order, from which every bit of them comes back."""
    if values.dtype.kind in "ub":
        return values.astype(np.uint64)
    keys = values.view(f"i{values.itemsize}").astype(np.int64)
    if values.dtype.kind == "f":
        keys ^= keys >> 63 & (1 << 8 * values.itemsize - 1) - 1
    return keys.view(np.uint64) ^ _SIGN


def from_keys(keys: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind in "ub":
        return keys.astype(dtype)
    keys = (keys ^ _SIGN).view(np.int64)
    if dtype.kind == "f":
        keys ^= keys >> 63 & (1 << 8 * dtype.itemsize - 1) - 1
    return keys.astype(f"i{dtype.itemsize}").view(dtype)


def distances(values: Array, decoded: Array) -> Array:
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            return np.abs(np.subtract(values, decoded, dtype=float))
    ours, theirs = ordered_keys(values), ordered_keys(decoded)
    return np.maximum(ours, theirs) - np.minimum(ours, theirs)


def too_coarse(values: Array, max_error: float) -> Array:
    """The floats that must be stored exactly: those that are not finite, or whose own spacing is near the bound."""
    info = np.finfo(values.dtype)
    is_fine = max_error >= max(_SMALLEST, 2 * float(info.smallest_subnormal))
    most = min(max_error / (2 * float(info.eps)), _LARGEST, float(info.max)) if is_fine else -1.0
    return ~(np.abs(values) <= np.float64(most))


class Mapping(NamedTuple):
    """Floats with a `unit` become multiples of it. Integers, and floats without one, become their keys."""

    ends: Array  # the least and the largest value, to which decoded ones are clamped
    tolerance: int
    unit: float = 0.0

    @classmethod
    def of(cls, ends: Array, max_error: float) -> "Mapping":
        if ends.dtype.kind != "f":
            return cls(ends, min(math.floor(max_error), _MOST_TOLERANCE))
        if not max_error:
            return cls(ends, 0)
        low, high = map(float, ends)
        largest = max(abs(low), abs(high))
        # Rounding to the values' own type comes on top, and so does that of float64.
        margin = largest * (float(np.finfo(ends.dtype).eps) / 2 + 2**-51 * (ends.itemsize < 8))
        reach = min(max_error - margin - float(np.finfo(ends.dtype).smallest_subnormal) / 2, high - low) * (1 - 1e-6)
        tolerance = min(FINEST_TOLERANCE, math.floor(MOST_VALUE / 4 * (reach / (high - low)) - 0.5))
        return cls(ends, tolerance, reach / (tolerance + 0.5)) if tolerance >= 0 and reach > _SMALLEST else cls(ends, 0)

    @property
    def spare_bits(self) -> int:
        """Keys that span more than the coder takes have so many low bits stored apart."""
        low, high = ordered_keys(self.ends).tolist()
        return 0 if self.unit else max(0, (high - low).bit_length() - MOST_VALUE.bit_length() + 2)

    @property
    def spare_type(self) -> np.dtype[Any] | None:
        return np.dtype(np.uint32) if self.spare_bits else None

    def spare_of(self, values: Array) -> Array:
        return (ordered_keys(values) & np.uint64((1 << self.spare_bits) - 1)).astype(np.uint32)

    @property
    def takes_a_prediction(self) -> bool:
        return bool(self.unit) or (self.ends.dtype.kind in "iu" and self.ends.itemsize <= 4)

    def _origin(self, predicted: Array | None) -> Any:
        low, high = map(float, self.ends)
        if self.unit:
            return (low + high) / 2 if predicted is None else np.clip(predicted, low, high)
        if predicted is None:
            return sum(key >> self.spare_bits for key in ordered_keys(self.ends).tolist()) // 2
        return ordered_keys(np.rint(np.clip(predicted, low, high)).astype(self.ends.dtype))

    def integers(self, values: Array, predicted: Array | None) -> Array:
        """For values between the ends."""
        if self.unit:
            return np.rint((values.astype(float) - self._origin(predicted)) / self.unit).astype(np.int64)
        return ((ordered_keys(values) >> np.uint64(self.spare_bits)) - self._origin(predicted)).view(np.int64)

    def values(self, integers: Array, predicted: Array | None, spare: Array | None) -> Array:
        if self.unit:
            found = integers * self.unit
            found += self._origin(predicted)
            return np.clip(found, *map(float, self.ends), out=found).astype(self.ends.dtype)
        if spare is not None:
            keys = (integers.view(np.uint64) + self._origin(None)) << np.uint64(self.spare_bits) | spare
            return from_keys(keys, self.ends.dtype)
        low, high = ordered_keys(self.ends)
        above = integers + np.subtract(self._origin(predicted), low, dtype=np.uint64).view(np.int64)
        return from_keys(np.clip(above, 0, int(high - low)).view(np.uint64) + low, self.ends.dtype)

    def packed(self) -> bytes:
        ends = self.ends.astype(self.ends.dtype.newbyteorder("<")).tobytes()
        return ends + varint(2 * self.tolerance + bool(self.unit)) + struct.pack("<d", self.unit) * bool(self.unit)

    @classmethod
    def read(cls, reader: Reader, dtype: np.dtype[Any]) -> "Mapping":
        ends = np.frombuffer(reader.take(2 * dtype.itemsize), dtype.newbyteorder("<")).astype(dtype)
        tolerance, has_unit = divmod(reader.number(), 2)
        unit = struct.unpack("<d", reader.take(8))[0] if has_unit else 0.0
        low, high = ordered_keys(ends)
        if low > high or (has_unit and not (dtype.kind == "f" and 0 < unit < 1e291 and np.isfinite(ends).all())):
            raise FormatError("the file is damaged: a block's range or unit is impossible")
        return cls(ends, tolerance, unit)
