"""PNG and TIFF with 16 bits a channel. Pillow has such a mode only for plain grey."""

import io
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from mscn_fast.png import Chunk, png_of
from mscn_fast.signals.signal import Array

_BITS_A_SAMPLE, _PHOTOMETRIC, _PLANAR, _EXTRA_SAMPLES, _XMP = 258, 262, 284, 338, 700  # TIFF tags
_RGB, _ASSOCIATED = 2, 1
_UP_FILTER = 2


def _unpacked_as(content: bytes, layout: str) -> Array:
    """Decodes the file again, and takes its samples for this layout of Pillow's."""
    with Image.open(io.BytesIO(content)) as image:
        image.tile = [
            tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)
            for tile in image.tile
        ]
        return np.asarray(image).astype(np.uint16)


def _from_both_bytes(content: bytes, layout: str) -> Array:
    """Pillow keeps each sample's high byte, so with the byte order swapped it gives the low one."""
    if layout == "LA;16B":
        parts = _unpacked_as(content, "RGBA")
        return parts[..., ::2] << 8 | parts[..., 1::2]
    is_little = layout[-1] == "L" or (layout[-1] == "N" and sys.byteorder == "little")
    high, low = (
        _unpacked_as(content, layout[:-1].replace("a", "A") + order) for order in ("LB" if is_little else "BL")
    )
    return high << 8 | low


def _planar_tiff(content: bytes) -> Array | None:
    import tifffile

    try:
        return np.moveaxis(tifffile.imread(io.BytesIO(content), key=0), 0, -1).astype(np.uint16)
    except (ValueError, ImportError):  # a compression for which it needs imagecodecs
        return None


def read_deep_colour(image: Image.Image, content: bytes, layout: str) -> tuple[Array, bool] | None:
    """The pixels, and whether they are upright already. None if the file is of another kind."""
    tags = getattr(image, "tag_v2", {})
    if tags.get(_PLANAR) == 2:
        is_deep = tags.get(_PHOTOMETRIC) == _RGB and set(np.ravel(tags.get(_BITS_A_SAMPLE, 1))) == {16}
        pixels = _planar_tiff(content) if is_deep else None
    else:
        is_deep = image.format in ("PNG", "TIFF") and layout.startswith(("RGB", "LA")) and ";16" in layout
        pixels = _from_both_bytes(content, layout) if is_deep and content else None
    if pixels is None:
        return None
    pixels = pixels[..., : len(image.getbands())]
    if np.ravel(tags.get(_EXTRA_SAMPLES, 0))[0] == _ASSOCIATED:
        pixels[..., :3] = np.minimum(65535, np.rint(pixels[..., :3] * (65535 / np.maximum(pixels[..., 3:], 1))))
    return pixels, image.format == "TIFF" and tags.get(_PLANAR) != 2


def write_deep_png(pixels: Array, chunks: Iterable[Chunk], path: Path) -> None:
    rows = np.ascontiguousarray(pixels, ">u2").reshape(len(pixels), -1).view(np.uint8)
    filtered = np.hstack([np.full((len(rows), 1), _UP_FILTER, np.uint8), np.diff(rows, axis=0, prepend=np.uint8(0))])
    height, width, channels = pixels.shape
    path.write_bytes(png_of(height, width, channels, 16, zlib.compress(filtered.tobytes()), chunks))


def write_deep_tiff(pixels: Array, profile: bytes | None, xmp: bytes | None, path: Path) -> None:
    import tifffile

    if pixels.shape[2] == 2:  # few programs read deep grey with alpha
        pixels = pixels[..., [0, 0, 0, 1]]
    tifffile.imwrite(
        path,
        pixels,
        photometric="rgb",
        extrasamples=["unassalpha"] if pixels.shape[2] == 4 else None,
        iccprofile=profile,
        extratags=[(_XMP, "B", len(xmp), xmp, True)] if xmp else None,
        metadata=None,
    )
