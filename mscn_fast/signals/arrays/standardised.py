"""Signals that differ in their range, such as recordings or scans. A model sees each in its own deviations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from mscn_fast.errors import FormatError, reraised
from mscn_fast.signals.arrays.measured import Measured, side_for_gaps
from mscn_fast.signals.arrays.measured_arrays import MeasuredArrays
from mscn_fast.signals.metrics import psnr
from mscn_fast.signals.signal import Array, SideData, Signal, without

_SCALE = "scale"
_REACH = 4.0  # the deviations from the mean that become 0 and 1
_LEAST_SHARE = 2.0**-50  # of its value, for the gain of a constant signal
_GAINS = 2.0**-1000, 2.0**1023


def _scale_of(values: Array) -> bytes:
    """Its type, its deviation in quarters of an octave, and its mean in quarters of that."""
    present = values[~np.isnan(values)].astype(float)
    peak = float(np.abs(present).max(initial=0)) or 1.0
    present /= peak  # so that no square overflows
    mean, deviation = (peak * float(present.mean()), peak * float(present.std())) if present.size else (0.0, 0.0)
    quarters = round(4 * math.log2(np.clip(max(deviation, _LEAST_SHARE * abs(mean)), *_GAINS)))
    return msgspec.msgpack.encode((values.dtype.str[1:], quarters, round(mean / 2 ** (quarters / 4) * 4)))


def _read_scale(side: SideData) -> tuple[np.dtype[Any], float, float]:
    """The type, the offset and the gain."""
    with reraised(
        FormatError, "the signal's scale is damaged", msgspec.MsgspecError, ValueError, TypeError, OverflowError
    ):
        kind, quarters, mean = msgspec.msgpack.decode(side[_SCALE], type=tuple[str, int, int])
        if kind not in ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"):
            raise ValueError("its type is unknown")
        return np.dtype(kind), mean / 4 * 2 ** (quarters / 4), 2 ** (quarters / 4)


def _in_deviations(values: Array, side: SideData) -> Array:
    _, offset, gain = _read_scale(side)
    return ((values.astype(float) - offset) / gain).astype(np.float32)


def _with_scale(signal: Signal) -> SideData:
    return signal.side if _SCALE in signal.side else signal.side | {_SCALE: _scale_of(signal.values)}


class Standardised(Measured):
    """A file's items share one scale. Errors count against the signal's own spread."""

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        return -_REACH, _REACH

    def check_match(self, signal: Signal) -> None:
        pass

    def items(self, signal: Signal) -> list[Signal]:
        sides = (without(signal.side, "missing") | side_for_gaps(np.isnan(values)) for values in signal.values)
        items = (replace(item, side=side) for item, side in zip(signal.items(), sides, strict=True))
        return [replace(item, side=_with_scale(item)) for item in items]

    def window(self, item: Signal, random: np.random.Generator, patch: int) -> Array:
        return np.nan_to_num(_in_deviations(super().window(item, random, patch), _with_scale(item)))

    def standardised(self, signal: Signal) -> Signal:
        return Signal(_in_deviations(signal.values, side := _with_scale(signal)), side)

    def restore(self, signal: Signal) -> Signal:
        if _SCALE not in signal.side:
            raise FormatError("the file is damaged: it lacks the signal's scale")
        dtype, offset, gain = _read_scale(signal.side)
        with np.errstate(over="ignore"):
            values = signal.values.astype(float) * gain + offset
        ends = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        highest = float(ends.max) if float(ends.max) <= ends.max else np.nextafter(float(ends.max), 0)
        values = (values if dtype.kind == "f" else np.rint(values)).clip(ends.min, highest).astype(dtype)
        return super().restore(Signal(values, without(signal.side, _SCALE)))

    def _errors(self, original: Signal, decoded: Signal) -> tuple[float, float]:
        """The mean squared error against the original's squared range, and against its variance."""
        side, is_present = _with_scale(original), ~np.isnan(original.values)
        before, after = (
            _in_deviations(signal.values[is_present], side).astype(float) for signal in (original, decoded)
        )
        if not before.size:
            return 0.0, 0.0
        error = float(np.square(before - after).mean())
        return error / (float(np.ptp(before)) or 1.0) ** 2, error / (float(before.var()) or 1.0)

    def coding_error(self, original: Signal, decoded: Signal) -> float:
        return self._errors(original, decoded)[0]

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        return dict(zip(("psnr", "snr"), map(psnr, self._errors(original, decoded)), strict=True))

    def picture(self, item: Signal) -> Array:
        return super().picture(self.standardised(item))


class StandardisedArrays(Standardised, MeasuredArrays):
    name = "standardised-grid"
