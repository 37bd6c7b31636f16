"""From values to integers within a relative bound, and back. The integers count nearly a logarithm of the size.

A size 2^n (1 + f (2 + f) / 3) has the "logarithm" n + f. Unlike a real one, this comes back in a few operations that
IEEE 754 rounds correctly, so it is the same on every machine. It costs 0.03 bits a value.
"""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.mappings import FINEST_TOLERANCE
from mscn_fast.bounded.scans import MOST_VALUE
from mscn_fast.core.wire import Reader, varint
from mscn_fast.errors import FormatError

_STEEPEST = 0.7072  # the most that the natural logarithm rises with ours
MOST_LOGARITHM = 1100


class Relative(NamedTuple):
    """What a relative bound refers to, for numbers that stand for others."""

    zero: float = 0.0  # the number that stands for 0
    slack: float = 0.0  # how far a reader's own rounding may move any of them

    def sizes(self, values: Array) -> Array:
        return np.abs(np.subtract(values, self.zero, dtype=float))

    def allowed(self, values: Array, share: float) -> Array:
        return np.maximum(self.sizes(values) * (share * (1 - 2**-40)) - (1 + share) * self.slack, 0)


def logarithms(sizes: Array) -> Array:
    halves, exponents = np.frexp(sizes)
    return np.sqrt(6 * halves - 2) + (exponents - 2)


def powers(logarithms: Array) -> Array:
    inside = np.clip(logarithms, -MOST_LOGARITHM, MOST_LOGARITHM)
    whole = np.floor(inside)
    fraction = inside - whole
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(np.ldexp(1 + fraction * (2 + fraction) / 3, whole.astype(np.int32)))


def reach_of(share: float) -> float:
    """How far the logarithm may be off."""
    return 2 * share / (2 + share) / _STEEPEST


class Ratios(NamedTuple):
    """It takes the place of a `Mapping`, and has the signs as its spare values."""

    ends: Array
    tolerance: int
    unit: float
    zero: float

    @classmethod
    def of(cls, ends: Array, share: float, relative: Relative) -> "Ratios | None":
        """None if the bound is too fine for these values."""
        if ends.dtype.kind == "f":
            rounding = float(np.finfo(ends.dtype).eps) + 2**-40
            share = (share - rounding) * (1 - 0.02 * bool(relative.slack))
        else:  # rounding to a whole number at most doubles an error
            share = share / 2 * (ends.dtype.kind != "b" and max(map(abs, ends.tolist())) < 2**52)
        reach = reach_of(share) * (1 - 1e-6) if share > 0 else 0
        most = MOST_LOGARITHM if ends.itemsize == 8 else 160
        tolerance = min(FINEST_TOLERANCE, math.floor(MOST_VALUE / 4 * reach / most - 0.5))
        return cls(ends, tolerance, reach / (tolerance + 0.5), relative.zero) if tolerance >= 0 else None

    @property
    def takes_a_prediction(self) -> bool:
        return False

    @property
    def spare_type(self) -> np.dtype[Any] | None:
        return np.dtype(bool) if float(self.ends[0]) < self.zero < float(self.ends[1]) else None

    def spare_of(self, values: Array) -> Array:
        return values < np.float64(self.zero)

    def integers(self, values: Array, predicted: Array | None) -> Array:
        """For values between the ends that are not the zero."""
        return np.rint(logarithms(Relative(self.zero).sizes(values)) / self.unit).astype(np.int64)

    def values(self, integers: Array, predicted: Array | None, spare: Array | None) -> Array:
        sizes = powers(integers * self.unit)
        np.negative(sizes, out=sizes, where=float(self.ends[0]) < self.zero if spare is None else spare)
        with np.errstate(over="ignore", under="ignore"):
            found = np.clip(sizes + self.zero, float(self.ends[0]), float(self.ends[1]))
            return (found if self.ends.dtype.kind == "f" else np.rint(found)).astype(self.ends.dtype)

    def packed(self) -> bytes:
        ends = self.ends.astype(self.ends.dtype.newbyteorder("<")).tobytes()
        return ends + varint(self.tolerance) + struct.pack("<2d", self.unit, self.zero)

    @classmethod
    def read(cls, reader: Reader, dtype: np.dtype[Any]) -> "Ratios":
        ends = np.frombuffer(reader.take(2 * dtype.itemsize), dtype.newbyteorder("<")).astype(dtype)
        own = cls(ends, reader.number(), *struct.unpack("<2d", reader.take(16)))
        most = math.inf if dtype.kind == "f" else 2**52
        if not (-most < float(ends[0]) <= float(ends[1]) < most and 0 < own.unit < 4 and math.isfinite(own.zero)):
            raise FormatError("the file is damaged: a block's range or unit is impossible")
        return own
