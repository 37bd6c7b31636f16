"""Side data as a file stores it: the alpha plane is coded, and the rest is left to deflate. Needs no torch."""

import io
import math
import zlib
from collections.abc import Mapping

import numpy as np
from PIL import Image

from mscn_fast.bounded.arrays import read_array, write_array
from mscn_fast.bounded.layout import Array
from mscn_fast.codec.formats.container import Container, pack_side
from mscn_fast.core.png import chunks_of, png_of
from mscn_fast.errors import FormatError, reraised

CODED_ALPHA = "coded alpha"
# An older reader would pass over these, and be wrong.
_NEW_IN_VERSION = {
    2: {"alpha", "peak", "scene files"},
    3: {"tiff", "palette", "maxval", "faces", "one table", "coords", "scale", "audio", "nifti"},
}
_BOUNDED, _PNG = range(2)
_DEFLATE_RATIO = 1032


def oldest_version(side: Mapping[str, bytes]) -> int:
    return max((version for version, names in _NEW_IN_VERSION.items() if side.keys() & names), default=1)


def _coded_plane(plane: Array) -> bytes:
    coded = bytes([_BOUNDED]) + write_array(plane, 0).data
    if plane.dtype.kind != "u" or len(coded) * _DEFLATE_RATIO < plane.nbytes:
        return coded
    # Deflate finds patterns that repeat, which prediction does not.
    Image.fromarray(plane.reshape(-1, plane.shape[-1])).save(file := io.BytesIO(), "PNG", optimize=True)
    rows = b"".join(chunk.content for chunk in chunks_of(file.getvalue()) if chunk.name == b"IDAT")
    return min(coded, bytes([_PNG]) + rows, key=len)


def _decoded_plane(data: bytes, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Array:
    if data[:1] == bytes([_BOUNDED]):
        return read_array(data[1:], shape, dtype, None)
    from PIL.PngImagePlugin import PngImageFile

    with reraised(FormatError, "the alpha plane is damaged", OSError, SyntaxError, ValueError, zlib.error):
        file = png_of(math.prod(shape[:-1]), shape[-1], 1, 8 * dtype.itemsize, data[1:])
        return np.asarray(PngImageFile(io.BytesIO(file)), dtype)


def write_side(side: Mapping[str, bytes], values: Array) -> bytes:
    """For a signal with these `values`."""
    side = dict(side)
    if len(side.get("alpha", b"")) == values[..., 0].nbytes > 0:
        plane = np.frombuffer(side.pop("alpha"), values.dtype.newbyteorder("<")).reshape(values.shape[:-1])
        side[CODED_ALPHA] = _coded_plane(plane)
    return pack_side(side)


def read_side(container: Container) -> dict[str, bytes]:
    side, dtype = container.side(), np.dtype(container.header.dtype)
    if CODED_ALPHA in side:
        plane = _decoded_plane(side.pop(CODED_ALPHA), container.header.shape[:-1], dtype)
        side["alpha"] = plane.astype(dtype.newbyteorder("<")).tobytes()
    return side
