"""What measured values share on any grid: they have units of their own, and some may be missing."""

from dataclasses import replace
from typing import Any

import numpy as np

from mscn_fast.errors import FormatError, InputError
from mscn_fast.netcdf.units import same_units
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.signal import Array, SideData, Signal

RANGE_SLACK = 0.25  # of the training range, at each end


def as_measurements(array: Array) -> Array:
    """In this machine's byte order, and with NaN for what is masked."""
    if array.dtype.kind not in "iuf" or array.dtype.itemsize > 8:
        raise InputError(f"a model takes integers or floats, not {array.dtype}; with max_error, any array will do")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(np.promote_types(array.dtype, np.float16)), np.nan)
    return np.asarray(array)


def side_for_gaps(gaps: Array) -> SideData:
    return {"missing": np.packbits(gaps).tobytes()} if gaps.any() else {}


def _gaps(side: SideData, shape: tuple[int, ...]) -> Array:
    bits, count = np.frombuffer(side["missing"], np.uint8), int(np.prod(shape))
    if len(bits) != -(-count // 8):
        raise FormatError("the mask of missing values does not match the field's size")
    return np.unpackbits(bits, count=count).astype(bool).reshape(shape)


def _nearest(values: Array, grid: tuple[int, ...]) -> Array:
    for axis, length in enumerate(grid, 1):
        values = values.take(np.arange(length) * values.shape[axis] // length, axis)
    return values


def with_gaps(values: Array, side: SideData) -> Signal:
    return Signal(values, side | side_for_gaps(np.isnan(values)))


class Measured(Modality):
    """A missing value is NaN, and the side data has a mask of them."""

    def check_match(self, signal: Signal) -> None:
        (name, units), config = self.quantity(signal), self.config
        low, high = config.value_range or (0.0, 1.0)
        least, most = (float(end.reduce(signal.values, None)) for end in (np.fmin, np.fmax))
        slack = RANGE_SLACK * (high - low)
        if least < low - slack or most > high + slack or not same_units(units, config.units):
            own = f"{config.quantity or 'values'} from {low:.4g} to {high:.4g} {config.units}".strip()
            found = f"{name or 'this'} runs from {least:.4g} to {most:.4g} {units}".strip()
            raise InputError(f"the model is for {own}, but {found}; use another model, or give a largest error")

    def restore(self, signal: Signal) -> Signal:
        if "missing" not in signal.side:
            return signal
        return replace(signal, values=np.where(_gaps(signal.side, signal.values.shape), np.nan, signal.values))

    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        if "missing" not in side:
            return side
        return side | {"missing": np.packbits(_nearest(_gaps(side, shape), grid)).tobytes()}

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        errors = np.nan_to_num(np.abs(original.values.astype(float) - decoded.values))
        present = max(1, int((~np.isnan(original.values)).sum()))
        in_units = {"rmse": float(np.sqrt(np.square(errors).sum() / present)), "max_error": float(errors.max())}
        return super().metrics(original, decoded) | in_units
