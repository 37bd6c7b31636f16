"""NIfTI volumes, through nibabel. All that a file has before its voxels is kept exactly."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.core.limits import MOST_SIDE_BYTES, check_array
from mscn_fast.errors import FormatError, InputError, reraised
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, write_array
from mscn_fast.signals.arrays.measured import as_measurements, with_gaps
from mscn_fast.signals.arrays.standardised import StandardisedArrays
from mscn_fast.signals.signal import Array, Signal

_SECOND_HEADER_BYTES = 540


def _header(start: bytes, error: type[Exception]) -> Any:
    library = require("nibabel", "nifti")
    is_second = library.Nifti2Header.may_contain_header(start[:_SECOND_HEADER_BYTES])
    kind = library.Nifti2Header if is_second else library.Nifti1Header
    if not kind.may_contain_header(start[: kind.sizeof_hdr]):
        raise error("it has no NIfTI header")
    return kind(start[: kind.sizeof_hdr], check=False)


def _scaling(header: Any) -> tuple[float, float]:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    return (slope, intercept if math.isfinite(intercept) else 0.0) if slope and math.isfinite(slope) else (1.0, 0.0)


class NiftiVolumes(StandardisedArrays):
    """The values are the stored ones, before the header's slope. Each volume of a series is an item."""

    name = preset = "nifti"
    suffixes = (".nii.gz", ".nii")
    fixed_axes, fixed_channels = 3, (1,)
    noun = "a NIfTI volume"

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.name.lower().endswith(cls.suffixes)

    def settings_for(self, source: Any) -> dict[str, Any]:
        return {}

    def read(self, path: Path) -> Signal:
        if path.suffix.lower() in ARRAY_SUFFIXES:
            return super().read(path)
        with require("nibabel", "nifti").openers.ImageOpener(str(path)) as file:
            header = _header(file.read(_SECOND_HEADER_BYTES), InputError)
            shape, dtype = header.get_data_shape(), header.get_data_dtype()
            offset = max(header.get_data_offset(), header.single_vox_offset)
            check_array(shape)
            if (
                dtype.kind not in "iuf"
                or min(shape) < 1
                or offset > MOST_SIDE_BYTES
                or not header["magic"].item().startswith(b"n+")
            ):
                raise InputError(f"only single files of real numbers are read, and it has {list(shape)} of {dtype}")
            file.seek(0)
            start, content = file.read(offset), file.read(size := math.prod(shape) * dtype.itemsize)
            file.read(1)  # gzip checks its sum at the end
        if len(content) < size:
            raise InputError("it is cut short")
        volumes = as_measurements(np.frombuffer(content, dtype)).reshape(*(*shape, 1, 1)[:3], -1, order="F")
        values = np.ascontiguousarray(np.moveaxis(volumes, -1, 0)[..., None])
        side = {"nifti": start} | ({"suffix": b".nii"} if path.suffix.lower() == ".nii" else {})
        return with_gaps(values, side)

    def scaling(self, signal: Signal) -> tuple[float, float]:
        return _scaling(_header(signal.side["nifti"], FormatError)) if "nifti" in signal.side else (1.0, 0.0)

    def value_unit(self, signal: Signal) -> float:
        return abs(self.scaling(signal)[0])

    def _stored(self, signal: Signal) -> tuple[Any, Array]:
        header = _header(signal.side["nifti"], FormatError)
        with reraised(FormatError, "the NIfTI header does not match the values", ValueError, KeyError, TypeError):
            voxels = np.moveaxis(signal.values[..., 0], 0, -1).reshape(header.get_data_shape(), order="F")
            if header.get_data_dtype().newbyteorder("=") != voxels.dtype:
                raise ValueError("their types differ")
        return header, voxels

    def to_memory(self, signal: Signal) -> Array:
        """As nibabel gives them: in float64 where the header scales them."""
        if "nifti" not in signal.side:
            return super().to_memory(signal)
        header, voxels = self._stored(signal)
        slope, intercept = _scaling(header)
        return voxels if (slope, intercept) == (1, 0) else voxels.astype(float) * slope + intercept

    def output_suffix(self, signal: Signal) -> str:
        return super().output_suffix(signal) if "nifti" in signal.side else ARRAY_SUFFIXES[0]

    def write(self, signal: Signal, path: Path) -> None:
        if (suffix := path.suffix.lower()) in ARRAY_SUFFIXES:
            return write_array(self.to_memory(signal), signal.side, path)
        if "nifti" not in signal.side or suffix not in (".nii", ".gz"):
            raise InputError("a volume is written as .npy, or as .nii or .nii.gz if it came from such a file")
        header, voxels = self._stored(signal)
        with require("nibabel", "nifti").openers.ImageOpener(str(path), "wb") as file:
            file.write(signal.side["nifti"])
            file.write(voxels.astype(header.get_data_dtype()).tobytes("F"))
