"""Any numeric array. It is coded within a largest error, and without a network."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mscn_fast.config import SignalConfig
from mscn_fast.core.limits import MOST_SIDE_BYTES
from mscn_fast.errors import FormatError, InputError, reraised
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_array, read_array, write_array
from mscn_fast.signals.images.modality import Images
from mscn_fast.signals.images.tiff_layout import BLACK_IS_ZERO, RGB, TIFF_SUFFIXES, TiffLayout, write_tiff
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.shapes.voxels import Voxels
from mscn_fast.signals.signal import Array, SideData, Signal


def _other_members(path: Path, key: str) -> SideData:
    """The rest of a .npz, as a ZIP file."""
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(rest := io.BytesIO(), "w") as others:
        names = [name for name in whole.namelist() if name != f"{key}.npy"]
        if sum(whole.getinfo(name).file_size for name in names) > MOST_SIDE_BYTES:
            raise InputError(f"the arrays beside {key!r} are over the limit of {MOST_SIDE_BYTES:,} bytes")
        for name in names:
            others.writestr(zipfile.ZipInfo(name), whole.read(name))
    return {"other arrays": rest.getvalue()} if names else {}


def _signal(array: Array, side: SideData) -> Signal:
    if array.dtype.kind not in "biufcmM":
        raise InputError(f"values of type {array.dtype} are no numbers")
    if isinstance(array, np.ma.MaskedArray):
        side, array = side | {"missing": np.packbits(np.ma.getmaskarray(array)).tobytes()}, array.data
    dtype, values = array.dtype, np.asarray(array).astype(array.dtype.newbyteorder("="), copy=False)[None, ..., None]
    if dtype.kind in "mM" or dtype.itemsize > (16 if dtype.kind == "c" else 8):  # these are kept exactly
        values = np.ascontiguousarray(values).view(np.int64)
    elif dtype.kind == "c":
        values = np.ascontiguousarray(values).view(values.real.dtype)
    return Signal(values, side | ({} if values.dtype == dtype else {"dtype": dtype.str.encode()}))


class AnyArray(Modality):
    """A complex value has two channels."""

    name = "array"
    suffixes: ClassVar[tuple[str, ...]] = ARRAY_SUFFIXES
    may_be_empty = True

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.suffix.lower() in cls.suffixes

    def read(self, path: Path) -> Signal:
        array, side = read_array(path, self.config.variable, quiet=True)
        return _signal(array, side | _other_members(path, side["key"].decode()) if "key" in side else {})

    def from_memory(self, source: Any) -> Signal:
        return _signal(as_array(source), {})

    def value_unit(self, signal: Signal) -> float:
        kind = np.dtype(signal.side.get("dtype", b"f4").decode()).kind
        if "dtype" in signal.side and signal.values.dtype.kind == "i" and kind != "i":
            return math.inf
        return math.sqrt(2) * (1 + 1e-6) if kind == "c" else 1.0  # both parts may be off at once

    def scaling(self, signal: Signal) -> tuple[float, float]:
        return 1.0, 0.0

    def to_memory(self, signal: Signal) -> Array:
        values, side = signal.values, signal.side
        with reraised(FormatError, "the array's type or mask is damaged", TypeError, ValueError, SyntaxError):
            dtype = np.dtype(side["dtype"].decode()) if "dtype" in side else values.dtype
            array = values.view(dtype.newbyteorder("=")).astype(dtype, copy=False).reshape(signal.grid)
            if "missing" not in side:
                return array
            mask = np.unpackbits(np.frombuffer(side["missing"], np.uint8), count=array.size)
            return np.ma.MaskedArray(array, mask.reshape(array.shape) > 0)

    def write(self, signal: Signal, path: Path) -> None:
        array, suffix = self.to_memory(signal), path.suffix.lower()
        if isinstance(array, np.ma.MaskedArray):
            raise InputError("no such file holds a masked array's mask; use decode, which returns it")
        if suffix in ARRAY_SUFFIXES:
            return write_array(array, signal.side, path)
        if suffix in TIFF_SUFFIXES and array.ndim in (2, 3) and array.dtype.name not in ("uint8", "uint16"):
            return write_tiff(array, TiffLayout(RGB if array.shape[2:] in ((3,), (4,)) else BLACK_IS_ZERO), path)
        other = (Voxels if suffix in Voxels.suffixes else Images)(SignalConfig())
        other.write(other.from_memory(array), path)
